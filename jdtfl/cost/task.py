"""The host's side of a cost grid, which runs the units of its points and comparisons."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jdtfl.cost import batch, kernel, programs, staged_sweep, sums
from jdtfl.cost.comparisons import comparisons_of, defining_points
from jdtfl.cost.kind import COST, check_axes
from jdtfl.cost.measures import Outcomes
from jdtfl.cost.points import PreparedPoint, largest_size, prepare_point
from jdtfl.cost.raw import check_finite, cost_tables
from jdtfl.cost.sharing import SharedWork, batches_that_share
from jdtfl.cost.tally import Tally, has_finite_means, tally_of
from jdtfl.engine import devices, raw
from jdtfl.engine.grid import Grid, Point, place_of
from jdtfl.engine.plan import covering_units
from jdtfl.engine.task import TaskContext, WorkUnit
from jdtfl.numerics.blocks import without_cache_conflicts
from jdtfl.numerics.platforms import is_tuned_for_accelerator
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.streams import words_of
from jdtfl.settings import located
from jdtfl.settings.tracked_settings import read_by_parts
from jdtfl.system.messages import note

_UNITS_TO_INSPECT = 16  # Later units are no larger than these.
_SHORT_SWEEP = 2**22  # This counts the trials of all points, for each structure.

# Points that share cells go to one worker, but no more than it finishes in seconds.
_MAX_POINTS_IN_BATCH = {"closed_form": 16, "dinkelbach": 16, "optimal": 4, "dense": 4, "search": 4}


class _Work(NamedTuple):
    """What an id stands for: one point's tally, or a comparison's tally of each of its points.

    Attributes:
        points: The points to tally.
        defining: The points that must serve a cell too, for it to count.
        comparison: The id of the comparison that this is, or is in.
    """

    points: list[PreparedPoint]
    defining: list[PreparedPoint]
    comparison: str | None = None


class CostTask:
    """The `Task` of a cost grid, which solves random cells at each point."""

    def __init__(self, grid: Grid, points: list[Point], chunk: int | None = None) -> None:
        self.threads = devices.thread_count()
        self._grid, self._chunk = grid, chunk
        prepare = functools.partial(prepare_point, grid, {}, largest=largest_size(points))
        prepared = list(map(prepare, points))
        read = (read_by_parts(each) for point in points for each in point[1:] if each)
        check_axes(grid, grid.read_by_derived.union(*read))
        self.ids = [point.id for point in prepared]
        self._work = {point.id: _Work([point], []) for point in prepared}
        self._comparisons = comparisons_of(points, self.ids)
        self.provenance = {"comparisons": self._comparisons}
        by_id = dict(zip(self.ids, points, strict=True))
        for comparison, members in self._comparisons.items():
            own = {member: self._work[member].points[0] for member in members}
            self._work |= {member: _Work([own[member]], [], comparison) for member in members}
            broad = [member for member in members if own[member].structure.sampler.broad]
            if len(broad) < len(members):  # All must see the same cells.
                own |= {member: prepare(by_id[member], may_be_broad=False) for member in broad}
            defining_ids = defining_points({member: by_id[member].settings for member in members})
            self._work[comparison] = _Work(
                [*own.values()], [own[m] for m in defining_ids], comparison
            )
        every = {p.structure: p for work in self._work.values() for p in work.points}
        self._blocks = {structure: self._fitting_block(p) for structure, p in every.items()}
        # Stages pass their values through memory. That pays if points share some or raw trials are
        # kept. It also pays in a CPU's short sweep, whose stages compile side by side. Histograms
        # are a stage of their own.
        is_shared = len({point.solves["own"].drawing for point in prepared}) < len(self._work)
        is_short = grid.trials * len(prepared) <= _SHORT_SWEEP * len(every)
        keeps_more = grid.raw or bool(grid.distributions)
        self._staged = is_shared or keeps_more or (is_short and not is_tuned_for_accelerator())

    def _fitting_block(self, point: PreparedPoint) -> int:
        """Return a size that is about a power of two, so that other budgets find its programs."""
        units = itertools.islice(
            covering_units([], "", 0, self._grid.trials, COST.unit_sizes), _UNITS_TO_INSPECT
        )
        share = -(-max(unit.trials for unit, _ in units) // jax.local_device_count())
        enough = 1 << max(share - 1, 4095).bit_length()
        itemsize = point.arguments.quantities.itemsize
        size = min(enough, batch.chunk_size(point.clients, point.solver, itemsize))
        return _in_whole_groups(
            self._chunk or (size if is_tuned_for_accelerator() else without_cache_conflicts(size)),
            point,
        )

    def _compared_with(self, work: str) -> list[PreparedPoint]:
        """Return the points of this work's comparison, or else its own."""
        return self._work[self._work[work].comparison or work].points

    def _block_of(self, work: str) -> int:
        """Return the block size. Compared points take the same, so that their trials line up."""
        points = [*self._work[work].points, *self._compared_with(work)]
        return min(self._blocks[point.structure] for point in points)

    def _programs(self, work: str) -> dict[Any, Callable[[], object]]:
        """Return a job that compiles each program that this work needs."""
        points, unit = self._work[work].points, WorkUnit(work, 0, 1)
        if not self._staged:
            compiling = functools.partial(self._retrying_smaller, self._results, [unit])
            return dict.fromkeys((point.structure for point in points), compiling)

        def prepare(program: Any, _: list[WorkUnit]) -> None:
            program(self._block_of(work))

        return {
            key: functools.partial(
                self._retrying_smaller, functools.partial(prepare, program), [unit]
            )
            for point in points
            for key, program in staged_sweep.programs_of(point.solves).items()
        }

    def preparations(self, points: Sequence[str]) -> list[Callable[[], object]]:
        """Return the jobs that compile the programs of these points."""
        structures = {tuple(p.structure for p in self._work[w].points): w for w in points}
        # Single points go last, since each of their jobs compiles one program.
        one_each = [structures[own] for own in sorted(structures, key=len, reverse=True)]
        jobs = {k: v for work in one_each for k, v in self._programs(work).items()}
        return list(jobs.values())[: programs.MAX_KEPT]  # More would be dropped before use.

    def programs(self, point: str) -> set[Any]:
        """Return the keys of the programs that a point needs."""
        return set(self._programs(point))

    def single_kernel(self, point: str) -> tuple[Any, int]:
        """Return an accelerator's program for a point that shares no work, and its block."""
        (own,), block = self._work[point].points, self._block_of(point)
        like = own.arguments, *devices.device_rows(0, 0)
        return programs.executable(kernel.tally_block, own.structure, block, *like), block

    def timing(self, point: str) -> devices.Timing:
        """Time a first unit of a point."""
        unit = WorkUnit(point, 0, min(self._grid.trials, COST.unit_sizes.first))
        timing = devices.time_call(
            lambda: self._retrying_smaller(self._results, [unit]), unit.trials
        )
        return timing._replace(compile_s=timing.compile_s / len(self._programs(point)))

    def batches(
        self, missing: Sequence[Iterator[WorkUnit]], workers: int
    ) -> Iterator[list[WorkUnit]]:
        """Group the missing units, so that those with the same cells are computed together."""
        if not self._staged:
            return ([unit] for unit in itertools.chain(*missing))
        return batches_that_share(missing, workers, self._shared_work)

    def _shared_work(self, work: str) -> SharedWork:
        points, comparison = self._compared_with(work), self._work[work].comparison or work
        solves = points[0].solves
        max_points = min(_MAX_POINTS_IN_BATCH[point.solver] for point in points)
        reference = solves.get("baseline", solves["proposed"])
        return SharedWork(solves["own"].drawing, reference, max_points, comparison)

    def compute(self, units: list[WorkUnit], context: TaskContext) -> list[Any]:
        """Return the tally of each unit, and write any raw trials."""
        groups = collections.defaultdict(list)
        for unit in units:
            precision = self._work[unit.point].points[0].precision
            groups[unit.start, unit.stop, precision, self._block_of(unit.point)].append(unit)
        found: dict[WorkUnit, Any] = {}
        for group in groups.values():
            found.update(zip(group, self._retrying_smaller(self._results, group), strict=True))
        for unit in filter(self._has_raw_trials, units):
            self._retrying_smaller(functools.partial(self._write_raw, context.folder), [unit])
        return [found[unit] for unit in units]

    def _has_raw_trials(self, unit: WorkUnit) -> bool:
        return self._grid.raw and unit.point not in self._comparisons

    def is_intact(self, unit: WorkUnit, result: Any, context: TaskContext) -> bool:
        """Return whether a stored unit has the raw trials that this run asks for."""
        return not self._has_raw_trials(unit) or raw.is_intact(context.folder, unit, unit.trials)

    def _retrying_smaller(self, run: Callable[[list[WorkUnit]], Any], units: list[WorkUnit]) -> Any:
        """Call `run` on units of the same trials, with smaller chunks if memory runs out."""
        points = [point for unit in units for point in self._work[unit.point].points]
        while True:
            size = self._block_of(units[0].point)
            try:
                with precision_scope(points[0].precision):
                    return run(units)
            except Exception as error:
                if size <= _groups_of(points[0]) or not devices.is_out_of_memory(error):
                    raise
                note(f"out of memory with chunks of {size} cells: halving them")
                halved = _in_whole_groups(size // 2, points[0])
                self._blocks |= {point.structure: halved for point in points}

    def _calls(self, unit: WorkUnit, repeats: int) -> Iterator[tuple[int, Any]]:
        """Yield the block size of each call for a unit, with its `device_rows`."""
        block, groups = self._block_of(unit.point), _groups_of(self._work[unit.point].points[0])
        step = block * repeats * jax.local_device_count()
        for start in range(unit.start, unit.stop, step):
            yield block, devices.device_rows(start, min(start + step, unit.stop), groups)

    def _sums(self, units: list[WorkUnit]) -> list[Sequence[sums.Totals]]:
        """Return the totals of each call, for each point of each unit."""
        works = [self._work[unit.point] for unit in units]
        if self._staged:
            requests = [
                staged_sweep.TallyRequest(
                    point.solves, [other.solves["own"] for other in work.defining]
                )
                for work in works
                for point in work.points
            ]
            block, seed_words = self._block_of(units[0].point), words_of(self._grid.seed)
            return list(staged_sweep.run(requests, block, seed_words, *units[0][1:]))
        # A CPU loops over small blocks in one call. An accelerator's host would wait for each.
        tally, repeats = (
            (kernel.tally_block, 1)
            if is_tuned_for_accelerator()
            else (kernel.tally, sums.MAX_BLOCKS)
        )
        return [
            list(
                devices.fetch_in_order(
                    sums.Totals(_run(tally, point, *call)) for call in self._calls(unit, repeats)
                )
            )
            for unit, work in zip(units, works, strict=True)
            for point in work.points
        ]

    def _outcomes(self, unit: WorkUnit, point: PreparedPoint) -> Iterator[Outcomes]:
        block, seed_words = self._block_of(unit.point), words_of(self._grid.seed)
        return staged_sweep.outcomes(point.solves, block, seed_words, range(unit.start, unit.stop))

    def _tally(self, unit: WorkUnit, point: PreparedPoint, calls: Sequence[sums.Totals]) -> Tally:
        # A value that is not finite shows in the means, so the trials need no check of their own.
        if self._grid.metrics and not has_finite_means(calls):
            with located(place_of(point.coordinates)):
                check_finite(unit, self._outcomes(unit, point))
        tally = tally_of(calls, point.measures, point.tail_bounds, unit.start)
        return tally | {"broad": True} if point.structure.sampler.broad else tally

    def _results(self, units: list[WorkUnit]) -> list[Any]:
        """Return a tally for a point's unit, and the tallies by point for a comparison's."""
        calls, results = iter(self._sums(units)), []
        for unit in units:
            tallies = [
                self._tally(unit, point, next(calls)) for point in self._work[unit.point].points
            ]
            members = self._comparisons.get(unit.point)
            results.append(dict(zip(members, tallies, strict=True)) if members else tallies[0])
        return results

    def _write_raw(self, folder: Path, units: list[WorkUnit]) -> None:
        (unit,) = units
        (point,) = self._work[unit.point].points
        raw.write(folder, unit, cost_tables(unit, self._outcomes(unit, point)))


def _groups_of(point: PreparedPoint) -> int:
    return point.structure.sampler.layout.groups


def _in_whole_groups(cells: int, point: PreparedPoint) -> int:
    return cells + -cells % _groups_of(point)


def _run(
    function: Callable[..., Any], point: PreparedPoint, block: int, rows: Sequence[np.ndarray]
) -> Any:
    given = point.arguments, *rows
    return programs.executable(function, point.structure, block, *given)(*given)
