"""The host's side of a cost grid: compile once for each structure, then run units in chunks."""

import collections
import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.cost import chunks, kernel
from jdtfl.cost.chunks import Blocks
from jdtfl.cost.kind import COST
from jdtfl.cost.raw import cost_tables
from jdtfl.cost.summary import Tally, merge
from jdtfl.engine import devices, raw
from jdtfl.engine.grid import Grid, Point
from jdtfl.engine.identity import code_digest, work_id
from jdtfl.engine.plan import cover
from jdtfl.engine.stats import Moments
from jdtfl.engine.task import Site, Unit
from jdtfl.game.result import Status
from jdtfl.game.schemes import check_cost_settings, solver_in_use
from jdtfl.numerics.paths import path_here
from jdtfl.numerics.platforms import accelerated, tuned_jit
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.streams import words_of
from jdtfl.settings.notes import note
from jdtfl.settings.plain import has_plugins

# A lane's running mean is float32, so the host takes over after this many values.
_MOST_BLOCKS_PER_CALL = 2048
_TELLING_UNITS = 64
# Solving this many padding clients takes a fair part of one compilation's time.
_PADDING_WORTH_A_COMPILATION = {"closed_form": 1e7, "dinkelbach": 5e6, "optimal": 3e5, "dense": 0}

_executables: dict[Any, Any] = {}
_compiling: dict[Any, threading.Lock] = collections.defaultdict(threading.Lock)


class _Job(NamedTuple):
    structure: kernel.Structure
    arguments: kernel.Arguments
    precision: str
    code: str | None  # the digest of what plug-ins compute


def _executable(function: Callable[..., Any], job: _Job, block: int) -> Any:
    key = (function, job.structure, job.code, block, path_here())
    with _compiling[key]:
        if key not in _executables:
            sharded = devices.on_every_device(functools.partial(function, job.structure, block))
            rows = devices.device_rows(0, 0)
            _executables[key] = tuned_jit(sharded).lower(job.arguments, *rows).compile()
    return _executables[key]


def _tally_of(measures: list[str], counts: np.ndarray, moments: np.ndarray) -> Tally:
    names = [*(status.name.lower() for status in Status), "fell_back"]
    samples = map(Moments, counts[len(names) :].tolist(), *moments.tolist())
    return {
        "counts": dict(zip(names, counts.tolist(), strict=False)),
        "moments": dict(zip(measures, samples, strict=True)),
    }


def _padded_sizes(points: list[Point]) -> list[int | None]:
    """The N of the kernel that each point could share with others."""
    sizes = [{s.selected for s in (p.settings, p.baseline) if s} for p in points]
    if not accelerated():
        every = set().union(*sizes)
        return [max(every) if len(every) > 1 else None] * len(points)
    shared = chunks.shared_sizes(max(own) for own in sizes if len(own) == 1)
    return [shared.get(max(own)) if len(own) == 1 else None for own in sizes]


