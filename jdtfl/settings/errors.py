"""The one error that bad input raises, and the wording that its messages share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the fix."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    typed = str(name).lower()
    nearest = [n for n in names if n.lower().startswith(typed + "_")]
    nearest += difflib.get_close_matches(typed, names, n=1, cutoff=0.6)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    if len(names) <= 14 or not nearest:
        hint += f" Choose from: {', '.join(names)}."
    return InputError(f"unknown {kind} {name!r}.{hint}")
