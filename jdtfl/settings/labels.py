"""What figures call the schemes and the settings. Others go by their own names."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jdtfl.settings.conversion import UNITS, Unit, converted, stored_unit

# A scheme keeps its place in this order, and so its colour and marker, in every figure.
SCHEME_NAMES = {
    "proposed": "Proposed",
    "no_twin": "No twin",
    "oma": "OMA",
    "random": "Random",
    "ideal": "Ideal",
    "tdma": "TDMA",
    "fdma": "FDMA",
}

SOLVERS = {
    "dinkelbach": "Algorithm 2",
    "closed_form": "Algorithm 2, closed form",
    "optimal": "optimal",
}

# A setting's title, and the unit to show it in where that is not the stored one.
_TITLES = {
    "scheme": "Scheme",
    "variant": "Variant",
    "clients": "Clients M",
    "selected": "Selected clients N",
    "radius_m": "Cell radius",
    "min_distance_m": "Least distance",
    "carrier_hz": "Carrier frequency; GHz",
    "bandwidth_hz": "Bandwidth B; MHz",
    "path_loss_exponent": "Path-loss exponent",
    "rician_k": "Rician K",
    "nakagami_m": "Nakagami m",
    "shadowing_db": "Shadowing",
    "noise_dbm_per_hz": "Noise density",
    "sic_residual": "SIC residual",
    "subchannels": "Sub-channels",
    "power_min_w": "Least power",
    "power_max_w": "Greatest power",
    "model_bits": "Model size d; Mbit",
    "cycles_per_sample": "Work for a sample; Mcycles",
    "freq_min_hz": "Least CPU frequency; GHz",
    "freq_max_hz": "Greatest CPU frequency; GHz",
    "server_freq_hz": "Server frequency; GHz",
    "deadline_s": "Deadline T",
    "samples_min": "Fewest samples on a client",
    "samples_max": "Most samples on a client",
    "twin_max_ratio": "Greatest twin ratio",
    "energy_weight": "Weight of a joule",
    "latency_weight": "Weight of a second",
    "poisoners": "Share of poisoners",
    "local_epochs": "Local epochs",
    "kept_share": "Share of entries kept",
    "quantiser_bits": "Size of an entry",
    "battery_j": "Battery",
    "server_energy_per_cycle_j": "Server's energy per cycle; pJ",
    "target_accuracy": "Target accuracy; %",
}


class Shown(NamedTuple):
    """How a setting's values are shown: in the unit that the user wrote, or else in a usual one."""

    name: str
    title: str
    unit: Unit
    scale: str | None  # "linear" or "log", if the user chose

    @classmethod
    def of(cls, name: str, looks: Mapping[str, Mapping[str, str]] | None = None) -> "Shown":
        """`looks` are a grid's, by axis."""
        look, (title, _, usual) = (
            (looks or {}).get(name, {}),
            _TITLES.get(name, name).partition("; "),
        )
        unit = UNITS.get(look.get("unit", usual), stored_unit(name))
        return cls(name, title, unit, "linear" if unit.decibels else look.get("scale"))

    @property
    def symbol(self) -> str:
        return "" if self.unit == UNITS["linear"] else self.unit.symbol

    @property
    def short_title(self) -> str:
        """The paper's letter, if the title ends in one."""
        return self.title[-1] if self.title[-2:-1] == " " else self.title

    @property
    def label(self) -> str:
        return self.title + f" ({self.symbol})" * bool(self.symbol)

    def values(self, stored: Any) -> Any:
        """Without the conversion's rounding, which would show 0 dBm as 1e-15."""
        shown = converted(stored, stored_unit(self.name), self.unit)
        return shown if shown is stored or not self.unit.decibels else np.round(shown, 10) + 0.0

    def value(self, stored: Any) -> Any:
        """Of any kind of setting."""
        is_converted = self.unit != stored_unit(self.name) and isinstance(stored, int | float)
        return float(self.values(stored)) if is_converted else stored
