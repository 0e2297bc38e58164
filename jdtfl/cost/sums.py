"""Counts and moments of blocks of trials, on the device."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.game.result import Allocation, Status
from jdtfl.settings.schema import DEFAULTS, OBJECTIVE_WEIGHTS, Settings

# By its column's name: the outcome that a measure sets the point's own against, and its value.
# A trial counts where both are feasible.
MEASURES: dict[str, tuple[str, Callable[[Allocation, Allocation], Array]]] = {
    "energy_j": ("own", lambda own, _: own.energy_j),
    "latency_s": ("own", lambda own, _: own.latency_s),
    "cost": ("own", lambda own, _: own.cost),
    "cost_vs_proposed": ("proposed", lambda own, other: own.cost - other.cost),
    "cost_vs_baseline": ("baseline", lambda own, other: own.cost - other.cost),
    "energy_j_vs_baseline": ("baseline", lambda own, other: own.energy_j - other.energy_j),
    "energy_excess": ("baseline", lambda own, other: own.energy_j / other.energy_j - 1),
    "objective": ("own", lambda own, _: own.objective),
    "objective_vs_proposed": ("proposed", lambda own, other: own.objective - other.objective),
    "objective_excess": ("baseline", lambda own, other: own.objective / other.objective - 1),
}
# Under the default weights these are not measured, since they equal others.
UNWEIGHTED = {"objective": "energy_j", "objective_excess": "energy_excess"}
TALLIED = ("energy_j", "latency_s", "feasible", "status", "fell_back")
HITS = (*(status.name.lower() for status in Status), "fell_back")
# A lane's running mean is float32, so the host takes over after this many values.
MOST_BLOCKS = 2048

Played = tuple[dict[str, Allocation], Array | None]  # the outcomes, and the trials' weights
Sample = tuple[Any, ...]  # the first few of: size, mean, squares, cubes
# For each power of the weights: the sums of `HITS`, and each measure's sample.
Lanes = list[tuple[Any, list[Sample]]]
# The same with a measure's row in each part of the sample, and a last axis for the groups.
Sums = list[tuple[Any, Sample]]


class Layout(NamedTuple):
    """What a tally holds."""

    orders: tuple[int, ...]  # the highest moment under each power of the weights, from 0
    groups: int = 1  # trials are tallied apart by their remainder from this


def has_weights(settings: Settings) -> bool:
    return any(getattr(settings, name) != DEFAULTS[name] for name in OBJECTIVE_WEIGHTS)


def measures_of(has_baseline: bool, has_weights: bool) -> list[str]:
    return [
        name
        for name, (against, _) in MEASURES.items()
        if (has_baseline or against != "baseline") and (has_weights or "objective" not in name)
    ]


def outcomes_of(fields: dict[str, dict[str, Array]]) -> dict[str, Allocation]:
    """From the `TALLIED` fields of each play, by name."""
    return {
        name: Allocation._make(map(own.get, Allocation._fields)) for name, own in fields.items()
    }


def within_common(
    fields: dict[str, dict[str, Array]], served: Sequence[Array]
) -> dict[str, dict[str, Array]]:
    """The same plays, of which the means count only the trials that are `served` by others too."""
    feasible = functools.reduce(operator.and_, served, fields["own"]["feasible"])
    return fields | {"own": fields["own"] | {"feasible": feasible}}


def judged_by(weights: Any, outcomes: dict[str, Allocation]) -> dict[str, Allocation]:
    """With the point's own objective, for a baseline that has other weights too; or with none."""

    def objective(outcome: Allocation) -> Any:
        if weights is None:
            return None
        return weights[0] * outcome.energy_j + weights[1] * outcome.latency_s

    return {name: each._replace(objective=objective(each)) for name, each in outcomes.items()}


def measured(outcomes: dict[str, Allocation]) -> dict[str, tuple[Array, Array]]:
    """Each measure's value, and whether this trial counts towards its mean."""
    own = outcomes["own"]
    found = {}
    for name in measures_of("baseline" in outcomes, own.objective is not None):
        against, value = MEASURES[name]
        found[name] = value(own, outcomes[against]), own.feasible & outcomes[against].feasible
    return found


def _hits(own: Allocation) -> Array:
    rows = jnp.arange(len(HITS), dtype=jnp.int32)[:, None]
    return jnp.where(
        rows < len(Status), own.status[None] == rows, (own.fell_back & own.feasible)[None]
    )


def _weighed(counts: Array, weight: Any, power: int, dtype: Any) -> Array:
    if not power:
        return counts.astype(dtype)
    return jnp.where(counts, jnp.broadcast_to(weight**power, counts.shape), 0)


