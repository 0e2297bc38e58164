"""The cost sweep as separate programs that draw, solve and tally.

Points that have the same cells, or are compared with the same scheme, then share that work, and all
points share the programs for it. The arithmetic is that of `kernel.tally` on a CPU, and of
`kernel.tally_block` on an accelerator.
"""

import functools
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.cost import kernel, programs, sums
from jdtfl.cost.recorded import on_devices
from jdtfl.cost.sampling import Sampler, Trial
from jdtfl.data.channels.channels import Channels
from jdtfl.engine import devices
from jdtfl.engine.grid import Point
from jdtfl.game.cell import MASK_FIELDS, PER_CLIENT_FIELDS, CellArrays
from jdtfl.game.drawing import draws_coupling
from jdtfl.game.result import field_dtype
from jdtfl.numerics.blocks import map_first_blocks, power_of_two_within
from jdtfl.numerics.platforms import is_tuned_for_accelerator
from jdtfl.numerics.streams import Purpose, subkey, words_of
from jdtfl.settings import Settings
from jdtfl.settings.schema import CLIENT_SETTINGS, DEFAULTS, DRAW_SETTINGS, GAME_SETTINGS
from jdtfl.settings.tracked_settings import has_plugins

# A call takes enough trials to hide its own cost, and few enough that they stay in the cache.
_MAX_BLOCKS, _MAX_TRIALS = 16, 70_000  # That holds 16 blocks of a little over 4,096.
_DRAWN = dict.fromkeys(PER_CLIENT_FIELDS, 1) | {"coupling": 2}  # Each has this many client axes.
_NO_TWIN = {"scheme": "proposed", "twin_max_ratio": 0.0, "twin_size_error": 0.0}


class Form(NamedTuple):
    """All that a stage is compiled for, apart from its block size.

    Attributes:
        settings: The pytree structure of its settings, or for a tally the names of the solves.
        precision: Its floating-point type.
        padded: Whether cells are larger than the point's N, and masked.
        code: The digest of what users' parts compute, if there are any.
        sampler: How a drawing stage draws. A solving stage is the same for all samplers.
        drawn: The fields of the cells that a solving stage gets.
        has_weights: Whether a tally has an objective other than the energy.
    """

    settings: Any
    precision: str
    padded: bool
    code: str | None
    sampler: Sampler = Sampler()
    drawn: tuple[str, ...] = ()
    has_weights: bool = False


class Stage(NamedTuple):
    """A stage that draws cells, or one that solves them. Equal stages give equal results.

    Attributes:
        form: What it is compiled for.
        quantities: The leaves of its settings, as bytes so that stages compare by value.
        selected: The point's N.
        drawing: For a solving stage, the stage that draws its cells.
        table: What the sampler reads.
        weights: The weights of energy and latency, unless they are the defaults.
    """

    form: Form
    quantities: bytes
    selected: int
    drawing: "Stage | None" = None
    table: bytes | Channels = b""
    weights: bytes = b""

    def arguments(self, seed_words: np.ndarray) -> kernel.Arguments:
        """Return the arguments of this stage's program."""
        precision = self.form.precision
        table: Any = None
        if isinstance(self.table, Channels):
            table = on_devices(self.table, precision)
        elif self.table:
            table = np.frombuffer(self.table, precision)
        quantities = np.frombuffer(self.quantities, precision)
        return kernel.Arguments(seed_words, quantities, np.int32(self.selected), table)


class TallyRequest(NamedTuple):
    """A tally to make.

    Attributes:
        solves: The point's solving stages, by name.
        defining: The stages that must serve a cell too, for it to count.
    """

    solves: dict[str, Stage]
    defining: list[Stage]


