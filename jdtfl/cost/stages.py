"""The cost sweep as programs that draw, play and tally apart.

Points that have the same cells or the same partner then share that work, and all points share the
programs for it. The arithmetic is that of `kernel.tally` on a CPU, and of `kernel.tally_block` on
an accelerator.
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

# A call takes so many trials that its own cost vanishes, and so few that they stay in the cache.
_MOST_BLOCKS, _MOST_TRIALS = 16, 70_000  # with room for 16 staggered blocks of 4,096
_DRAWN = dict.fromkeys(PER_CLIENT_FIELDS, 1) | {"coupling": 2}  # with their axes of clients
_NO_TWIN = {"scheme": "proposed", "twin_max_ratio": 0.0, "twin_size_error": 0.0}


class Form(NamedTuple):
    """All that a stage is compiled for, beside its block."""

    settings: Any  # their tree structure; for a tally, the plays' names
    precision: str
    padded: bool
    code: str | None  # the digest of what plug-ins compute
    sampler: Sampler = Sampler()  # a play is the same for all
    drawn: tuple[str, ...] = ()  # the fields that a play gets
    has_weights: bool = False  # of a tally


class Stage(NamedTuple):
    """A drawing or a play. Equal stages give equal results."""

    form: Form
    quantities: bytes
    selected: int
    drawing: "Stage | None" = None  # of the cells that are played
    table: bytes | Channels = b""  # for the sampler
    weights: bytes = b""  # of energy and latency, unless they are the defaults

    def arguments(self, seed_words: np.ndarray) -> kernel.Arguments:
        precision = self.form.precision
        table: Any = None
        if isinstance(self.table, Channels):
            table = on_devices(self.table, precision)
        elif self.table:
            table = np.frombuffer(self.table, precision)
        quantities = np.frombuffer(self.quantities, precision)
        return kernel.Arguments(seed_words, quantities, np.int32(self.selected), table)


class Request(NamedTuple):
    """A tally to make."""

    plays: dict[str, Stage]
    deciding: list[Stage]  # the plays that must serve a cell too, for it to count


def _drawn(settings: Settings, sampler: Sampler) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The fields of a drawn cell, and the settings of the game that they depend on."""
    read = ["model_bits"] * ("model_bits_spread" in settings.nonzero)
    fields = {"gain", "samples", *read, *["coupling"] * draws_coupling(settings)}
    if recording := sampler.recording:
        unread = ["distance_m", *["subchannel"] * (settings.subchannels == 1)]
        fields |= {*recording.columns, *["active"] * recording.ragged} - {*unread}
        read += ["subchannels"] * ("subchannel" in fields)
        read += CLIENT_SETTINGS if set(recording.columns) & set(CLIENT_SETTINGS) else ()
    return tuple(name for name in _DRAWN if name in fields), tuple(read)


def plays_of(
    point: Point,
    padded_to: int | None,
    structure: kernel.Structure,
    table: Any,
    channels: Channels | None = None,
) -> dict[str, Stage]:
    """The plays that `kernel.play_trial` makes of a point, by the same names."""
    code = structure.code

    def stage(settings: Settings, unread: tuple[str, ...], *rest: Any) -> Stage:
        needed = kernel.with_values(settings, {name: DEFAULTS[name] for name in unread})
        # A user's part may read any setting.
        needed, own_code = (settings, code) if code and has_plugins(needed) else (needed, None)
        leaves, tree = jax.tree.flatten(needed)
        form = Form(tree, settings.precision, bool(padded_to), own_code)
        return Stage(form, np.array(leaves, settings.precision).tobytes(), *rest)

    def plays(given: Settings, *schemes: str) -> list[Stage]:
        settings = kernel.bare(given, padded_to)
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
        is_alike = "twin_max_ratio" not in drawn
        played = (
            s.replace(**_NO_TWIN) if s.scheme == "no_twin" and is_alike else s
            for s in (settings, *others)
        )
        found = [stage(each, DRAW_SETTINGS, given.selected, drawing) for each in played]
        if sums.has_weights(given):
            weights = np.array([given.energy_weight, given.latency_weight], given.precision)
            found = [each._replace(weights=weights.tobytes()) for each in found]
        return [s._replace(form=s.form._replace(drawn=drawn)) for s in found]

    own = plays(point.settings, "proposed")
    found = {"own": own[0], "proposed": own[-1]}
    return found | ({"baseline": plays(point.baseline)[0]} if point.baseline else {})


