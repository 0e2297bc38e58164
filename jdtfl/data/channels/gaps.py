"""Links without a value for the channel, as where a receiver lost the signal."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from jdtfl.data.channels.columns import Column
from jdtfl.data.channels.names import LABELS
from jdtfl.data.tables.body import Body, Labels, numbers_among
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


def without_texts(body: Body, at: int, marks: Collection[str | float]) -> Body:
    """Empty the cells of a column that are one of the `marks`, in any letter case."""
    if not (texts := {str(mark).casefold() for mark in marks}):
        return body
    names, codes = body.labels(at)
    return body.emptied(at, np.array([name.casefold() in texts for name in names])[codes])


def without_marks(body: Body, channel: Column, marks: Collection[str | float]) -> Body:
    """Empty the `marks` in the channel's column alone. The mark 100 stands for 100.0 too."""
    body = without_texts(body, at := channel.position, marks)
    if len(marked := numbers_among(marks)):
        # The tolerance is for files in single precision.
        is_mark = np.isclose(_values(body, channel)[:, None], marked[None], rtol=1e-7, atol=0)
        body = body.emptied(at, is_mark.any(1))
    return body


def _values(body: Body, channel: Column) -> np.ndarray:
    at, (name, unit) = channel
    return body.numbers({at: name}, [at] * unit.decibels, ON_MARKS)[0]


def checked_missing(missing: Any) -> str | None:
    if missing is None:
        return None
    if (choice := str(missing).strip().lower()) not in (SKIP, BLOCKED):
        raise unknown_name("choice for missing", missing, (SKIP, BLOCKED))
    return choice


def remaining(body: Body, channel: Column, missing: str) -> tuple[Body, dict[str, Labels]]:
    """With labels for the entries of an array, whose places no longer tell their cells."""
    name = channel.meaning.name
    if missing == BLOCKED and name == "distance_m":
        raise InputError(f"a distance cannot be {BLOCKED}: give gains, or use {SKIP}")
    values = _values(body, channel)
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
    return body.only(rows), {label: places.labels(at) for at, label in enumerate(LABELS)}
