"""Values with a unit, such as "23 dBm", and their conversion to the unit that a name stores.

Text is converted in decimal arithmetic, so "1.1 MHz", "1100 kHz" and 1.1e6 are one float.
"""

import decimal
import re
import unicodedata
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jdtfl.settings.errors import InputError
from jdtfl.settings.units import suffix_of

# Without traps: an overflow gives an infinity, which the range checks refuse.
EXACT = decimal.Context(prec=40, traps=[])


class Unit(NamedTuple):
    symbol: str
    dimension: str
    size: Decimal  # in the dimension's base unit; of a level in decibels, its reference
    decibels: bool = False


def _units(dimension: str, sizes: str, decibels: bool = False) -> list[Unit]:
    pairs = (entry.split("=") for entry in sizes.split())
    return [Unit(symbol, dimension, Decimal(size), decibels) for symbol, size in pairs]


# Where two differ only in letter case, sloppy case means the first: "mw" and "mhz".
_ALL = [
    *_units("power", "W=1 mW=1e-3 μW=1e-6 nW=1e-9 kW=1e3 MW=1e6"),
    *_units("power", "dBm=1e-3 dBW=1 dBmW=1e-3", decibels=True),
    *_units("frequency", "Hz=1 kHz=1e3 MHz=1e6 GHz=1e9 THz=1e12 mHz=1e-3"),
    *_units("size", "bit=1 kbit=1e3 Mbit=1e6 Gbit=1e9 b=1 kb=1e3 Kb=1e3 Mb=1e6 Gb=1e9"),
    *_units("size", "byte=8 kbyte=8e3 Mbyte=8e6 Gbyte=8e9 B=8 kB=8e3 KB=8e3 MB=8e6 GB=8e9"),
    *_units("size", "KiB=8192 MiB=8388608 GiB=8589934592"),
    *_units("time", "s=1 ms=1e-3 μs=1e-6 min=60 h=3600"),
    *_units("length", "m=1 km=1e3 cm=1e-2 ft=0.3048 mi=1609.344"),
    *_units("energy", "J=1 mJ=1e-3 μJ=1e-6 nJ=1e-9 pJ=1e-12 kJ=1e3 MJ=1e6 Wh=3600 mWh=3.6"),
    *_units("power density", "dBm/Hz=1e-3 dBW/Hz=1 dBm/MHz=1e-9", decibels=True),
    *_units("power density", "W/Hz=1 mW/Hz=1e-3"),
    *_units("number of cycles", "cycles=1 kcycles=1e3 Mcycles=1e6 Gcycles=1e9"),
    *_units("ratio", "linear=1 %=0.01"),
    *_units("ratio", "dB=1", decibels=True),
]
UNITS = {unit.symbol: unit for unit in _ALL}
_SPELT_OUT = {
    "W": "watt watts",
    "mW": "milliwatt milliwatts",
    "μW": "uw",
    "Hz": "hertz",
    "s": "sec secs second seconds",
    "ms": "msec",
    "μs": "us",
    "min": "minute minutes",
    "m": "meter meters metre metres",
    "ft": "feet",
    "mi": "mile miles",
    "J": "joule joules",
    "μJ": "uj",
    "%": "percent pct",
    "linear": "lin",
    **{name: f"{name}s".lower() for name in UNITS if name.endswith(("bit", "byte"))},
}
_ANY_CASE = {unit.symbol.lower(): unit for unit in reversed(_ALL)} | {
    word: UNITS[symbol] for symbol, words in _SPELT_OUT.items() for word in words.split()
}
_BITS_OR_BYTES = ("mb", "gb")

_STORED = {
    "_dbm_per_hz": "dBm/Hz",
    "_per_sample": "cycles",
    "_bits": "bit",
    "_dbm": "dBm",
    "_db": "dB",
    "_hz": "Hz",
    "_j": "J",
    "_m": "m",
    "_s": "s",
    "_w": "W",
}
_POWER_RATIOS = ("rician_k", "sic_residual")
_SHARES = (
    *("sic_residual", "model_bits_spread", "twin_max_ratio", "kept_share", "battery_spread"),
    *("target_accuracy", "forgiveness", "poisoners", "assumed_poisoners"),
)
_VALUE = re.compile(r"([+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?)\s*(.*)", re.ASCII)
_LONGEST_VALUE = 100


def unit_called(spelling: str) -> Unit | None:
    spelling = unicodedata.normalize("NFKC", spelling).replace(" ", "")
    if spelling in UNITS or spelling.lower() in _BITS_OR_BYTES:
        return UNITS.get(spelling)
    return _ANY_CASE.get(spelling.lower())


def stored_unit(name: str) -> Unit:
    """The unit that a setting's or a column's name promises."""
    return UNITS[_STORED.get(suffix_of(name), "linear")]


def units_for(name: str) -> list[Unit]:
    """Those that a setting may be written in."""
    if (stored := stored_unit(name)).dimension != "ratio":
        return [unit for unit in _ALL if unit.dimension == stored.dimension]
    in_decibels = stored.decibels or name in _POWER_RATIOS
    return [UNITS["dB"]] * in_decibels + [UNITS["%"]] * (name in _SHARES)


def listed_units(name: str) -> str:
    usual = (unit.symbol for unit in units_for(name))
    return ", ".join(s for s in usual if s not in ("MW", "mHz", "MJ", "Kb", "KB", "dBmW"))


class Written(NamedTuple):
    number: Decimal
    unit: Unit | None  # None is the stored one

    def stored(self, name: str) -> float:
        source, target = self.unit or stored_unit(name), stored_unit(name)
        with decimal.localcontext(EXACT):
            scale, number = source.size / target.size, self.number
            if source.decibels and target.decibels:
                return float(number + 10 * scale.log10())
            linear = scale * (10 ** (number / 10) if source.decibels else number)
            return float(10 * linear.log10() if target.decibels else linear)


def written(name: str, text: str) -> Written:
    """The number and the unit in `text`, as a value of the setting `name`."""
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()
    found = _VALUE.fullmatch(plain) if len(plain) <= _LONGEST_VALUE else None
    if not found or re.match(r"[\d.,]", found[2]):
        with_unit = f", or one with a unit ({listed_units(name)})" * bool(units_for(name))
        comma = ". Write a decimal point, and no thousands separator" * ("," in plain)
        raise InputError(
            f"{name} must be a plain number such as 2e6 or 0.5{with_unit}, not "
            f"{text[:_LONGEST_VALUE]!r}{comma}"
        )
    number, unit = Decimal(found[1].replace("_", "")), unit_called(found[2])
    if not found[2] or unit in units_for(name):
        return Written(number, unit)
    cause = f"{unit.symbol} is a unit of {unit.dimension}" if unit else "that unit is not known"
    if found[2].lower() in _BITS_OR_BYTES and not unit:
        cause = "that could be bits or bytes"
    raise InputError(
        f"{name} cannot be {text!r}: {cause}, and {name} takes {listed_units(name) or 'no unit'}"
    )


def converted(values: Any, source: Unit, target: Unit) -> Any:
    """Numbers of one dimension in another unit. A level of −inf dB is 0."""
    if source == target:
        return values
    scale = EXACT.divide(source.size, target.size)
    with np.errstate(all="ignore"):
        if source.decibels and target.decibels:
            return values + 10 * float(scale.log10(EXACT))
        linear = np.power(10.0, np.divide(values, 10)) if source.decibels else values
        # 1000 is a float, and 0.001 is not quite.
        linear = linear * float(scale) if scale >= 1 else linear / float(EXACT.divide(1, scale))
        return 10 * np.log10(linear) if target.decibels else linear