def blocks_per_call(block: int) -> int:
    if (
        is_tuned_for_accelerator()
    ):  # its block is large, and its host would wait for each trip of a loop
        return 1
    return min(power_of_two_within(_MOST_TRIALS // block), _MOST_BLOCKS)


def _for_trials(
    function: Callable[..., Any],
    form: Form,
    block: int,
    arguments: kernel.Arguments,
    first_words: Array,
    trials: Array,
    *blocks: Any,
) -> Any:
    """`function(trial, settings, selected, *its part of blocks)` for the first `trials`."""
    settings = form.settings.unflatten(list(arguments.quantities))

    def trial(offset: Array, *own: Any) -> Any:
        at = Trial.at(arguments.seed_words, first_words, offset)
        return function(at, settings, arguments.selected if form.padded else None, *own)

    def of_block(number: Array, *parts: Any) -> Any:
        return jax.vmap(trial, -1, -1)(number * block + jnp.arange(block, dtype=jnp.int32), *parts)

    return map_first_blocks(
        of_block, (trials + block - 1) // block, blocks_per_call(block), *blocks
    )


def _play(trial: Trial, settings: Settings, selected: Array | None, drawn: Any) -> dict[str, Array]:
    cell = CellArrays(**drawn, key=subkey(trial.key, Purpose.SCHEME))
    outcome = kernel.play_cell(kernel.padded(cell, selected), settings, selected is not None)
    return {name: getattr(outcome, name) for name in sums.TALLIED}


def draw_blocks(form: Form, block: int, arguments: kernel.Arguments, *rows: Array) -> Any:
    """The cells' fields by name, and their weights."""

    def draw(trial: Trial, settings: Settings, selected: Array | None) -> Any:
        cell, weight = kernel.ordered_cell(form.sampler, trial, settings, selected, arguments.table)
        # A play pads its cell by itself.
        fields = {
            name: getattr(cell, name)
            for name in _DRAWN
            if selected is None or name not in MASK_FIELDS
        }
        return {name: value for name, value in fields.items() if value is not None}, weight

    return _for_trials(draw, form, block, arguments, *rows)


def play_blocks(*arguments: Any) -> dict[str, Array]:
    return _for_trials(_play, *arguments)


def tally_blocks(
    form: Form, block: int, weights: Any, trials: Array, lanes: sums.Lanes | None, blocks: Any
) -> tuple[sums.Lanes | None, sums.Sums]:
    """Return the running moments of the `lanes` if there are any, and the sums so far."""

    def played(number: Any) -> sums.Played:
        own, weight = jax.tree.map(lambda array: array[number], blocks)
        return sums.judged_by(weights, sums.outcomes_of(own)), weight

    if lanes is None:
        wanted = jnp.arange(block, dtype=jnp.int32) < trials
        return None, sums.sums_of_block(form.sampler.layout, played(0), wanted)
    return sums.add_blocks(form.sampler.layout, lanes, trials, played)


def _program(stage: Stage, block: int) -> Any:
    """It is compiled from shapes alone, and so needs no earlier stage to have run."""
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
    return programs.executable(play_blocks, form, block, *like, drawn)


def _weights(plays: dict[str, Stage]) -> np.ndarray | None:
    own = plays["own"]
    return np.frombuffer(own.weights, own.form.precision) if own.weights else None


def _tally_program(plays: dict[str, Stage], block: int) -> Any:
    form = _tally_form(plays)
    outcome = {name: _like(block, field_dtype(name, form.precision)) for name in sums.TALLIED}
    weight = _like(block, form.precision) if form.sampler.weighted else None
    like = (
        _weights(plays),
        devices.device_rows(0, 0)[1],
        _empty_lanes(plays, block),
        (dict.fromkeys(plays, outcome), weight),
    )
    return programs.executable(tally_blocks, form, block, *like)


def _empty_lanes(plays: dict[str, Stage], block: int) -> sums.Lanes | None:
    if is_tuned_for_accelerator():
        return None
    form = _tally_form(plays)
    measures = sums.measures_of("baseline" in plays, form.has_weights)
    one = sums.empty_lanes(form.sampler.layout, len(measures), block, form.precision)
    return jax.tree.map(lambda row: np.stack([row] * jax.local_device_count()), one)


def _own_drawing(plays: dict[str, Stage]) -> Stage:
    return typing.cast(Stage, plays["own"].drawing)


def _tally_form(plays: dict[str, Stage]) -> Form:
    form, has_weights = _own_drawing(plays).form, bool(plays["own"].weights)
    return Form(
        tuple(plays), form.precision, False, None, Sampler(form.sampler.name), (), has_weights
    )


def _like(block: int, dtype: str, *clients: int) -> jax.ShapeDtypeStruct:
    shape = (jax.local_device_count(), blocks_per_call(block), *clients, block)
    # JAX would take an argument that a program does not read for one that all devices share.
    sharding = devices.by_rows() if jax.local_device_count() > 1 else None
    return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)


def programs_of(plays: dict[str, Stage]) -> dict[Any, Callable[[int], Any]]:
    """The programs that a point needs, the slowest to compile first. Each takes the block."""
    stages = [*(play.drawing for play in plays.values() if play.drawing), *plays.values()]
    found: dict[Any, Any] = {
        (s.form, not s.drawing): functools.partial(_program, s) for s in stages
    }
    return found | {_tally_form(plays): functools.partial(_tally_program, plays)}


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


def _played(plays: dict[str, Stage], result: Callable[[Stage], Any]) -> tuple[dict[str, Any], Any]:
    return {name: result(play) for name, play in plays.items()}, result(_own_drawing(plays))[1]


def _tallies(
    requests: Sequence[Request], block: int, seed_words: np.ndarray, trials: range
) -> list[sums.Sums]:
    points = [request.plays for request in requests]
    tally = [_tally_program(plays, block) for plays in points]
    states: list[tuple[Any, Any]] = [(_empty_lanes(plays, block), None) for plays in points]
    groups = _tally_form(points[0]).sampler.layout.groups
    for (_, counts), result in _calls(block, seed_words, trials, groups):
        jax.block_until_ready([so_far for _, so_far in states])  # or calls would pile up in memory
        for n, (plays, deciding) in enumerate(requests):
            fields, weight = _played(plays, result)
            fields = sums.within_common(fields, [result(play)["feasible"] for play in deciding])
            states[n] = tally[n](_weights(plays), counts, states[n][0], (fields, weight))
    return [so_far for _, so_far in states]


def outcomes(
    plays: dict[str, Stage], block: int, seed_words: np.ndarray, trials: range
) -> Iterator[sums.Played]:
    """Yield the outcomes of these trials in their order, as NumPy arrays."""
    calls = _calls(block, seed_words, trials, groups=1)
    for counts, played in devices.fetched(
        (rows[1], _played(plays, result)) for rows, result in calls
    ):
        for device, count in enumerate(counts):
            fields, weight = jax.tree.map(lambda rows: rows[device].ravel()[:count], played)  # noqa: B023
            yield sums.judged_by(_weights(plays), sums.outcomes_of(fields)), weight


def run(
    requests: Sequence[Request], block: int, seed_words: np.ndarray, start: int, stop: int
) -> list[tuple[sums.Sums, ...]]:
    """Return for each request the sums of each part of these trials."""
    step = (
        block * (1 if is_tuned_for_accelerator() else sums.MOST_BLOCKS) * jax.local_device_count()
    )
    parts = (range(first, min(first + step, stop)) for first in range(start, stop, step))
    found = devices.fetched(_tallies(requests, block, seed_words, part) for part in parts)
    return list(zip(*found, strict=True))
