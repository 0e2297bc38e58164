"""What is stored of a unit of cost trials, and how such tallies add up."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from jdtfl.cost.extremes import Leap
from jdtfl.cost.sums import HITS, Sample, Sums
from jdtfl.engine.stats import Moments
from jdtfl.game.result import Status

CAUSES = [s.name.lower() for s in (Status.RADIO, Status.CLIENT_CPU, Status.SERVER, Status.INVALID)]
# Algorithm 2 can only end as the first, and the optimal solver only as the second.
NOT_FOUND, NOT_CONVERGED = (s.name.lower() for s in (Status.NOT_FOUND, Status.NOT_CONVERGED))

# The first is the outage under the optimal solver, and the second under Algorithm 2.
_SHARES = {"outage": CAUSES, "unserved": [*CAUSES, NOT_FOUND, NOT_CONVERGED]}


class Tally(TypedDict):
    """A sample is the first few fields of `Moments`. Format 1 has no cubes and no leaps."""

    counts: dict[str, int]  # of each status, and of the cells that fell back
    moments: dict[str, Any]  # each measure's sample
    leaps: NotRequired[dict[str, Leap]]
    # For each measure, and for the shares of outages and of unserved cells:
    scrambles: NotRequired[dict[str, list[Any]]]  # a sample for each
    powers: NotRequired[dict[str, list[Any]]]  # samples under the weights, squared and cubed
    broad: NotRequired[bool]  # the weights are those of the broad mixture


def are_weighted(tallies: Sequence[Tally]) -> bool:
    return "powers" in tallies[0]


def are_random(tallies: Sequence[Tally]) -> bool:
    return not (are_weighted(tallies) or "scrambles" in tallies[0])


def pooled(samples: Iterable[Sequence[float]]) -> Moments:
    return functools.reduce(Moments.merge, (Moments(*sample) for sample in samples), Moments())


def _share(hits: dict[str, float], statuses: list[str]) -> Moments:
    """The sample of a value that is 1 for these statuses, and else 0."""
    ones = sum(hits[name] for name in statuses)
    zeros = sum(hits[name] for name in HITS[: len(Status)] if name not in statuses)
    return Moments(zeros, 0.0).merge(Moments(ones, 1.0))


class _Part(NamedTuple):
    """The trials of one group, under one power of their weights."""

    hits: dict[str, Any]
    samples: dict[str, Sequence[float]]


def _parts(calls: Sequence[tuple[Any, Sample]], measures: list[str]) -> list[_Part]:
    """A part for each group, from one power's sums in each call. Those have a row a device."""
    hits = np.concatenate([hits for hits, _ in calls])
    hits = hits.sum(0, int if hits.dtype.kind == "i" else float).T.tolist()
    fields = [np.concatenate(rows).T.tolist() for rows in zip(*(s for _, s in calls), strict=True)]

    def sample(group: int, measure: int) -> Sequence[float]:
        rows = zip(*(field[group][measure] for field in fields), strict=True)
        return pooled(rows)[: len(fields)]

    return [
        _Part(
            dict(zip(HITS, own, strict=True)), {m: sample(group, n) for n, m in enumerate(measures)}
        )
        for group, own in enumerate(hits)
    ]


def _by_name(parts: list[_Part]) -> dict[str, list[Any]]:
    samples = {name: [part.samples[name] for part in parts] for name in parts[0].samples}
    return samples | {
        name: [_share(part.hits, statuses)[: len(part.samples["cost"])] for part in parts]
        for name, statuses in _SHARES.items()
    }


def tally_of(
    calls: Sequence[Sums], measures: list[str], leaps: dict[str, Leap], first_trial: int
) -> Tally:
    """From the device's sums, whose groups count from the unit's `first_trial`."""
    groups, *weighted = (_parts(power, measures) for power in zip(*calls, strict=True))
    tally: Tally = {
        "counts": {name: sum(group.hits[name] for group in groups) for name in HITS},
        "moments": groups[0].samples,
        "leaps": leaps,
    }
    if len(groups) > 1:
        turn = -first_trial % len(groups)
        tally["scrambles"] = _by_name(groups[turn:] + groups[:turn])
        tally["moments"] = {name: pooled(tally["scrambles"][name])[:1] for name in measures}
    if weighted:
        tally["powers"] = _by_name([part for (part,) in weighted])
    return tally


def samples_of(tallies: Sequence[Any], entry: str, name: str) -> list[Moments]:
    """All units' samples together. Work from before a measure was added has none of it."""
    units = (tally[entry][name] for tally in tallies if name in tally[entry])
    return [pooled(samples) for samples in zip(*units, strict=True)]