def _drawn(settings: Settings, sampler: Sampler) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the fields of a drawn cell, and the settings of the game that they depend on."""
    fields, read = {"gain", "samples"}, []
    if "model_bits_spread" in settings.nonzero:
        fields.add("model_bits")
        read.append("model_bits")
    if draws_coupling(settings):
        fields.add("coupling")
    if recording := sampler.recording:
        fields |= set(recording.columns) - {"distance_m", "subchannel"}
        if recording.ragged:
            fields.add("active")
        if "subchannel" in recording.columns and settings.subchannels > 1:
            fields.add("subchannel")
            read.append("subchannels")
        if set(recording.columns) & set(CLIENT_SETTINGS):
            read += CLIENT_SETTINGS
    return tuple(name for name in _DRAWN if name in fields), tuple(read)


def solve_stages_of(
    point: Point,
    padded_to: int | None,
    structure: kernel.Structure,
    table: Any,
    channels: Channels | None = None,
) -> dict[str, Stage]:
    """Return the stages for what `kernel.solve_trial` solves of a point, by the same names."""
    code = structure.code

    def stage(settings: Settings, unread: tuple[str, ...], *rest: Any) -> Stage:
        needed = kernel.with_values(settings, {name: DEFAULTS[name] for name in unread})
        # A user's part may read any setting.
        needed, own_code = (settings, code) if code and has_plugins(needed) else (needed, None)
        leaves, tree = jax.tree.flatten(needed)
        form = Form(tree, settings.precision, bool(padded_to), own_code)
        return Stage(form, np.array(leaves, settings.precision).tobytes(), *rest)

    def solves(given: Settings, *schemes: str) -> list[Stage]:
        settings = kernel.canonical_settings(given, padded_to)
        drawn, read = _drawn(given, structure.sampler)
        drawing = stage(
            settings,
            tuple(name for name in GAME_SETTINGS if name not in read),
            given.selected,
            None,
            channels or (b"" if table is None else table.tobytes()),
        )
        drawing = drawing._replace(form=drawing.form._replace(sampler=structure.sampler))
        others = (settings.replace(scheme=name) for name in schemes if name != settings.scheme)
        can_share = "twin_max_ratio" not in drawn
        solved = (
            s.replace(**_NO_TWIN) if s.scheme == "no_twin" and can_share else s
            for s in (settings, *others)
        )
        stages = [stage(each, DRAW_SETTINGS, given.selected, drawing) for each in solved]
        if sums.has_weights(given):
            weights = np.array([given.energy_weight, given.latency_weight], given.precision)
            stages = [each._replace(weights=weights.tobytes()) for each in stages]
        return [s._replace(form=s.form._replace(drawn=drawn)) for s in stages]

    own = solves(point.settings, "proposed")
    by_name = {"own": own[0], "proposed": own[-1]}
    return by_name | ({"baseline": solves(point.baseline)[0]} if point.baseline else {})


def blocks_per_call(block: int) -> int:
    """Return how many blocks of this size one call of a stage takes."""
    # An accelerator's block is large, and its host would wait for each iteration of a loop.
    if is_tuned_for_accelerator():
        return 1
    return min(power_of_two_within(_MAX_TRIALS // block), _MAX_BLOCKS)


def _for_trials(
    function: Callable[..., Any],
    form: Form,
    block: int,
    arguments: kernel.Arguments,
    first_words: Array,
    trials: Array,
    *blocks: Any,
) -> Any:
    """Return `function(trial, settings, selected, *its part of blocks)` for the first `trials`."""
    settings = form.settings.unflatten(list(arguments.quantities))

    def trial(offset: Array, *own: Any) -> Any:
        at = Trial.at(arguments.seed_words, first_words, offset)
        return function(at, settings, arguments.selected if form.padded else None, *own)

    def of_block(number: Array, *parts: Any) -> Any:
        return jax.vmap(trial, -1, -1)(number * block + jnp.arange(block, dtype=jnp.int32), *parts)

    return map_first_blocks(
        of_block, (trials + block - 1) // block, blocks_per_call(block), *blocks
    )


def _solve(
    trial: Trial, settings: Settings, selected: Array | None, drawn: Any
) -> dict[str, Array]:
    cell = CellArrays(**drawn, key=subkey(trial.key, Purpose.SCHEME))
    allocation = kernel.solve_sorted(
        kernel.with_padding(cell, selected), settings, selected is not None
    )
    return {name: getattr(allocation, name) for name in sums.TALLIED_FIELDS}


def draw_blocks(form: Form, block: int, arguments: kernel.Arguments, *rows: Array) -> Any:
    """Draw blocks of cells, and return their fields by name and their importance weights."""

    def draw(trial: Trial, settings: Settings, selected: Array | None) -> Any:
        cell, weight = kernel.ordered_cell(form.sampler, trial, settings, selected, arguments.table)
        # A solving stage pads its cells by itself.
        fields = {
            name: getattr(cell, name)
            for name in _DRAWN
            if selected is None or name not in MASK_FIELDS
        }
        return {name: value for name, value in fields.items() if value is not None}, weight

    return _for_trials(draw, form, block, arguments, *rows)


def solve_blocks(*arguments: Any) -> dict[str, Array]:
    """Solve blocks of drawn cells, and return the tallied fields by name."""
    return _for_trials(_solve, *arguments)


def tally_blocks(
    form: Form, block: int, weights: Any, trials: Array, lanes: sums.Lanes | None, blocks: Any
) -> tuple[sums.Lanes | None, sums.Sums]:
    """Return the running moments of the `lanes` if there are any, and the sums so far."""

    def solved(number: Any) -> sums.Outcomes:
        own, weight = jax.tree.map(lambda array: array[number], blocks)
        return sums.with_objective(weights, sums.allocations_of(own)), weight

    if lanes is None:
        wanted = jnp.arange(block, dtype=jnp.int32) < trials
        return None, sums.sums_of_block(form.sampler.layout, solved(0), wanted)
    return sums.add_blocks(form.sampler.layout, lanes, trials, solved)


def _program(stage: Stage, block: int) -> Any:
    """Return a stage's program. It is compiled from shapes, so no earlier stage need have run."""
    form, like = stage.form, (stage.arguments(words_of(0)), *devices.device_rows(0, 0))
    if stage.drawing is None:
        return programs.executable(draw_blocks, form, block, *like)
    clients = form.settings.unflatten([0] * form.settings.num_leaves).selected
    drawn = {
        name: _like(
            block, "bool" if name in MASK_FIELDS else form.precision, *[clients] * _DRAWN[name]
        )
        for name in form.drawn
    }
    return programs.executable(solve_blocks, form, block, *like, drawn)


