"""Errors for unknown names, with a suggestion that never crosses from one unit to another.

`power_max_dbm` is close to `power_max_w`, but renaming it would give wrong results.
"""

import difflib
import re
from collections.abc import Iterable

from jdtfl.settings.units import SUFFIXES, suffix_of
from jdtfl.system.messages import InputError

_LONGEST_NAME = 100
_MAX_LISTED_NAMES = 14
_ANY_UNIT = re.compile(
    r"db[a-z]?|[kmg]?(hz|b|bits?|bytes?)|[kmuµμn][wjms]|[wjk]|cm|ft|feet|miles?|percent(age)?|pct"
)


def stem_of(name: str) -> str:
    """Return a known name without its unit, such as "power_max" for "power_max_w"."""
    return name.removesuffix(suffix_of(name))


def unit_in_words(name: str) -> str:
    """Return a phrase for the unit of a known name, such as "in watts"."""
    suffix = suffix_of(name)
    return f"in {SUFFIXES[suffix].in_words}" if suffix else "a plain, linear number"


def has_same_unit(typed: str, name: str) -> bool:
    """Return whether `typed`, in lower case, has the unit of the known `name`, or states none."""
    suffix = suffix_of(name)
    spellings = ["", suffix.replace("_", ""), *(SUFFIXES[suffix].spellings if suffix else ())]
    words = re.findall(r"[^\W_]+|%", typed)
    other_words = set(words) - {*spellings, *name.split("_")}
    if "%" in other_words or any(map(_ANY_UNIT.fullmatch, other_words)):
        return False

    # Whatever follows the stem is a unit, even if it has no separator or is unknown here.
    letters = "".join(words)
    stem = stem_of(name).replace("_", "")
    stem_end = max(
        range(len(letters), -1, -1),
        key=lambda end: difflib.SequenceMatcher(None, letters[:end], stem).ratio(),
    )
    if not suffix:
        return len(letters) <= len(stem) or not _ANY_UNIT.fullmatch(letters[stem_end:])
    return letters[stem_end:] in spellings or words[-1:] == [suffix[1:]]


def suggestion(typed: str, name: str) -> str:
    """Return a sentence that leads from the `typed` name to the known `name`."""
    if not has_same_unit(typed.lower()[:_LONGEST_NAME], name):
        return f"A rename is not enough: convert the values, since {name} is {unit_in_words(name)}."
    unit = f" It is {unit_in_words(name)}." if suffix_of(name) else ""
    return f"Did you mean {name!r}?{unit}"


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not among the `known` ones of this `kind`."""
    names = list(known)
    typed = str(name).lower()
    nearest = [candidate for candidate in names if candidate.lower().startswith(typed + "_")]
    nearest += difflib.get_close_matches(typed, names, n=1, cutoff=0.6)
    hint = f" {suggestion(typed, nearest[0])}" if nearest else ""
    if len(names) <= _MAX_LISTED_NAMES or not nearest:
        hint += f" Choose from: {', '.join(names)}."
    return InputError(f"unknown {kind} {name!r}.{hint}")
