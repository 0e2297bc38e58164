"""The kernel of a cost sweep, which draws, sorts, solves and tallies a block of trials."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.cost import sums
from jdtfl.cost.sampling import Sampler, Trial, sampled_cell
from jdtfl.cost.sums import Outcomes, Sums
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
    """All that a kernel is compiled for. Points that share it differ only in their arguments.

    Attributes:
        settings: The pytree structure of (settings, baseline).
        padded: Whether cells are drawn larger than the point's N, and masked.
        has_weights: Whether the objective differs from the energy.
        sampler: How the cells are drawn.
        code: The digest of what users' parts compute, if there are any.
    """

    settings: Any
    padded: bool
    has_weights: bool
    sampler: Sampler = Sampler()
    code: str | None = None

    @property
    def measures(self) -> list[str]:
        """The names of the measures that the kernel tallies."""
        has_baseline = self.settings.children()[1].num_leaves > 0
        return sums.measures_of(has_baseline, self.has_weights)


class Arguments(NamedTuple):
    """The values that a kernel gets for one point.

    Attributes:
        seed_words: The grid's seed.
        quantities: The leaves of (settings, baseline) in one array, which is quick to pass.
        selected: The N of the settings, and the N of the baseline.
        table: What the sampler reads, if anything.
    """

    seed_words: Any
    quantities: Any
    selected: Any
    table: Any = None


def with_values(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """Return `settings` with these values.

    Only changed ones are checked, which large grids need.
    """
    changes = {name: value for name, value in values.items() if getattr(settings, name) != value}
    return settings.replace(**changes) if changes else settings


def canonical_settings(settings: Settings, padded_to: int | None) -> Settings:
    """Reset the settings that cannot affect the kernel, so that points share one compilation."""
    if has_plugins(settings):  # A user's part may read any setting.
        return settings
    size = {"selected": padded_to} if padded_to else {}
    return with_values(settings, _TRAINING_DEFAULTS | as_free_space(settings) | size)


def structure_of(
    settings: Settings, baseline: Settings | None, padded_to: int | None
) -> tuple[Structure, np.ndarray]:
    """Return a point's structure under random sampling, and its quantities as one array."""
    leaves, tree = jax.tree.flatten(
        (
            canonical_settings(settings, padded_to),
            baseline and canonical_settings(baseline, padded_to),
        )
    )
    structure = Structure(tree, bool(padded_to), sums.has_weights(settings))
    return structure, np.array(leaves, settings.precision)


def with_padding(cell: CellArrays, selected: Array | None) -> CellArrays:
    """Return the cell with only its first `selected` clients active, or as it is for None."""
    if selected is None:
        return cell
    return cell.replace(active=jnp.arange(len(cell.gain), dtype=selected.dtype) < selected)


def ordered_cell(
    sampler: Sampler, trial: Trial, settings: Settings, selected: Array | None, table: Any
) -> tuple[CellArrays, Array | None]:
    """Return a trial's cell by descending gain, and its importance weight or None."""
    cell, weight = sampled_cell(sampler, trial, settings, table)
    gain, samples = materialise((cell.gain, cell.samples))
    return sort_by_gain(with_padding(cell.replace(gain=gain, samples=samples), selected))[0], weight


def solve_sorted(cell: CellArrays, settings: Settings, is_padded: bool) -> Allocation:
    """Solve a cell that is sorted by descending gain."""
    with without_unrolling(is_padded):  # Only a short sweep pads its cells.
        return solve_ordered(group_by_subchannel(cell, settings)[0], settings)


def solve_trial(
    structure: Structure, arguments: Arguments, first_words: Array, offset: Array
) -> Outcomes:
    """Solve one trial under the point's own settings, under `proposed`, and under its baseline."""
    settings, baseline = structure.settings.unflatten(list(arguments.quantities))
    trial = Trial.at(arguments.seed_words, first_words, offset)

    def cell_of(settings: Settings, selected: Array) -> tuple[CellArrays, Array | None]:
        active = selected if structure.padded else None
        return ordered_cell(structure.sampler, trial, settings, active, arguments.table)

    cell, weight = cell_of(settings, arguments.selected[0])
    note_unused_coupling(cell, settings)
    solve_as = functools.partial(solve_sorted, is_padded=structure.padded)
    outcomes = {"own": solve_as(cell, settings)}
    outcomes["proposed"] = outcomes["own"]
    if settings.scheme != "proposed":
        outcomes["proposed"] = solve_as(cell, settings.replace(scheme="proposed"))
    if baseline is not None:
        outcomes["baseline"] = solve_as(cell_of(baseline, arguments.selected[1])[0], baseline)
    weights = (settings.energy_weight, settings.latency_weight) if structure.has_weights else None
    return sums.with_objective(weights, outcomes), weight


def _solve_trials(
    structure: Structure, arguments: Arguments, first_words: Array, offsets: Array
) -> Outcomes:
    return jax.vmap(lambda at: solve_trial(structure, arguments, first_words, at))(offsets)


def tally(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> Sums:
    """Return the counts and moments of this many `trials`, from the trial `first_words` on."""

    def solved(number: Array) -> Outcomes:
        offsets = jnp.arange(block, dtype=jnp.int32) + number * block
        return _solve_trials(structure, arguments, first_words, offsets)

    layout, dtype = structure.sampler.layout, arguments.quantities.dtype
    empty = sums.empty_lanes(layout, len(structure.measures), block, dtype)
    return sums.add_blocks(layout, jax.tree.map(jnp.zeros_like, empty), trials, solved)[1]


def tally_block(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> Sums:
    """Return what `tally` does for at most one block, for which the host need not wait."""
    offsets = jnp.arange(block, dtype=jnp.int32)
    solved = _solve_trials(structure, arguments, first_words, offsets)
    return sums.sums_of_block(structure.sampler.layout, solved, offsets < trials)
