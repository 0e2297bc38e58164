"""Links without a value for the channel, as where a receiver lost the signal."""

from typing import Any

import numpy as np

from jdtfl.data.channels.columns import Column
from jdtfl.data.channels.names import LABELS
from jdtfl.data.tables.table import Body
from jdtfl.settings import InputError, unknown_name
from jdtfl.settings.notes import note

SKIP, BLOCKED = "skip", "blocked"
# Neither is the default: skipping flatters the channel, and blocking may slander it.
ADVICE = (
    f'To leave such links out, add --missing {SKIP}, or missing = "{SKIP}". If the signal was '
    f"lost there, {BLOCKED} counts each as a blocked link"
)


def checked_missing(missing: Any) -> str | None:
    if missing is None:
        return None
    if (choice := str(missing).strip().lower()) not in (SKIP, BLOCKED):
        raise unknown_name("choice for missing", missing, (SKIP, BLOCKED))
    return choice


def remaining(body: Body, channel: Column, missing: str) -> tuple[Body, dict[str, list[str]]]:
    """With labels for the entries of an array, whose places no longer tell their cells."""
    name, unit = channel.meaning
    if missing == BLOCKED and name == "distance_m":
        raise InputError(f"a distance cannot be {BLOCKED}: give gains, or use {SKIP}")
    (values,) = body.numbers({channel.position: name}, [channel.position] * unit.decibels)
    if (empty := np.isnan(values)).all():
        raise InputError(f"no link has a value for {name}")
    if count := int(empty.sum()):
        fate = "are left out" if missing == SKIP else "count as blocked"
        note(f"{count:,} of {len(values):,} links have no {name}, and {fate}")
    if missing == BLOCKED or not count:
        return body, {}
    rows = np.flatnonzero(~empty)
    places = zip(LABELS, np.divmod(rows, body.width), strict=True) if body.width else ()
    return body.only(rows), {label: list(map(str, (own + 1).tolist())) for label, own in places}
