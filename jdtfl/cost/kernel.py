"""The cost sweep on the device: draw, order, solve and reduce a block of trials."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.game.cell import CellArrays, draw
from jdtfl.game.result import Allocation, Status
from jdtfl.game.solve import in_decoding_order, play
from jdtfl.numerics.paths import tuned, tuned_for_cells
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

# For each trial of a block: every measure's running (size, mean, squares), and the `_hits` so far.
Lanes = tuple[list[tuple[Any, Any, Any]], Any]
# A lane's running mean is float32, so the host takes over after this many values.
MOST_BLOCKS = 2048

_TRAINING_DEFAULTS = {n: v for n, v in vars(Settings()).items() if SPECS[n].training_only}


def measures_of(has_baseline: bool) -> list[str]:
    return [name for name in MEASURES if has_baseline or MEASURES[name][0] != "baseline"]


class Structure(NamedTuple):
    """All that a kernel is compiled for. Points that share it differ only in their arguments."""

    settings: Any  # the tree structure of (settings, baseline)
    padded: bool  # cells are drawn larger than the point's N, and masked
    code: str | None = None  # the digest of what plug-ins compute

    @property
    def measures(self) -> list[str]:
        return measures_of(has_baseline=self.settings.children()[1].num_leaves > 0)


class Arguments(NamedTuple):
    seed_words: Any
    quantities: Any  # the leaves of (settings, baseline) in one array, which is quick to pass
    selected: Any  # N of the settings, and N of the baseline


def with_values(settings: Settings, values: Mapping[str, Any]) -> Settings:
    # Only what differs, since checking every value anew would dominate a large grid.
    changes = {name: value for name, value in values.items() if getattr(settings, name) != value}
    return settings.replace(**changes) if changes else settings


def bare(settings: Settings, padded_to: int | None) -> Settings:
    """With the same results, and as little as possible that sets them apart from others."""
    # A user's part may read the carrier, so it gets the settings as they were given.
    law = {} if has_plugins(settings) else as_free_space(settings)
    size = {"selected": padded_to} if padded_to else {}
    return with_values(settings, _TRAINING_DEFAULTS | law | size)


def structure_of(
    settings: Settings, baseline: Settings | None, padded_to: int | None
) -> tuple[Structure, np.ndarray]:
    """A point's structure and its quantities."""
    leaves, tree = jax.tree.flatten(
        (bare(settings, padded_to), baseline and bare(baseline, padded_to))
    )
    return Structure(tree, bool(padded_to)), np.array(leaves, settings.precision)


def padded(cell: CellArrays, selected: Array | None) -> CellArrays:
    """With only so many clients active. They are the first in decoding order too."""
    if selected is None:
        return cell
    return cell.replace(active=jnp.arange(len(cell.gain), dtype=selected.dtype) < selected)


def ordered_cell(key: Array, settings: Settings, selected: Array | None) -> CellArrays:
    return in_decoding_order(padded(draw(key, settings), selected))[0]


def play_trial(
    structure: Structure, arguments: Arguments, first_words: Array, offset: Array
) -> dict[str, Allocation]:
    """One trial under the point's own settings, under `proposed`, and under its baseline."""
    settings, baseline = structure.settings.unflatten(list(arguments.quantities))
    key = trial_key(arguments.seed_words, first_words, offset)

    def cell_of(settings: Settings, selected: Array) -> CellArrays:
        return ordered_cell(key, settings, selected if structure.padded else None)

    cell = cell_of(settings, arguments.selected[0])
    outcomes = {"own": play(cell, settings)}
    outcomes["proposed"] = outcomes["own"]
    if settings.scheme != "proposed":
        outcomes["proposed"] = play(cell, settings.replace(scheme="proposed"))
    if baseline is not None:
        outcomes["baseline"] = play(cell_of(baseline, arguments.selected[1]), baseline)
    return outcomes


@tuned_for_cells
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


def _hits(own: Allocation) -> Array:
    """A row for each status, and one for the cells that fell back."""
    rows = jnp.arange(len(Status) + 1, dtype=jnp.int32)[:, None]
    return jnp.where(
        rows < len(Status), own.status[None] == rows, (own.fell_back & own.feasible)[None]
    )


def _welford(
    moments: tuple[Array, Array, Array], value: Array, counts: Array
) -> tuple[Array, Array, Array]:
    size, mean, squares = moments
    size = size + counts.astype(size.dtype)
    shift = jnp.where(counts, value - mean, 0)
    step = shift / jnp.maximum(size, 1)
    return size, mean + step, squares + shift * (shift - step)


def _across_lanes(size: Array, mean: Array, squares: Array) -> tuple[Array, Array, Array]:
    whole_mean = (size * mean).sum(1) / jnp.maximum(size.sum(1), 1)
    whole_squares = (squares + size * (mean - whole_mean[:, None]) ** 2).sum(1)
    return size.astype(jnp.int32).sum(1, jnp.int32), whole_mean, whole_squares


def empty_lanes(measures: list[str], block: int, dtype: Any) -> Lanes:
    counts = np.zeros((len(Status) + 1, block), np.int32)
    return [(np.zeros(block, dtype),) * 3] * len(measures), counts


def add_blocks(
    lanes: Lanes, trials: Array, outcomes_of: Callable[[Array], dict[str, Allocation]]
) -> tuple[Lanes, dict[str, Array]]:
    """Add so many trials, from `outcomes_of` each block's number. Also returns the sums so far.

    Each lane keeps running moments of its own, so memory does not grow with the trials and nothing
    is summed across lanes until the end.
    """
    block = lanes[1].shape[1]

    def add_block(number: Array, lanes: Lanes) -> Lanes:
        outcomes = outcomes_of(number)
        wanted = jnp.arange(block, dtype=jnp.int32) + number * block < trials
        measures = zip(lanes[0], _measures(outcomes).values(), strict=True)
        return (
            [_welford(moments, value, wanted & counted) for moments, (value, counted) in measures],
            lanes[1] + (wanted[None] & _hits(outcomes["own"])).astype(jnp.int32),
        )

    lanes = jax.lax.fori_loop(jnp.int32(0), (trials + block - 1) // block, add_block, lanes)
    sizes, means, squares = _across_lanes(*map(jnp.stack, zip(*lanes[0], strict=True)))
    counts = jnp.concatenate([lanes[1].sum(1, jnp.int32), sizes])
    return lanes, {"counts": counts, "moments": jnp.stack([means, squares])}


@tuned_for_cells
def tally(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> dict[str, Array]:
    """The counts and moments of `trials` trials from `first_words` on."""

    def outcomes_of(number: Array) -> dict[str, Allocation]:
        offsets = jnp.arange(block, dtype=jnp.int32) + number * block
        return _play_trials(structure, arguments, first_words, offsets)

    empty = empty_lanes(structure.measures, block, arguments.quantities.dtype)
    return add_blocks(jax.tree.map(jnp.zeros_like, empty), trials, outcomes_of)[1]


@tuned
def tally_block(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> dict[str, Array]:
    """`tally` for at most `block` trials. An accelerator needs no wait for it, and sums fast."""
    offsets = jnp.arange(block, dtype=jnp.int32)
    outcomes, wanted = _play_trials(structure, arguments, first_words, offsets), offsets < trials
    values, counted = map(jnp.stack, zip(*_measures(outcomes).values(), strict=True))
    counted &= wanted[None]
    hits = jnp.concatenate([_hits(outcomes["own"]) & wanted[None], counted])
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
