"""The cost sweep on the device: draw, order, solve and reduce, one block of trials at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.game.cell import CellArrays, draw
from jdtfl.game.result import Allocation, Status
from jdtfl.game.solve import in_decoding_order, play
from jdtfl.numerics.paths import tuned
from jdtfl.numerics.streams import trial_key
from jdtfl.radio.path_loss import as_free_space
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.plain import has_plugins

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
}

_TRAINING_DEFAULTS = {n: v for n, v in vars(Settings()).items() if SPECS[n].training_only}


class Structure(NamedTuple):
    """All that a kernel is compiled for. Points that share it differ only in their arguments."""

    settings: Any  # the tree structure of (settings, baseline)
    padded: bool  # cells are drawn larger than the point's N, and masked

    @property
    def measures(self) -> list[str]:
        has_baseline = self.settings.children()[1].num_leaves
        return [name for name in MEASURES if has_baseline or MEASURES[name][0] != "baseline"]


class Arguments(NamedTuple):
    seed_words: Any
    quantities: Any  # the leaves of (settings, baseline) in one array, which is quick to pass
    selected: Any  # N of the settings, and N of the baseline


def structure_of(
    settings: Settings, baseline: Settings | None, padded_to: int | None
) -> tuple[Structure, np.ndarray]:
    """A point's structure and its quantities."""
    common = {**_TRAINING_DEFAULTS, **({"selected": padded_to} if padded_to else {})}

    def bare(settings: Settings) -> Settings:
        # Only what differs, since checking every value anew would dominate a large grid.
        changes = {n: v for n, v in common.items() if getattr(settings, n) != v}
        # A user's part may read the carrier, so it gets the settings as they were given.
        changes |= {} if has_plugins(settings) else as_free_space(settings)
        return settings.replace(**changes) if changes else settings

    leaves, tree = jax.tree.flatten((bare(settings), baseline and bare(baseline)))
    return Structure(tree, bool(padded_to)), np.array(leaves, settings.precision)


def play_trial(
    structure: Structure, arguments: Arguments, first_words: Array, offset: Array
) -> dict[str, Allocation]:
    """One trial under the point's own settings, under `proposed`, and under its baseline."""
    settings, baseline = structure.settings.unflatten(list(arguments.quantities))
    key = trial_key(arguments.seed_words, first_words, offset)

    def ordered_cell(settings: Settings, selected: Array) -> CellArrays:
        cell = draw(key, settings)
        if structure.padded:
            cell = cell.replace(active=jnp.arange(len(cell.gain), dtype=selected.dtype) < selected)
        return in_decoding_order(cell)[0]

    cell = ordered_cell(settings, arguments.selected[0])
    outcomes = {"own": play(cell, settings)}
    outcomes["proposed"] = outcomes["own"]
    if settings.scheme != "proposed":
        outcomes["proposed"] = play(cell, settings.replace(scheme="proposed"))
    if baseline is not None:
        outcomes["baseline"] = play(ordered_cell(baseline, arguments.selected[1]), baseline)
    return outcomes


@tuned
def _play_trials(
    structure: Structure, arguments: Arguments, first_words: Array, offsets: Array
) -> dict[str, Allocation]:
    return jax.vmap(lambda at: play_trial(structure, arguments, first_words, at))(offsets)


def _measures(outcomes: dict[str, Allocation]) -> dict[str, tuple[Array, Array]]:
    """Each measure's value, and whether this trial counts towards its mean."""
    own = outcomes["own"]
    return {
        name: (value(own, other), own.feasible & other.feasible)
        for name, (against, value) in MEASURES.items()
        if (other := outcomes.get(against))
    }


def _hits(own: Allocation) -> list[Array]:
    return [*(own.status == int(status) for status in Status), own.fell_back & own.feasible]


def _welford(
    moments: tuple[Array, Array, Array], value: Array, counts: Array
) -> tuple[Array, Array, Array]:
    size, mean, squares = moments
    size = size + counts.astype(size.dtype)
    shift = jnp.where(counts, value - mean, 0)
    step = shift / jnp.maximum(size, 1)
    return size, mean + step, squares + shift * (shift - step)


@tuned
def _across_lanes(size: Array, mean: Array, squares: Array) -> tuple[Array, Array, Array]:
    whole_mean = (size * mean).sum() / jnp.maximum(size.sum(), 1)
    whole_squares = (squares + size * (mean - whole_mean) ** 2).sum()
    return size.astype(jnp.int32).sum(dtype=jnp.int32), whole_mean, whole_squares


def tally(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> dict[str, Any]:
    """The counts and moments of `trials` trials from `first_words` on.

    Each of the `block` lanes keeps running moments of its own, so memory does not grow with the
    trials and nothing is summed across lanes until the end.
    """
    lanes, names = jnp.arange(block, dtype=jnp.int32), structure.measures

    def add_block(
        number: Array, state: tuple[dict[str, Any], list[Array]]
    ) -> tuple[dict[str, Any], list[Array]]:
        moments, counts = state
        offsets = lanes + number * block
        outcomes = _play_trials(structure, arguments, first_words, offsets)
        wanted = offsets < trials
        moments = {
            name: _welford(moments[name], value, wanted & counted)
            for name, (value, counted) in _measures(outcomes).items()
        }
        hits = _hits(outcomes["own"])
        return moments, [
            n + (wanted & hit).astype(jnp.int32) for n, hit in zip(counts, hits, strict=True)
        ]

    zeros = jnp.zeros(block, arguments.quantities.dtype)
    empty = dict.fromkeys(names, (zeros,) * 3), [jnp.zeros(block, jnp.int32)] * (len(Status) + 1)
    moments, counts = jax.lax.fori_loop(
        jnp.int32(0), (trials + block - 1) // block, add_block, empty
    )
    sizes, means, squares = zip(*(_across_lanes(*moments[name]) for name in names), strict=True)
    return {
        "counts": jnp.concatenate([jnp.stack(counts).sum(1, jnp.int32), jnp.stack(sizes)]),
        "moments": jnp.stack([jnp.stack(means), jnp.stack(squares)]),
    }


@tuned
def tally_block(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> dict[str, Any]:
    """`tally` for at most `block` trials. An accelerator needs no wait for it, and sums fast."""
    offsets = jnp.arange(block, dtype=jnp.int32)
    outcomes, wanted = _play_trials(structure, arguments, first_words, offsets), offsets < trials
    values, counted = map(jnp.stack, zip(*_measures(outcomes).values(), strict=True))
    counted &= wanted[None]
    hits = jnp.concatenate([jnp.stack(_hits(outcomes["own"])) & wanted[None], counted])
    counts = hits.sum(1, jnp.int32)
    sizes = jnp.maximum(counts[-len(values) :], 1).astype(values.dtype)
    means = jnp.where(counted, values, 0).sum(1) / sizes
    squares = (jnp.where(counted, values - means[:, None], 0) ** 2).sum(1)
    return {"counts": counts, "moments": jnp.stack([means, squares])}


def raw_trials(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> dict[str, Array]:
    """The status and measures of `block` trials. NaN marks a trial that a mean leaves out."""
    offsets = jnp.arange(block, dtype=jnp.int32)
    outcomes = _play_trials(structure, arguments, first_words, offsets)
    columns = {
        name: jnp.where(counted, value, jnp.nan)
        for name, (value, counted) in _measures(outcomes).items()
    }
    return {"status": outcomes["own"].status, **columns}
