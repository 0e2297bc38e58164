"""What `task = "train"` means in a grid. A unit is one run."""

from jdtfl.engine.grid import Grid, Kind
from jdtfl.engine.plan import Cuts
from jdtfl.engine.stopping import Stops
from jdtfl.settings import InputError
from jdtfl.training import summary

_METRICS = ("accuracy", "late_accuracy", "best_accuracy", "loss", "energy_j", "latency_s")


def _check(grid: Grid) -> None:
    if grid.stop.outages:
        raise InputError("only a cost grid can stop by outages")
    if grid.baseline:
        raise InputError(
            "[baseline] is for cost grids. Pair training runs by the trial in runs.csv"
        )


TRAINING = Kind(
    trials_called="runs",
    default_trials=3,
    max_trials=10_000,
    samplings=("random",),
    check=_check,
    cuts=Cuts(first=1, most=1),
    stops=Stops(dict.fromkeys(_METRICS, "finished"), least_values=10),
    summarise=summary.summarise,
    details={"runs": summary.run_rows, "curves": summary.curve_rows},
    printed={
        "final accuracy %": ("accuracy", 100, 2),
        "late accuracy %": ("late_accuracy", 100, 2),
        "caught %": ("detection_rate", 100, 2),
        "false alarms %": ("false_alarm_rate", 100, 2),
        "straggled %": ("straggler_rate", 100, 2),
        "energy J": ("energy_j", 1, 0),
        "time s": ("latency_s", 1, 0),
    },
    interpret=summary.with_target,
)