class CostTask:
    """Random cells at each point of a grid."""

    def __init__(self, grid: Grid, points: list[Point], chunk: int | None = None) -> None:
        self.threads = devices.threads()
        self.provenance: dict[str, Any] = {}
        self._grid, self._chunk = grid, chunk
        self._jobs: dict[str, _Job] = {}
        self._blocks: dict[kernel.Structure, Blocks] = {}
        self._codes: dict[kernel.Structure, str | None] = {}
        # A CPU loops over small blocks in one call. An accelerator's host would wait for each.
        self._kernel = kernel.tally_block if accelerated() else kernel.tally
        self.ids = list(map(self._add, points, _padded_sizes(points)))

    def _add(self, point: Point, largest: int | None) -> str:
        """Check a point and return its id. A short sweep over N shares a larger kernel."""
        grid, settings, baseline = self._grid, point.settings, point.baseline
        involved = [settings, baseline] if baseline else [settings]
        for each in involved:
            check_cost_settings(each)
        if settings.solver != "optimal":
            check_cost_settings(settings.replace(scheme="proposed"))  # every scheme's partner
        plugged = has_plugins(*involved)
        solver = min(map(solver_in_use, involved), key=_PADDING_WORTH_A_COMPILATION.__getitem__)
        padding = grid.trials * ((largest or 0) - settings.selected)
        padded_to = (
            largest if padding <= _PADDING_WORTH_A_COMPILATION[solver] and not plugged else None
        )
        structure, quantities = kernel.structure_of(settings, baseline, padded_to)
        selected = np.array([involved[0].selected, involved[-1].selected], np.int32)
        arguments = kernel.Arguments(words_of(grid.seed), quantities, selected)
        if structure not in self._blocks:
            clients = padded_to or int(selected.max())
            fitting = chunks.fitting_chunk(clients, solver, quantities.itemsize)
            self._blocks[structure] = self._blocks_within(fitting, structure.padded)
            with precision_scope(settings.precision):
                trial = functools.partial(kernel.play_trial, structure)
                self._codes[structure] = (
                    code_digest(trial, arguments, words_of(0), np.int32(0)) if plugged else None
                )
        code = self._codes[structure]
        point_id = work_id("cost", grid.seed, settings, baseline, code=code)
        self._jobs[point_id] = _Job(structure, arguments, settings.precision, code)
        return point_id

    def _blocks_within(self, fitting: int, padded: bool) -> Blocks:
        trials, sharing = self._grid.trials, jax.local_device_count()
        if self._chunk or not accelerated():
            size = self._chunk or min(fitting, 1 << max(trials // sharing - 1, 4095).bit_length())
            return Blocks(size, size)
        # Later units are as large as these, and fill their blocks.
        units = itertools.islice(cover([], "", 0, trials, COST.cuts), _TELLING_UNITS)
        shares = [-(-unit.trials // sharing) for unit, _ in units]
        allowed = chunks.MOST_PADDED / (chunks.MOST_PADDED_CLIENTS if padded else 1)
        return chunks.thrifty_blocks(shares, fitting, allowed, may_stop=bool(self._grid.stop))

    def preparations(self, points: Sequence[str]) -> list[Callable[[], object]]:
        one_each = {self._jobs[point].structure: point for point in points}.values()
        return [
            functools.partial(self._shrinking, self._tally, Unit(point, 0, 1)) for point in one_each
        ]

    def programs(self, point: str) -> set[Any]:
        functions = [self._kernel, *[kernel.raw_trials] * self._grid.raw]
        return {(function, self._jobs[point].structure) for function in functions}

    def pace(self, point: str) -> devices.Pace:
        unit = Unit(point, 0, min(self._grid.trials, COST.cuts.first))
        return devices.pace_of(lambda: self._shrinking(self._tally, unit), unit.trials)

    def batches(self, units: Iterator[Unit], workers: int) -> Iterator[list[Unit]]:
        return ([unit] for unit in units)

    def compute(self, units: list[Unit], site: Site) -> list[Tally]:
        tallies = [self._shrinking(self._tally, unit) for unit in units]
        for unit in units if self._grid.raw else ():
            self._shrinking(functools.partial(self._write_raw, site.folder), unit)
        return tallies

    def intact(self, unit: Unit, result: Tally, site: Site) -> bool:
        return not self._grid.raw or raw.is_intact(site.folder, unit, unit.trials)

    def _shrinking(self, run: Callable[[Unit, _Job, Blocks], Any], unit: Unit) -> Any:
        job = self._jobs[unit.point]
        while True:
            blocks = self._blocks[job.structure]
            try:
                with precision_scope(job.precision):
                    return run(unit, job, blocks)
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                size = blocks.size_for(unit.trials, jax.local_device_count())
                if size == 1 or not devices.is_out_of_memory(error):
                    raise
                note(f"out of memory with chunks of {size} cells: halving them")
                self._blocks[job.structure] = blocks.below(size)

    def _calls(
        self, function: Callable[..., Any], unit: Unit, job: _Job, blocks: Blocks
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """The outputs of `function` for a unit, with the trials on each device, call by call."""
        sharing = jax.local_device_count()
        repeats = _MOST_BLOCKS_PER_CALL if function is kernel.tally else 1

        def sent() -> Iterator[tuple[Any, np.ndarray]]:
            start = unit.start
            while start < unit.stop:
                block = blocks.size_for(unit.stop - start, sharing)
                stop = min(start + block * repeats * sharing, unit.stop)
                first_words, trials = devices.device_rows(start, stop)
                yield _executable(function, job, block)(job.arguments, first_words, trials), trials
                start = stop

        return devices.fetched(sent())

    def _tally(self, unit: Unit, job: _Job, blocks: Blocks) -> Tally:
        return merge(
            [
                _tally_of(job.structure.measures, counts, moments)
                for output, _ in self._calls(self._kernel, unit, job, blocks)
                for counts, moments in zip(output["counts"], output["moments"], strict=True)
            ]
        )

    def _write_raw(self, folder: Path, unit: Unit, job: _Job, blocks: Blocks) -> None:
        batches = (
            {name: rows[device, :count] for name, rows in output.items()}
            for output, trials in self._calls(kernel.raw_trials, unit, job, blocks)
            for device, count in enumerate(trials)
        )
        raw.write(folder, unit, cost_tables(unit, batches))