def _weights(solves: dict[str, Stage]) -> np.ndarray | None:
    own = solves["own"]
    return np.frombuffer(own.weights, own.form.precision) if own.weights else None


def _tally_program(solves: dict[str, Stage], block: int) -> Any:
    form = _tally_form(solves)
    allocation = {
        name: _like(block, field_dtype(name, form.precision)) for name in sums.TALLIED_FIELDS
    }
    weight = _like(block, form.precision) if form.sampler.weighted else None
    like = (
        _weights(solves),
        devices.device_rows(0, 0)[1],
        _empty_lanes(solves, block),
        (dict.fromkeys(solves, allocation), weight),
    )
    return programs.executable(tally_blocks, form, block, *like)


def _empty_lanes(solves: dict[str, Stage], block: int) -> sums.Lanes | None:
    if is_tuned_for_accelerator():
        return None
    form = _tally_form(solves)
    measures = sums.measures_of("baseline" in solves, form.has_weights)
    one = sums.empty_lanes(form.sampler.layout, len(measures), block, form.precision)
    return jax.tree.map(lambda row: np.stack([row] * jax.local_device_count()), one)


def _own_drawing(solves: dict[str, Stage]) -> Stage:
    return typing.cast(Stage, solves["own"].drawing)


def _tally_form(solves: dict[str, Stage]) -> Form:
    form, has_weights = _own_drawing(solves).form, bool(solves["own"].weights)
    return Form(
        tuple(solves), form.precision, False, None, Sampler(form.sampler.name), (), has_weights
    )


