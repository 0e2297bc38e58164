"""The kernel of a cost sweep, which draws, sorts, solves and tallies a block of trials."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.cost import sums
from jdtfl.cost.measures import (
    Outcome,
    Outcomes,
    as_proposed,
    has_weights,
    measures_of,
    metric_names,
    outcome_of,
    with_objective,
)
from jdtfl.cost.sampling import Sampler, Trial, sampled_cell
from jdtfl.cost.sums import Sums
from jdtfl.game.cell import CellArrays
from jdtfl.game.checks import note_unused_coupling
from jdtfl.game.ordering import arrange, sort_by_gain
from jdtfl.game.solve import solve_ordered
from jdtfl.numerics.batching import without_unrolling
from jdtfl.numerics.fusion import materialise
from jdtfl.radio.path_loss import as_free_space
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.packing import Packing, pack
from jdtfl.settings.schema import DEFAULTS
from jdtfl.settings.tracked_settings import has_plugins

_TRAINING_DEFAULTS = {name: DEFAULTS[name] for name, spec in SPECS.items() if spec.training_only}


class Structure(NamedTuple):
    """All that a kernel is compiled for. Points that share it differ only in their arguments.

    Attributes:
        settings: How to rebuild (settings, baseline) from their quantities.
        padded: Whether cells are drawn larger than the point's N, and masked.
        has_weights: Whether the objective differs from the energy.
        sampler: How the cells are drawn.
        code: The digest of what users' parts compute, if there are any.
    """

    settings: Packing
    padded: bool
    has_weights: bool
    sampler: Sampler = Sampler()
    code: str | None = None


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
    both = tuple(each and canonical_settings(each, padded_to) for each in (settings, baseline))
    packing, quantities = pack(both, settings.precision)
    return Structure(packing, bool(padded_to), has_weights(settings)), quantities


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


def solve_sorted(
    cell: CellArrays, settings: Settings, is_padded: bool, by_client: Sequence[str] = ()
) -> tuple[Outcome, dict[str, Array]]:
    """Solve a cell that is sorted by descending gain, and return what `outcome_of` does."""
    with without_unrolling(is_padded):  # Only a short sweep pads its cells.
        (cell, settings, _), allocation = solve_ordered(arrange(cell, settings))
        return outcome_of(cell, allocation, settings, by_client)


def solve_trial(
    structure: Structure, arguments: Arguments, first_words: Array, offset: Array
) -> Outcomes:
    """Solve one trial under the point's own settings, under `proposed`, and under its baseline."""
    settings, baseline = structure.settings.unpack(arguments.quantities)
    trial = Trial.at(arguments.seed_words, first_words, offset)

    def cell_of(settings: Settings, selected: Array) -> tuple[CellArrays, Array | None]:
        active = selected if structure.padded else None
        return ordered_cell(structure.sampler, trial, settings, active, arguments.table)

    cell, weight = cell_of(settings, arguments.selected[0])
    note_unused_coupling(cell, settings)

    def solve_as(cell: CellArrays, settings: Settings) -> Outcome:
        return solve_sorted(cell, settings, structure.padded)[0]

    outcomes = {"own": solve_as(cell, settings)}
    outcomes["proposed"] = outcomes["own"]
    if settings.scheme != "proposed":
        outcomes["proposed"] = solve_as(cell, as_proposed(settings))
    if baseline is not None:
        outcomes["baseline"] = solve_as(cell_of(baseline, arguments.selected[1])[0], baseline)
    weights = (settings.energy_weight, settings.latency_weight) if structure.has_weights else None
    return with_objective(weights, outcomes), weight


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
    settings, baseline = structure.settings.unpack()
    measures = measures_of(metric_names(settings), baseline is not None, structure.has_weights)
    empty = sums.empty_lanes(layout, len(measures), block, dtype)
    return sums.add_blocks(layout, jax.tree.map(jnp.zeros_like, empty), trials, solved)[1]


def tally_block(
    structure: Structure, block: int, arguments: Arguments, first_words: Array, trials: Array
) -> Sums:
    """Return what `tally` does for at most one block, for which the host need not wait."""
    offsets = jnp.arange(block, dtype=jnp.int32)
    solved = _solve_trials(structure, arguments, first_words, offsets)
    return sums.sums_of_block(structure.sampler.layout, solved, offsets < trials)