def _welford(sample: Sample, value: Array, weight: Array) -> Sample:
    """Add a value by Pébay's update, in a form that does not cancel when its weight dominates."""
    before, size = sample[0], sample[0] + weight
    if len(sample) == 1:
        return (size,)
    _, mean, squares, cubes = (*sample, 0, 0)[:4]
    shift = jnp.where(weight > 0, value - mean, 0)
    share = weight / jnp.where(size > 0, size, 1)
    step = shift * share
    added = shift * step * before
    cubes += added * shift * (1 - 2 * share) - 3 * step * squares
    return (size, mean + step, squares + added, cubes)[: len(sample)]


def _in_groups(lanes: Array, groups: int) -> Array:
    padded = jnp.pad(lanes, ((0, 0), (0, -lanes.shape[1] % groups)))
    return padded.reshape(len(lanes), -1, groups)


def _pooled(hits: Array, sample: Sample, order: int, groups: int) -> tuple[Array, Sample]:
    """Each group's lanes together, with moments up to that order. Those not given are 0."""
    parts: list[Any] = [_in_groups(part, groups) for part in sample]
    size, mean, squares, cubes = parts + [0] * (4 - len(parts))
    # In few sums, since each costs an accelerator a launch. Counts stay whole numbers.
    totals = jnp.concatenate([_in_groups(hits, groups), size]).sum(1, hits.dtype)
    hits, whole = totals[: len(hits)], totals[len(hits) :]
    if not order:
        return hits, (whole,)
    size, divisor = size.astype(mean.dtype), jnp.where(whole > 0, whole, 1).astype(mean.dtype)
    centre = (size * mean).sum(1) / divisor
    shift = mean - centre[:, None]
    moved = size * shift**2
    higher = jnp.stack([squares + moved, cubes + shift * (3 * squares + moved)]).sum(2)
    return hits, (whole, centre, *higher)[: order + 1]


def _sum_type(power: int, dtype: Any) -> Any:
    return dtype if power else np.int32


def _sums(layout: Layout, lanes: list[tuple[Array, Sample]]) -> Sums:
    pairs = zip(lanes, layout.orders, strict=True)
    return [_pooled(hits, sample, order, layout.groups) for (hits, sample), order in pairs]


def empty_lanes(layout: Layout, measures: int, block: int, dtype: Any) -> Lanes:
    return [
        (
            np.zeros((len(HITS), block), _sum_type(power, dtype)),
            [(np.zeros(block, dtype),) * (order + 1)] * measures,
        )
        for power, order in enumerate(layout.orders)
    ]


def add_blocks(
    layout: Layout, lanes: Lanes, trials: Array, played: Callable[[Array], Played]
) -> tuple[Lanes, Sums]:
    """Add so many trials, from what each block's number has `played`. Also returns the sums so far.

    Each lane keeps running moments of its own, so memory does not grow with the trials and nothing
    is summed across lanes until the end. The block must be a multiple of the groups.
    """
    block = lanes[0][0].shape[1]

    def add_block(number: Array, lanes: Lanes) -> Lanes:
        outcomes, weight = played(number)
        wanted = jnp.arange(block, dtype=jnp.int32) + number * block < trials
        new_hits, values = wanted[None] & _hits(outcomes["own"]), measured(outcomes).values()
        return [
            (
                hits + _weighed(new_hits, weight, power, hits.dtype),
                [
                    _welford(sample, value, _weighed(wanted & counted, weight, power, value.dtype))
                    for sample, (value, counted) in zip(samples, values, strict=True)
                ],
            )
            for power, (hits, samples) in enumerate(lanes)
        ]

    lanes = jax.lax.fori_loop(jnp.int32(0), (trials + block - 1) // block, add_block, lanes)
    stacked = []
    for hits, samples in lanes:
        size, *rest = map(jnp.stack, zip(*samples, strict=True))
        stacked.append((hits, (size.astype(hits.dtype), *rest)))
    return lanes, _sums(layout, stacked)


def sums_of_block(layout: Layout, played: Played, wanted: Array) -> Sums:
    """The sums of one block's `wanted` trials, with no running moments."""
    outcomes, weight = played
    values, counted = map(jnp.stack, zip(*measured(outcomes).values(), strict=True))
    hits, counted = _hits(outcomes["own"]) & wanted[None], counted & wanted[None]
    values = jnp.where(counted, values, 0)

    def weighed(counts: Array, power: int) -> Array:
        return _weighed(counts, weight, power, _sum_type(power, values.dtype))

    powers = range(len(layout.orders))
    return _sums(layout, [(weighed(hits, n), (weighed(counted, n), values)) for n in powers])
