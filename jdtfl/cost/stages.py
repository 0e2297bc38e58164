"""A CPU's cost sweep, as programs that draw, play and tally apart.

Points that have the same cells or the same partner then share that work, and schemes share the
programs for it. A point runs the same programs in any company, so that changes no bit of a result.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.cost import kernel, programs
from jdtfl.engine import devices
from jdtfl.game.cell import CellArrays
from jdtfl.game.result import Allocation
from jdtfl.game.solve import play
from jdtfl.numerics.blocks import first_blocks
from jdtfl.numerics.paths import tuned, tuned_for_cells
from jdtfl.numerics.streams import Purpose, subkey, trial_key, words_of
from jdtfl.settings import Settings
from jdtfl.settings.plain import has_plugins
from jdtfl.settings.schema import DEFAULTS, DRAWING, GAME

# A call takes so many trials that its own cost vanishes, and so few that they stay in the cache.
_MOST_BLOCKS, _MOST_TRIALS = 16, 2**16
# The fields that a tally reads, with the types of those that are no quantities.
_TALLIED = {
    "energy_j": None,
    "latency_s": None,
    "feasible": "bool",
    "status": "int32",
    "fell_back": "bool",
}
_NO_TWIN = {"scheme": "proposed", "twin_max_ratio": 0.0, "twin_size_error": 0.0}


class Form(NamedTuple):
    """All that a stage is compiled for, beside its block."""

    settings: Any  # their tree structure
    precision: str
    padded: bool
    code: str | None  # the digest of what plug-ins compute


class Stage(NamedTuple):
    """A drawing or a play. Equal stages give equal results."""

    form: Form
    quantities: bytes
    selected: int
    drawing: "Stage | None" = None  # of the cells that are played

    def arguments(self, seed_words: np.ndarray) -> kernel.Arguments:
        quantities = np.frombuffer(self.quantities, self.form.precision)
        return kernel.Arguments(seed_words, quantities, np.int32(self.selected))


def plays_of(
    settings: Settings, baseline: Settings | None, padded_to: int | None, code: str | None
) -> dict[str, Stage]:
    """The plays that `kernel.play_trial` makes of a point, by the same names."""

    def stage(settings: Settings, unread: tuple[str, ...], *rest: Any) -> Stage:
        needed = kernel.with_values(settings, {name: DEFAULTS[name] for name in unread})
        # A user's part may read any setting.
        needed, own_code = (settings, code) if has_plugins(needed) else (needed, None)
        leaves, tree = jax.tree.flatten(needed)
        form = Form(tree, settings.precision, bool(padded_to), own_code)
        return Stage(form, np.array(leaves, settings.precision).tobytes(), *rest)

    def plays(given: Settings, *other_schemes: str) -> list[Stage]:
        settings = kernel.bare(given, padded_to)
        drawing = stage(settings, GAME, given.selected)
        played = [settings, *(kernel.with_values(settings, {"scheme": s}) for s in other_schemes)]
        played = [s.replace(**_NO_TWIN) if s.scheme == "no_twin" else s for s in played]
        return [stage(each, DRAWING, given.selected, drawing) for each in played]

    found = dict(zip(("own", "proposed"), plays(settings, "proposed"), strict=True))
    return found | ({"baseline": plays(baseline)[0]} if baseline else {})


def blocks_per_call(block: int) -> int:
    return min(max(_MOST_TRIALS // block, 1), _MOST_BLOCKS)


def _for_trials(
    function: Callable[..., Any],
    form: Form,
    block: int,
    arguments: kernel.Arguments,
    first_words: Array,
    trials: Array,
    *blocks: Any,
) -> Any:
    """`function(key, settings, selected, *its part of blocks)` for each of the first `trials`."""
    settings = form.settings.unflatten(list(arguments.quantities))

    def trial(offset: Array, *own: Any) -> Any:
        key = trial_key(arguments.seed_words, first_words, offset)
        return function(key, settings, arguments.selected if form.padded else None, *own)

    def of_block(number: Array, *parts: Any) -> Any:
        return jax.vmap(trial, -1, -1)(number * block + jnp.arange(block, dtype=jnp.int32), *parts)

    return first_blocks(of_block, (trials + block - 1) // block, blocks_per_call(block), *blocks)


def _draw(key: Array, settings: Settings, selected: Array | None) -> tuple[Array, Array]:
    cell = kernel.ordered_cell(key, settings, selected)
    return cell.gain, cell.samples


def _play(key: Array, settings: Settings, selected: Array | None, drawn: Any) -> Allocation:
    cell = CellArrays(*drawn, key=subkey(key, Purpose.SCHEME))
    outcome = play(kernel.padded(cell, selected), settings)
    return _only({name: getattr(outcome, name) for name in _TALLIED})


def _only(fields: dict[str, Any]) -> Allocation:
    return Allocation._make(map(fields.get, Allocation._fields))


@tuned_for_cells
def draw_blocks(*arguments: Any) -> tuple[Array, Array]:
    return _for_trials(_draw, *arguments)


@tuned_for_cells
def play_blocks(*arguments: Any) -> Allocation:
    return _for_trials(_play, *arguments)


@tuned
def tally_blocks(
    form: Any, block: int, _: None, first_words: Array, trials: Array, outcomes: Any
) -> dict[str, Array]:
    offsets = jnp.arange(blocks_per_call(block) * block, dtype=jnp.int32)
    return kernel.tally(jax.tree.map(jnp.ravel, outcomes), offsets < trials)


def _program(stage: Stage, block: int) -> Any:
    """It is compiled from shapes alone, and so needs no earlier stage to have run."""
    form, like = stage.form, (stage.arguments(words_of(0)), *devices.device_rows(0, 0))
    if stage.drawing is None:
        return programs.executable(draw_blocks, form, block, *like)
    clients = form.settings.unflatten([0] * form.settings.num_leaves).selected
    drawn = _like(block, form.precision, clients)
    return programs.executable(play_blocks, form, block, *like, (drawn, drawn))


def _tally_program(plays: dict[str, Stage], block: int) -> Any:
    precision = plays["own"].form.precision
    outcome = _only({name: _like(block, dtype or precision) for name, dtype in _TALLIED.items()})
    like = None, *devices.device_rows(0, 0), dict.fromkeys(plays, outcome)
    return programs.executable(tally_blocks, (precision, *plays), block, *like)


def _like(block: int, dtype: str, *clients: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        (jax.local_device_count(), blocks_per_call(block), *clients, block), dtype
    )


def programs_of(plays: dict[str, Stage]) -> dict[Any, Callable[[int], Any]]:
    """The programs that a point needs, the slowest to compile first. Each takes the block."""
    stages = [*(play.drawing for play in plays.values() if play.drawing), *plays.values()]
    found: dict[Any, Any] = {
        (s.form, not s.drawing): functools.partial(_program, s) for s in stages
    }
    return found | {(plays["own"].form.precision, *plays): functools.partial(_tally_program, plays)}


def run(
    points: Sequence[tuple[dict[str, Stage], int]], seed_words: np.ndarray, start: int, stop: int
) -> list[list[dict[str, np.ndarray]]]:
    """For each point's plays and block, the tallies of these trials, call by call."""
    program = functools.cache(_program)
    tallies: list[list[Any]] = [[] for _ in points]

    def result(stage: Stage, block: int, rows: Any, known: dict[Stage, Any]) -> Any:
        if stage not in known:
            drawn = [result(stage.drawing, block, rows, known)] if stage.drawing else []
            known[stage] = program(stage, block)(stage.arguments(seed_words), *rows, *drawn)
        return known[stage]

    for block in dict.fromkeys(block for _, block in points):
        alike = {n: plays for n, (plays, size) in enumerate(points) if size == block}
        tally = {n: _tally_program(plays, block) for n, plays in alike.items()}
        step = block * blocks_per_call(block) * jax.local_device_count()
        for first in range(start, stop, step):
            rows, sent = devices.device_rows(first, min(first + step, stop)), {}
            known: dict[Stage, Any] = {}
            for n, plays in alike.items():
                outcomes = {name: result(s, block, rows, known) for name, s in plays.items()}
                sent[n] = tally[n](None, *rows, outcomes)
            for n, output in jax.device_get(sent).items():
                tallies[n].append(output)
    return tallies
