"""What `task = "cost"` means in a grid."""

import itertools
from collections.abc import Collection

from jdtfl.cost import summary
from jdtfl.cost.comparisons import COMMON
from jdtfl.cost.sampling import SAMPLINGS
from jdtfl.engine.grid import Grid, TaskKind
from jdtfl.engine.plan import UnitSizes
from jdtfl.engine.stopping import StopCriteria
from jdtfl.settings import SPECS, InputError
from jdtfl.settings.parts import Plugin


def check_axes(grid: Grid, read: Collection[str]) -> None:
    """Refuse an axis that is meant for training, unless the user's parts have `read` it."""
    if unused := [name for name in grid.axes if SPECS[name].training_only and name not in read]:
        raise InputError(f'{unused[0]} has no effect on a cost grid. Did you mean task = "train"?')


def _check(grid: Grid) -> None:
    tables = (grid.fixed, grid.baseline, *grid.variants.values())
    values = itertools.chain(*grid.axes.values(), *(table.values() for table in tables))
    if Plugin not in map(type, values):  # Otherwise only tracing shows what is read.
        check_axes(grid, read=())
    if "precision" in grid.baseline:
        raise InputError("[baseline] cannot change precision")


_METRICS = dict.fromkeys(("cost", "energy_j", "latency_s", "objective"), "feasible")
_MEANS = {
    "cost": ("Total cost (s + J)", 1),
    "energy_j": ("Energy (J)", 1),
    "latency_s": ("Latency (s)", 1),
    "cost_vs_proposed": ("Paired cost above proposed", 1),
    "energy_excess": ("Energy above baseline (%)", 100),
    "energy_j_vs_baseline": ("Paired energy above baseline (J)", 1),
    "cost_vs_baseline": ("Paired cost above baseline", 1),
    "objective": ("Objective", 1),
    "objective_vs_proposed": ("Paired objective above proposed", 1),
    "objective_excess": ("Objective above baseline (%)", 100),
}
COST = TaskKind(
    trials_called="trials",
    default_trials=100_000,
    max_trials=10**12,
    samplings=SAMPLINGS,
    check=_check,
    unit_sizes=UnitSizes(first=2**15, largest=2**22),
    stops=StopCriteria(
        {**_METRICS, "outage": "trials", "cost_vs_proposed": "paired"},
        1000,
        summary.effective_outages,
        summary.is_reliable,
    ),
    summarise=summary.summarise,
    details={},
    printed={
        "outage %": ("outage", 100, 2),
        "energy J": ("energy_j", 1, 3),
        "latency s": ("latency_s", 1, 3),
        "cost": ("cost", 1, 3),
        "vs proposed": ("cost_vs_proposed", 1, 3),
        "energy vs baseline %": ("energy_excess", 100, 3),
        "objective": ("objective", 1, 3),
        "objective vs proposed": ("objective_vs_proposed", 1, 3),
        "objective vs baseline %": ("objective_excess", 100, 3),
    },
    labels={
        "outage": ("Outage (%)", 100),
        **_MEANS,
        **{
            f"{n}_{COMMON}": (f"{label},\non common cells", by) for n, (label, by) in _MEANS.items()
        },
    },
)
