"""A cost grid's points as the device gets them, and the ids of their work."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jdtfl.cost import kernel, stages
from jdtfl.cost.code_digests import digest_of_code
from jdtfl.cost.measures import as_proposed, measures_at
from jdtfl.cost.sampling import sampler_of
from jdtfl.cost.tail_bounds import TailBound, tail_bounds_of
from jdtfl.engine.grid import Grid, Point
from jdtfl.engine.identity import work_id
from jdtfl.game.drawing import draws_coupling
from jdtfl.game.heterogeneity import differing_settings
from jdtfl.game.schemes import check_solver_supports, searches, solver_for_sizing
from jdtfl.game.uplinks.air import check_analogue
from jdtfl.numerics.platforms import is_tuned_for_accelerator
from jdtfl.numerics.precision import check_precision
from jdtfl.numerics.streams import words_of
from jdtfl.releases.faults import cost_faults
from jdtfl.settings.groups import CLIENT_SETTINGS, DRAW_SETTINGS
from jdtfl.settings.per_client import client_values_in, with_checked_shapes
from jdtfl.settings.tracked_settings import has_plugins
from jdtfl.settings.values import access_of

# Solving this many padding clients takes a fair part of one compilation's time. A search is never
# padded, since N decides whether it is exhaustive.
_PADDING_WORTH_A_COMPILATION = {
    "closed_form": 1e7,
    "dinkelbach": 5e6,
    "optimal": 3e5,
    "dense": 0,
    "search": -1,
}
_ACCELERATORS_SPEED_UP = 20


class PreparedPoint(NamedTuple):
    """A checked point of a cost grid.

    Attributes:
        id: The id of its work.
        structure: What its kernel is compiled for.
        arguments: What its kernel is called with.
        solver: Its slowest solver, as `solver_for_sizing` names it.
        clients: The N of its kernel, with any padding.
        precision: Its floating-point type.
        solves: The stages that solve it as "own", "proposed" and "baseline".
        measures: The names of its measures.
        tail_bounds: The tail bound of each measure.
        coordinates: Its value on each axis, for messages.
    """

    id: str
    structure: kernel.Structure
    arguments: kernel.Arguments
    solver: str
    clients: int
    precision: str
    solves: dict[str, stages.Stage]
    measures: list[str]
    tail_bounds: dict[str, TailBound | None]
    coordinates: dict[str, Any]


def largest_size(points: list[Point]) -> int | None:
    """Return the N of a kernel that points of several sizes could share."""
    sizes = {s.selected for point in points for s in (point.settings, point.baseline) if s}
    return max(sizes) if len(sizes) > 1 else None


def _is_worth_padding(trials: int, clients: int, largest: int, solver: str) -> bool:
    """Return whether padding to the `largest` N takes less time than another compilation.

    On an accelerator all clients of a padded cell count, since its loops are not unrolled.
    """
    extra_clients = (
        largest / _ACCELERATORS_SPEED_UP if is_tuned_for_accelerator() else largest - clients
    )
    return trials * extra_clients <= _PADDING_WORTH_A_COMPILATION[solver]


def prepare_point(
    grid: Grid,
    code_digests: dict[Any, str],
    point: Point,
    largest: int | None,
    may_be_broad: bool = True,
) -> PreparedPoint:
    """Check a point and name its work.

    Args:
        grid: The grid that it is from.
        code_digests: The digests of the users' parts that have been traced so far, which this adds
            to.
        point: The point.
        largest: The N of a larger kernel, which a short sweep over N shares.
        may_be_broad: Whether rare sampling may choose its broad proposal.
    """
    settings, baseline = point.settings, point.baseline
    check_precision(settings.precision)
    involved = [settings, baseline] if baseline else [settings]
    for each in involved:
        check_solver_supports(each, each.selected)
        if access_of(each) == "over_the_air":
            check_analogue(
                each, draws_coupling(each), sized=bool(differing_settings(each, ["model_bits"]))
            )
        if client_values_in(each):
            with_checked_shapes(each, each.selected, (*CLIENT_SETTINGS, *DRAW_SETTINGS))
    check_solver_supports(as_proposed(settings), settings.selected)  # Every trial solves it.
    has_user_parts = has_plugins(*involved)
    solvers = [solver_for_sizing(each, draws_coupling(each)) for each in involved]
    solvers += ["search"] * searches(as_proposed(settings))
    solver = min(solvers, key=_PADDING_WORTH_A_COMPILATION.__getitem__)
    is_padded = largest and _is_worth_padding(grid.trials, settings.selected, largest, solver)
    # A user's code, a list of the clients' values, a histogram's ranks and whether packet errors
    # are exact or drawn all depend on the true N.
    needs_own_size = (
        has_user_parts
        or grid.distributions
        or any(client_values_in(each) or each.delivery != "perfect" for each in involved)
    )
    padded_to = largest if is_padded and not needs_own_size else None
    structure, quantities = kernel.structure_of(settings, baseline, padded_to)
    selected = np.array([involved[0].selected, involved[-1].selected], np.int32)
    sampler, table = sampler_of(
        grid.sampling, settings, vars(involved[-1]), grid.channels, may_be_broad
    )
    arguments = kernel.Arguments(words_of(grid.seed), quantities, selected, table)
    code_of = functools.partial(digest_of_code, code_digests, sampler, arguments)
    code = code_of(settings, baseline) if has_user_parts else None
    structure = structure._replace(sampler=sampler, code=code)
    more: dict[str, Any] = {
        "distributions": sorted(grid.distributions),
        "sampling": grid.sampling != "random" and grid.sampling,
        "broad": sampler.broad,
        "channels": grid.channels and grid.channels.identity,
        "corrected": cost_faults(*map(vars, involved)),
    }
    more = {name: value for name, value in more.items() if value}
    read = grid.channels or (b"" if table is None else table.tobytes())
    return PreparedPoint(
        work_id("cost", grid.seed, settings, baseline, code=structure.code, **more),
        structure,
        arguments,
        solver,
        padded_to or int(selected.max()),
        settings.precision,
        stages.solve_stages_of(point, padded_to, sampler, read, grid.distributions, code_of),
        list(measures_at(settings, baseline is not None)),
        tail_bounds_of(settings, baseline, grid.channels),
        point.coordinates,
    )
