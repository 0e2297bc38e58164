"""The host's side of a cost grid: name each point's work, then run units in chunks."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.cost import chunks, kernel, programs, stages, sums
from jdtfl.cost.chunks import Blocks
from jdtfl.cost.extremes import Leap, leaps_of
from jdtfl.cost.kind import COST, check_axes
from jdtfl.cost.raw import cost_tables
from jdtfl.cost.sampling import sampler_of
from jdtfl.cost.sharing import Kinship, sharing_batches
from jdtfl.cost.tally import Tally, tally_of
from jdtfl.cost.tilt import note_if_untilted
from jdtfl.engine import devices, raw
from jdtfl.engine.grid import Grid, Point
from jdtfl.engine.identity import code_digest, work_id
from jdtfl.engine.plan import cover
from jdtfl.engine.task import Site, Unit
from jdtfl.game.cell import draws_coupling
from jdtfl.game.schemes import check_cost_settings, solver_in_use
from jdtfl.numerics.blocks import staggered
from jdtfl.numerics.platforms import accelerated
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.streams import words_of
from jdtfl.settings.notes import note
from jdtfl.settings.plain import has_plugins
from jdtfl.settings.watched import read_by_parts

_TELLING_UNITS = 64
# Solving this many padding clients takes a fair part of one compilation's time.
_PADDING_WORTH_A_COMPILATION = {"closed_form": 1e7, "dinkelbach": 5e6, "optimal": 3e5, "dense": 0}

# Points that share cells go to one worker, but no more than it finishes in seconds.
_MOST_TOGETHER = {"closed_form": 16, "dinkelbach": 16, "optimal": 4, "dense": 4}


class _Job(NamedTuple):
    structure: kernel.Structure
    arguments: kernel.Arguments
    solver: str  # the slowest
    precision: str
    plays: dict[str, stages.Stage]  # on a CPU
    leaps: dict[str, Leap]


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
        self.ids = list(map(self._add, points, _padded_sizes(points)))
        check_axes(grid, set().union(*(read_by_parts(s) for p in points for s in p[1:] if s)))
        # Stages pass their values through memory, which pays only if points share some.
        drawings = {job.plays["own"].drawing for job in self._jobs.values() if job.plays}
        self._staged = 0 < len(drawings) < len(self._jobs)

    def _add(self, point: Point, largest: int | None) -> str:
        """Check a point and return its id. A short sweep over N shares a larger kernel."""
        grid, settings, baseline = self._grid, point.settings, point.baseline
        involved = [settings, baseline] if baseline else [settings]
        for each in involved:
            check_cost_settings(each)
        if settings.solver != "optimal":
            check_cost_settings(settings.replace(scheme="proposed"))  # every scheme's partner
        plugged = has_plugins(*involved)
        solvers = (solver_in_use(each, draws_coupling(each)) for each in involved)
        solver = min(solvers, key=_PADDING_WORTH_A_COMPILATION.__getitem__)
        padding = grid.trials * ((largest or 0) - settings.selected)
        padded_to = (
            largest if padding <= _PADDING_WORTH_A_COMPILATION[solver] and not plugged else None
        )
        structure, quantities = kernel.structure_of(settings, baseline, padded_to)
        selected = np.array([involved[0].selected, involved[-1].selected], np.int32)
        sampler, table = sampler_of(grid.sampling, settings, vars(involved[-1]), grid.channels)
        structure = structure._replace(sampler=sampler)
        arguments = kernel.Arguments(words_of(grid.seed), quantities, selected, table)
        with precision_scope(settings.precision):
            if plugged and structure not in self._codes:
                trial = functools.partial(kernel.play_trial, structure)
                self._codes[structure] = code_digest(
                    trial, devices.unplaced(arguments), words_of(0), np.int32(0)
                )
                if sampler.weighted:
                    note_if_untilted(settings)
        structure = structure._replace(code=self._codes.get(structure))
        if structure not in self._blocks:
            clients = padded_to or int(selected.max())
            fitting = chunks.fitting_chunk(clients, solver, quantities.itemsize)
            blocks = self._blocks_within(fitting, structure.padded)
            self._blocks[structure] = blocks.in_multiples(sampler.layout.groups)
        plays = (
            {}
            if accelerated()
            else stages.plays_of(point, padded_to, structure, table, grid.channels)
        )
        drawn_by = {} if grid.sampling == "random" else {"sampling": grid.sampling}
        drawn_by |= {"channels": grid.channels.identity} if grid.channels else {}
        point_id = work_id("cost", grid.seed, settings, baseline, code=structure.code, **drawn_by)
        leaps = leaps_of(settings, baseline, grid.channels)
        self._jobs[point_id] = _Job(structure, arguments, solver, settings.precision, plays, leaps)
        return point_id

    def _blocks_within(self, fitting: int, padded: bool) -> Blocks:
        trials, sharing = self._grid.trials, jax.local_device_count()
        if self._chunk or not accelerated():
            enough = 1 << max(trials // sharing - 1, 4095).bit_length()
            size = self._chunk or staggered(min(fitting, enough))
            return Blocks(size, size)
        # Later units are as large as these, and fill their blocks.
        units = itertools.islice(cover([], "", 0, trials, COST.cuts), _TELLING_UNITS)
        shares = [-(-unit.trials // sharing) for unit, _ in units]
        allowed = chunks.MOST_PADDED / (chunks.MOST_PADDED_CLIENTS if padded else 1)
        return chunks.thrifty_blocks(shares, fitting, allowed, may_stop=bool(self._grid.stop))

    def _programs(self, point: str) -> dict[Any, Callable[[], object]]:
        """What a point's tallies need, and how to compile each."""
        job, unit = self._jobs[point], Unit(point, 0, 1)
        if not self._staged:
            return {job.structure: lambda: self._shrinking(self._tallies, [unit])}

        def prepare(program: Any, _: list[Unit]) -> None:
            program(self._blocks[job.structure].large)

        return {
            key: functools.partial(self._shrinking, functools.partial(prepare, program), [unit])
            for key, program in stages.programs_of(job.plays).items()
        }

    def preparations(self, points: Sequence[str]) -> list[Callable[[], object]]:
        one_each = {self._jobs[point].structure: point for point in points}.values()
        jobs = {k: v for point in one_each for k, v in self._programs(point).items()}
        return list(jobs.values())[: programs.MOST_KEPT]  # others would be dropped before use

    def programs(self, point: str) -> set[Any]:
        raw_trials = [(kernel.raw_trials, self._jobs[point].structure)] * self._grid.raw
        return {*self._programs(point), *raw_trials}

    def pace(self, point: str) -> devices.Pace:
        unit = Unit(point, 0, min(self._grid.trials, COST.cuts.first))
        pace = devices.pace_of(lambda: self._shrinking(self._tallies, [unit]), unit.trials)
        return pace._replace(compile_s=pace.compile_s / len(self._programs(point)))

    def batches(self, missing: Sequence[Iterator[Unit]], workers: int) -> Iterator[list[Unit]]:
        if not self._staged:
            return ([unit] for unit in itertools.chain(*missing))
        return sharing_batches(missing, workers, self._kinship)

    def _kinship(self, point: str) -> Kinship:
        job = self._jobs[point]
        partner = job.plays.get("baseline", job.plays["proposed"])
        return Kinship(job.plays["own"].drawing, partner, _MOST_TOGETHER[job.solver])

    def compute(self, units: list[Unit], site: Site) -> list[Tally]:
        alike = collections.defaultdict(list)
        for unit in units:
            job = self._jobs[unit.point]
            alike[unit.start, unit.stop, job.precision, self._blocks[job.structure]].append(unit)
        found: dict[Unit, Tally] = {}
        for group in alike.values():
            found.update(zip(group, self._shrinking(self._tallies, group), strict=True))
        for unit in units if self._grid.raw else ():
            self._shrinking(functools.partial(self._write_raw, site.folder), [unit])
        return [found[unit] for unit in units]

    def intact(self, unit: Unit, result: Tally, site: Site) -> bool:
        return not self._grid.raw or raw.is_intact(site.folder, unit, unit.trials)

    def _shrinking(self, run: Callable[[list[Unit]], Any], units: list[Unit]) -> Any:
        """`run` for units that differ only in their points, in smaller chunks if it must."""
        jobs = [self._jobs[unit.point] for unit in units]
        while True:
            blocks = {job.structure: self._blocks[job.structure] for job in jobs}
            try:
                with precision_scope(jobs[0].precision):
                    return run(units)
            except Exception as error:
                sharing = jax.local_device_count()
                size = max(each.size_for(units[0].trials, sharing) for each in blocks.values())
                groups = jobs[0].structure.sampler.layout.groups
                if size <= groups or not devices.is_out_of_memory(error):
                    raise
                note(f"out of memory with chunks of {size} cells: halving them")
                self._blocks |= {s: b.halved(size).in_multiples(groups) for s, b in blocks.items()}

    def _calls(
        self, unit: Unit, function: Callable[..., Any], repeats: int = 1
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """The outputs of `function` for a unit, with the trials on each device, call by call."""
        job, sharing = self._jobs[unit.point], jax.local_device_count()
        blocks, groups = self._blocks[job.structure], job.structure.sampler.layout.groups

        def sent() -> Iterator[tuple[Any, np.ndarray]]:
            start = unit.start
            while start < unit.stop:
                block = blocks.size_for(unit.stop - start, sharing)
                stop = min(start + block * repeats * sharing, unit.stop)
                given = job.arguments, *devices.device_rows(start, stop, groups)
                yield programs.executable(function, job.structure, block, *given)(*given), given[2]
                start = stop

        return devices.fetched(sent())

    def _tallies(self, units: list[Unit]) -> list[Tally]:
        jobs = [self._jobs[unit.point] for unit in units]
        if self._staged:
            block, seed_words = self._blocks[jobs[0].structure].large, words_of(self._grid.seed)
            outputs = stages.run([job.plays for job in jobs], block, seed_words, *units[0][1:])
        else:
            # A CPU loops over small blocks in one call. An accelerator's host would wait for each.
            way = (kernel.tally_block, 1) if accelerated() else (kernel.tally, sums.MOST_BLOCKS)
            outputs = [tuple(out for out, _ in self._calls(unit, *way)) for unit in units]
        return [
            tally_of(own, job.structure.measures, job.leaps, units[0].start)
            for job, own in zip(jobs, outputs, strict=True)
        ]

    def _write_raw(self, folder: Path, units: list[Unit]) -> None:
        (unit,) = units
        batches = (
            {name: rows[device, :count] for name, rows in output.items()}
            for output, trials in self._calls(unit, kernel.raw_trials)
            for device, count in enumerate(trials)
        )
        raw.write(folder, unit, cost_tables(unit, batches))
