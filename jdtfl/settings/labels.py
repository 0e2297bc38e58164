"""The labels of schemes and settings in figures. Any other setting goes by its own name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jdtfl.settings.units import UNITS, Unit, convert, stored_unit, unit_named

# A scheme keeps its place in this order, and so its colour and marker, in every figure.
SCHEME_NAMES = {
    "proposed": "Proposed",
    "no_twin": "No twin",
    "oma": "OMA",
    "random": "Random",
    "ideal": "Ideal",
    "tdma": "TDMA",
    "fdma": "FDMA",
    "over_the_air": "Over the air",
}

SOLVER_NAMES = {
    "dinkelbach": "Algorithm 2",
    "closed_form": "Algorithm 2, closed form",
    "optimal": "optimal",
}

# A setting's title, and the unit to show it in where that is not the stored one.
_TITLES = {
    "scheme": "Scheme",
    "variant": "Variant",
    "folder": "Folder",
    "rank": "Rank",
    "clients": "Clients M",
    "selected": "Selected clients N",
    "radius_m": "Cell radius",
    "min_distance_m": "Minimum distance",
    "carrier_hz": "Carrier frequency; GHz",
    "bandwidth_hz": "Bandwidth B; MHz",
    "path_loss_exponent": "Path-loss exponent",
    "rician_k": "Rician K",
    "nakagami_m": "Nakagami m",
    "shadowing_db": "Shadowing",
    "noise_dbm_per_hz": "Noise spectral density",
    "sic_residual": "SIC residual",
    "subchannels": "Sub-channels",
    "decoding_order": "Decoding order",
    "pairing": "Pairing",
    "downlink_power_w": "Downlink power",
    "delivery": "Delivery",
    "waterfall_threshold": "Waterfall threshold m",
    "block_length": "Block length n",
    "rate_backoff": "Back-off from capacity",
    "air_power": "Power control",
    "air_cutoff_snr": "Cut-off SNR",
    "time_budget_s": "Time budget",
    "power_min_w": "Minimum transmit power",
    "power_max_w": "Maximum transmit power",
    "model_bits": "Model size d; Mbit",
    "cycles_per_sample": "CPU cycles per sample; Mcycles",
    "freq_min_hz": "Minimum CPU frequency; GHz",
    "freq_max_hz": "Maximum CPU frequency; GHz",
    "server_freq_hz": "Server frequency; GHz",
    "deadline_s": "Deadline T",
    "samples_min": "Minimum samples per client",
    "samples_max": "Maximum samples per client",
    "twin_max_ratio": "Maximum twin ratio",
    "energy_weight": "Energy weight",
    "latency_weight": "Latency weight",
    "poisoners": "Share of poisoners",
    "local_epochs": "Local epochs",
    "kept_share": "Share of entries kept",
    "quantiser_bits": "Quantiser resolution",
    "battery_j": "Battery capacity",
    "server_energy_per_cycle_j": "Server energy per cycle; pJ",
    "target_accuracy": "Target accuracy; %",
}


class AxisDisplay(NamedTuple):
    """How a setting is shown: in the unit that the user wrote, or else in a customary one."""

    name: str
    title: str
    unit: Unit
    scale: str | None  # "linear" or "log", if the user chose one.
    stored: Unit

    @classmethod
    def of(cls, name: str, styles: Mapping[str, Mapping[str, str]] | None = None) -> "AxisDisplay":
        """Return the display of a setting.

        `styles` has a grid's "unit" and "scale" for each axis. For a user's parameter it adds the
        "title", and any unit that it is "stored" in.
        """
        style = (styles or {}).get(name, {})
        title, _, usual_unit = _TITLES.get(name, name).partition("; ")
        stored = unit_named(style["stored"]) if "stored" in style else stored_unit(name)
        unit = UNITS.get(style.get("unit", usual_unit), stored)
        if "title" in style and not style.keys() & {"stored", "unit"}:
            stored = unit = UNITS["linear"]  # A parameter's name may end like a unit by chance.
        scale = "linear" if unit.decibels else style.get("scale")
        return cls(name, style.get("title", title), unit, scale, stored)

    @property
    def symbol(self) -> str:
        """The unit's symbol, which is empty for a plain number."""
        return "" if self.unit == UNITS["linear"] else self.unit.symbol

    @property
    def short_title(self) -> str:
        """The paper's symbol if the title ends in one, and otherwise the title."""
        return (
            self.title[-1] if self.title[-2:-1] == " " and self.title[-1].isalpha() else self.title
        )

    @property
    def label(self) -> str:
        """The label of an axis, such as "Bandwidth B (MHz)"."""
        return f"{self.title} ({self.symbol})" if self.symbol else self.title

    def values(self, stored: Any) -> Any:
        """Return stored numbers in the shown unit. Levels are rounded, or 0 dBm would be 1e-15."""
        shown = convert(stored, self.stored, self.unit)
        return shown if shown is stored or not self.unit.decibels else np.round(shown, 10) + 0.0

    def value(self, stored: Any) -> Any:
        """Return one stored value in the shown unit. A choice stays as it is."""
        is_converted = self.unit != self.stored and isinstance(stored, int | float)
        return float(self.values(stored)) if is_converted else stored

    def category(self, stored: Any) -> str:
        """Return the text of a value on an axis of names, among which numbers may stand too."""
        value = SCHEME_NAMES.get(stored, stored) if self.name == "scheme" else self.value(stored)
        return f"{value:.7g}" if isinstance(value, float) else str(value)