def _like(block: int, dtype: str, *clients: int) -> jax.ShapeDtypeStruct:
    shape = (jax.local_device_count(), blocks_per_call(block), *clients, block)
    # JAX would take an argument that a program does not read for one that all devices share.
    sharding = devices.row_sharding() if jax.local_device_count() > 1 else None
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)


def programs_of(solves: dict[str, Stage]) -> dict[Any, Callable[[int], Any]]:
    """Return for each of a point's programs a function that compiles it, the slowest first."""
    stages = [*(solve.drawing for solve in solves.values() if solve.drawing), *solves.values()]
    by_form: dict[Any, Any] = {
        (s.form, not s.drawing): functools.partial(_program, s) for s in stages
    }
    return by_form | {_tally_form(solves): functools.partial(_tally_program, solves)}


def _calls(
    block: int, seed_words: np.ndarray, trials: range, groups: int
) -> Iterator[tuple[Any, Callable[[Stage], Any]]]:
    """For each call, yield its `device_rows` and a function that runs any stage once for them."""
    program = functools.cache(lambda stage: _program(stage, block))

    def result(rows: Any, known: dict[Stage, Any], stage: Stage) -> Any:
        if stage not in known:
            drawn = [result(rows, known, stage.drawing)[0]] if stage.drawing else []
            known[stage] = program(stage)(stage.arguments(seed_words), *rows, *drawn)
        return known[stage]

    step = block * blocks_per_call(block) * jax.local_device_count()
    for first in trials[::step]:
        rows = devices.device_rows(first, min(first + step, trials.stop), groups)
        yield rows, functools.partial(result, rows, {})


def _solved(solves: dict[str, Stage], result: Callable[[Stage], Any]) -> tuple[dict[str, Any], Any]:
    return {name: result(solve) for name, solve in solves.items()}, result(_own_drawing(solves))[1]


def _tallies(
    requests: Sequence[TallyRequest], block: int, seed_words: np.ndarray, trials: range
) -> list[sums.Sums]:
    points = [request.solves for request in requests]
    tally = [_tally_program(solves, block) for solves in points]
    states: list[tuple[Any, Any]] = [(_empty_lanes(solves, block), None) for solves in points]
    groups = _tally_form(points[0]).sampler.layout.groups
    for (_, counts), result in _calls(block, seed_words, trials, groups):
        jax.block_until_ready([so_far for _, so_far in states])  # Or calls would pile up in memory.
        for n, (solves, defining) in enumerate(requests):
            fields, weight = _solved(solves, result)
            fields = sums.within_common(fields, [result(solve)["feasible"] for solve in defining])
            states[n] = tally[n](_weights(solves), counts, states[n][0], (fields, weight))
    return [so_far for _, so_far in states]


def outcomes(
    solves: dict[str, Stage], block: int, seed_words: np.ndarray, trials: range
) -> Iterator[sums.Outcomes]:
    """Yield the outcomes of these trials in their order, as NumPy arrays."""
    calls = _calls(block, seed_words, trials, groups=1)
    for counts, solved in devices.fetch_in_order(
        (rows[1], _solved(solves, result)) for rows, result in calls
    ):
        for device, count in enumerate(counts):
            fields, weight = jax.tree.map(lambda rows: rows[device].ravel()[:count], solved)  # noqa: B023
            yield sums.with_objective(_weights(solves), sums.allocations_of(fields)), weight


def run(
    requests: Sequence[TallyRequest], block: int, seed_words: np.ndarray, start: int, stop: int
) -> list[tuple[sums.Sums, ...]]:
    """Return for each request the sums of each part of these trials."""
    step = block * (1 if is_tuned_for_accelerator() else sums.MAX_BLOCKS) * jax.local_device_count()
    parts = (range(first, min(first + step, stop)) for first in range(start, stop, step))
    by_part = devices.fetch_in_order(_tallies(requests, block, seed_words, part) for part in parts)
    return list(zip(*by_part, strict=True))
