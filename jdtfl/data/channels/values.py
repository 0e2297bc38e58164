"""A table's numbers in our units, checked; and the linear gain that they give."""

from collections.abc import Mapping

import numpy as np

from jdtfl.data.channels import advice, gaps
from jdtfl.data.channels.columns import Column
from jdtfl.data.channels.names import CHANNELS, NUMBERS
from jdtfl.data.tables.body import Body
from jdtfl.settings import InputError
from jdtfl.settings.conversion import converted, stored_unit
from jdtfl.settings.notes import note
from jdtfl.settings.schema import CLIENT_LIMITS, DEFAULTS
from jdtfl.settings.spec import is_nearly_whole, is_within

NOISE = "noise_dbm_per_hz"

_BLOCKED = {"gain_db": -np.inf, "path_loss_db": np.inf, "rssi_dbm": -np.inf, "snr_db": -np.inf}
_STRONGEST_TYPICAL_GAIN = 1e-3


def _refuse(wrong: np.ndarray, body: Body, name: str, reason: str) -> None:
    if count := int(wrong.sum()):
        more = f" (and so in {count - 1:,} more)" * (count > 1)
        raise InputError(f"{body.place(int(wrong.argmax()))}{more}, {name}: {reason}")


def checked_values(
    given: np.ndarray, column: Column, body: Body, theirs: str, missing: str | None = None
) -> np.ndarray:
    """In the unit of the column's name. Only a limit stays empty."""
    name, unit = column.meaning
    if given.dtype.kind == "c":
        if name not in ("gain", "amplitude"):
            raise InputError(f"complex values are amplitudes: use {advice.option(theirs, 'gain')}")
        with np.errstate(over="ignore"):
            given = abs(given) ** (2 if name == "gain" else 1)
    empty = np.isnan(given)
    values, (low, high) = converted(given, unit, stored_unit(name)), NUMBERS[name]
    if name in CHANNELS and missing == gaps.BLOCKED:
        values = np.where(empty, _BLOCKED.get(name, 0), values)
    elif name not in CLIENT_LIMITS:
        _refuse(empty, body, name, "the value is missing" + f". {gaps.ADVICE}" * (name in CHANNELS))
    wrong = ~(is_within(values, low, high) | empty | (values == _BLOCKED.get(name, np.nan)))
    found = f"{given[at := wrong.argmax()]:.7g}" + f" {unit.symbol}" * (unit != stored_unit(name))
    hint = advice.on_range(name, values[at], theirs) + gaps.ON_MARKS * (name in CHANNELS)
    _refuse(wrong, body, name, f"must be from {low:g} to {high:g}, not {found}{hint}")
    if name in ("samples", "subchannel"):
        wrong = ~is_nearly_whole(values)
        _refuse(wrong, body, name, f"must be a whole number, not {values[wrong.argmax()]:.15g}")
        return values.round()
    return values


def _gain_db(channel: str, values: Mapping[str, np.ndarray | float]) -> np.ndarray:
    level = np.asarray(values[channel])
    if channel in ("gain_db", "path_loss_db"):
        return level if channel == "gain_db" else -level
    if channel == "snr_db":
        if NOISE not in values:
            note(
                f"the SNR is taken against thermal noise, {DEFAULTS[NOISE]:g} dBm/Hz. If the "
                f"receiver had more, state {NOISE} as you do the power"
            )
        level = level + values.get(NOISE, DEFAULTS[NOISE]) + 10 * np.log10(values["bandwidth_hz"])
    return level - values["tx_power_dbm"]


def linear_gain(channel: str, values: Mapping[str, np.ndarray | float], body: Body) -> np.ndarray:
    """`values` has the `channel`, and what it was measured with."""
    if channel in ("gain", "amplitude"):
        gain = np.asarray(values[channel]) ** (1 if channel == "gain" else 2)
    else:
        gain_db = _gain_db(channel, values)
        _refuse(gain_db > 0, body, channel, "more power is received than was sent")
        gain = 10 ** (gain_db / 10)
    if (typical := np.median(gain[:: 1 + len(gain) // 10_000])) > _STRONGEST_TYPICAL_GAIN:
        note(
            f"a typical gain of {10 * np.log10(typical):.0f} dB is very strong for a radio link. "
            "If this is fading alone, multiply it by the path's gain"
        )
    return gain
