"""The units in names, so that a name in another unit is never taken for a slip of the pen."""

import difflib
import re
from typing import NamedTuple


class _Unit(NamedTuple):
    called: str
    spellings: str  # other than its suffix


_SUFFIXES = {
    "_dbm_per_hz": _Unit("dBm per hertz", "dbmhz"),
    "_per_sample": _Unit("cycles per sample", ""),
    "_bits": _Unit("bits", "bit"),
    "_dbm": _Unit("dBm", ""),
    "_db": _Unit("dB", "decibel decibels"),
    "_hz": _Unit("hertz", "hertz"),
    "_j": _Unit("joules", "joule joules"),
    "_m": _Unit("metres", "meter meters metre metres"),
    "_s": _Unit("seconds", "sec secs second seconds"),
    "_w": _Unit("watts", "watt watts"),
}
_UNITLESS = ("nakagami_m",)
_SOME_UNIT = re.compile(
    r"db[a-z]?|[kmg]?(hz|b|bits?|bytes?)|[kmuµμn][wjms]|[wjk]|cm|ft|feet|miles?|percent(age)?|pct"
)


def suffix_of(name: str) -> str:
    return next((s for s in _SUFFIXES if name.endswith(s) and name not in _UNITLESS), "")


def stem_of(name: str) -> str:
    """A known name without its unit."""
    return name.removesuffix(suffix_of(name))


def unit_of(name: str) -> str:
    suffix = suffix_of(name)
    return f"in {_SUFFIXES[suffix].called}" if suffix else "a plain, linear number"


def same_unit(typed: str, name: str) -> bool:
    """Whether `typed`, in lower case, has the unit of the known `name`, or states none."""
    suffix, words = suffix_of(name), re.findall(r"[^\W_]+|%", typed)
    own = ["", suffix.replace("_", ""), *(_SUFFIXES[suffix].spellings.split() if suffix else ())]
    foreign = set(words) - {*own, *name.split("_")}
    if "%" in foreign or any(map(_SOME_UNIT.fullmatch, foreign)):
        return False
    # What follows the stem is a unit, even if it is glued on or unknown here.
    letters, stem = "".join(words), stem_of(name).replace("_", "")
    end = max(
        range(len(letters), -1, -1),
        key=lambda at: difflib.SequenceMatcher(None, letters[:at], stem).ratio(),
    )
    if not suffix:
        return len(letters) <= len(stem) or not _SOME_UNIT.fullmatch(letters[end:])
    return letters[end:] in own or words[-1:] == [suffix[1:]]
