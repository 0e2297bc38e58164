"""Links without a value for the channel, as where a receiver lost the signal."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from jdtfl.data.channels.columns import Column
from jdtfl.data.channels.names import LABELS
from jdtfl.data.tables.body import Body, Labels
from jdtfl.settings import InputError, unknown_name
from jdtfl.settings.notes import note

SKIP, BLOCKED = "skip", "blocked"
# Neither is the default: skipping flatters the channel, and blocking may slander it.
ADVICE = (
    f'To leave such links out, add --missing {SKIP}, or missing = "{SKIP}". If the signal was '
    f"lost there, {BLOCKED} counts each as a blocked link"
)

ON_MARKS = (
    ". If that marks a link without a value, name it with --missing-values MARK, or "
    'missing_values = ["MARK"]'
)


def checked_marks(marks: Any) -> list[str | float] | None:
    """Return the marks of links without a value, as numbers or as text."""
    if marks is None:
        return None
    each = [marks] if isinstance(marks, str | numbers.Real) else marks
    if not isinstance(each, Collection) or not all(isinstance(m, str | numbers.Real) for m in each):
        raise InputError('missing_values takes a list of texts or numbers, as in ["NP", 100]')
    return [mark.strip() if isinstance(mark, str) else float(mark) for mark in each]


def checked_missing(missing: Any) -> str | None:
    if missing is None:
        return None
    if (choice := str(missing).strip().lower()) not in (SKIP, BLOCKED):
        raise unknown_name("choice for missing", missing, (SKIP, BLOCKED))
    return choice


def remaining(body: Body, channel: Column, missing: str) -> tuple[Body, dict[str, Labels]]:
    """With labels for the entries of an array, whose places no longer tell their cells."""
    at, (name, unit) = channel
    if missing == BLOCKED and name == "distance_m":
        raise InputError(f"a distance cannot be {BLOCKED}: give gains, or use {SKIP}")
    (values,) = body.numbers({at: name}, [at] * unit.decibels, ON_MARKS)
    if (empty := np.isnan(values)).all():
        raise InputError(f"no link has a value for {name}")
    if count := int(empty.sum()):
        fate = "are left out" if missing == SKIP else "count as blocked"
        note(f"{count:,} of {len(values):,} links have no {name}, and {fate}")
    if missing == BLOCKED or not count:
        return body, {}
    rows = np.flatnonzero(~empty)
    if not body.width:
        return body.only(rows), {}
    places = Body(dict(enumerate(np.add(np.divmod(rows, body.width), 1))), str)
    return body.only(rows), {label: places.labels(n) for n, label in enumerate(LABELS)}
