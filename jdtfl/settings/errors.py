"""The one error that bad input raises, and the wording that its messages share."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

from jdtfl.settings.units import same_unit, stem_of, unit_of

_LONGEST_NAME = 100


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the fix."""


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Start the message of an InputError with `place`, if there is one."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def suggestion(typed: str, name: str) -> str:
    """How to get from `typed` to the known `name`. It never offers a rename across units."""
    if not same_unit(typed.lower()[:_LONGEST_NAME], name):
        return f"A rename is not enough: convert the values, since {name} is {unit_of(name)}."
    return f"Did you mean {name!r}?" + f" It is {unit_of(name)}." * (stem_of(name) != name)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    typed = str(name).lower()
    nearest = [n for n in names if n.lower().startswith(typed + "_")]
    nearest += difflib.get_close_matches(typed, names, n=1, cutoff=0.6)
    hint = f" {suggestion(typed, nearest[0])}" if nearest else ""
    if len(names) <= 14 or not nearest:
        hint += f" Choose from: {', '.join(names)}."
    return InputError(f"unknown {kind} {name!r}.{hint}")
