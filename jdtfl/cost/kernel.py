"""The cost sweep on the device: draw, order, solve and reduce a block of trials."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.cost import sums
from jdtfl.cost.sampling import Sampler, Trial, sampled_cell
from jdtfl.cost.sums import Played, Sums
from jdtfl.game.cell import CellArrays
from jdtfl.game.checks import note_unused_coupling
from jdtfl.game.ordering import group_by_subchannel, sort_by_gain
from jdtfl.game.result import Allocation
from jdtfl.game.solve import solve_ordered
from jdtfl.numerics.batching import without_unrolling
from jdtfl.numerics.fusion import materialise
from jdtfl.radio.path_loss import as_free_space
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.tracked_settings import has_plugins

_TRAINING_DEFAULTS = {n: v for n, v in vars(Settings()).items() if SPECS[n].training_only}


class Structure(NamedTuple):
    """All that a kernel is compiled for. Points that share it differ only in their arguments."""

    settings: Any  # the tree structure of (settings, baseline)
    padded: bool  # cells are drawn larger than the point's N, and masked
    has_weights: bool
    sampler: Sampler = Sampler()
    code: str | None = None  # the digest of what plug-ins compute

    @property
    def measures(self) -> list[str]:
        return sums.measures_of(self.settings.children()[1].num_leaves > 0, self.has_weights)


class Arguments(NamedTuple):
    seed_words: Any
    quantities: Any  # the leaves of (settings, baseline) in one array, which is quick to pass
    selected: Any  # N of the settings, and N of the baseline
    table: Any = None  # what the sampler reads


def with_values(settings: Settings, values: Mapping[str, Any]) -> Settings:
    # Only what differs, since checking every value anew would dominate a large grid.
    changes = {name: value for name, value in values.items() if getattr(settings, name) != value}
    return settings.replace(**changes) if changes else settings


def bare(settings: Settings, padded_to: int | None) -> Settings:
    """With the same results, and as little as possible that sets them apart from others."""
    if has_plugins(settings):  # a user's part may read any setting
        return settings
    size = {"selected": padded_to} if padded_to else {}
    return with_values(settings, _TRAINING_DEFAULTS | as_free_space(settings) | size)


def structure_of(
    settings: Settings, baseline: Settings | None, padded_to: int | None
) -> tuple[Structure, np.ndarray]:
    """A point's structure under random sampling, and its quantities."""
    leaves, tree = jax.tree.flatten(
        (bare(settings, padded_to), baseline and bare(baseline, padded_to))
    )
    structure = Structure(tree, bool(padded_to), sums.has_weights(settings))
    return structure, np.array(leaves, settings.precision)


def padded(cell: CellArrays, selected: Array | None) -> CellArrays:
    """With only so many clients active. They are the first in decoding order too."""
    if selected is None:
        return cell
    return cell.replace(active=jnp.arange(len(cell.gain), dtype=selected.dtype) < selected)


def ordered_cell(
    sampler: Sampler, trial: Trial, settings: Settings, selected: Array | None, table: Any
) -> tuple[CellArrays, Array | None]:
    """A trial's cell, sorted `sort_by_gain`, and its weight."""
    cell, weight = sampled_cell(sampler, trial, settings, table)
    gain, samples = materialise((cell.gain, cell.samples))
    return sort_by_gain(padded(cell.replace(gain=gain, samples=samples), selected))[0], weight


def play_cell(cell: CellArrays, settings: Settings, is_padded: bool) -> Allocation:
    """Play a cell that is sorted `sort_by_gain`."""
    with without_unrolling(is_padded):  # only a short sweep pads its cells
        return solve_ordered(group_by_subchannel(cell, settings)[0], settings)


def play_trial(
    structure: Structure, arguments: Arguments, first_words: Array, offset: Array
) -> Played:
    """One trial under the point's own settings, under `proposed`, and under its baseline."""
    settings, baseline = structure.settings.unflatten(list(arguments.quantities))
    trial = Trial.at(arguments.seed_words, first_words, offset)

    def cell_of(settings: Settings, selected: Array) -> tuple[CellArrays, Array | None]:
        active = selected if structure.padded else None
        return ordered_cell(structure.sampler, trial, settings, active, arguments.table)

    cell, weight = cell_of(settings, arguments.selected[0])
    note_unused_coupling(cell, settings)
    play_as = functools.partial(play_cell, is_padded=structure.padded)
    outcomes = {"own": play_as(cell, settings)}
    outcomes["proposed"] = outcomes["own"]
    if settings.scheme != "proposed":
        outcomes["proposed"] = play_as(cell, settings.replace(scheme="proposed"))
    if baseline is not None:
        outcomes["baseline"] = play_as(cell_of(baseline, arguments.selected[1])[0], baseline)
    weights = (settings.energy_weight, settings.latency_weight) if structure.has_weights else None
    return sums.judged_by(weights, outcomes), weight


def _play_trials(
    structure: Structure, arguments: Arguments, first_words: Array, offsets: Array
) -> Played:
    return jax.vmap(lambda at: play_trial(structure, arguments, first_words, at))(offsets)


def tally(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> Sums:
    """The counts and moments of `trials` trials from `first_words` on."""

    def played(number: Array) -> Played:
        offsets = jnp.arange(block, dtype=jnp.int32) + number * block
        return _play_trials(structure, arguments, first_words, offsets)

    layout, dtype = structure.sampler.layout, arguments.quantities.dtype
    empty = sums.empty_lanes(layout, len(structure.measures), block, dtype)
    return sums.add_blocks(layout, jax.tree.map(jnp.zeros_like, empty), trials, played)[1]


def tally_block(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> Sums:
    """`tally` for at most `block` trials. An accelerator needs no wait for it, and sums fast."""
    offsets = jnp.arange(block, dtype=jnp.int32)
    played = _play_trials(structure, arguments, first_words, offsets)
    return sums.sums_of_block(structure.sampler.layout, played, offsets < trials)
