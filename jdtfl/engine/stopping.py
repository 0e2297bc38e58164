"""When a point may stop before its trials are used up."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from jdtfl.settings import InputError, unknown_name
from jdtfl.settings.spec import checked_count, checked_number

METRICS = {
    "cost": ("cost", "energy_j", "latency_s", "outage", "cost_vs_proposed"),
    "train": ("accuracy", "late_accuracy", "best_accuracy", "loss", "energy_j", "latency_s"),
}
# A width from fewer values than these is too often narrow by luck.
_LEAST_VALUES = {"feasible": 1000, "paired": 1000, "trials": 1000, "finished": 10}


@dataclasses.dataclass(frozen=True)
class StopRule:
    """Stop once the 95% interval of `metric` is at most `width` wide, or after `outages`."""

    metric: str
    width: float | None = None
    outages: int | None = None

    @classmethod
    def checked(cls, table: Mapping[str, Any], task: str) -> Self:
        for name in table:
            if name not in ("metric", "width", "outages"):
                raise unknown_name("[stop] entry", name, ("metric", "width", "outages"))
        metric = str(table.get("metric", METRICS[task][0])).lower()
        if metric not in METRICS[task]:
            raise unknown_name("stop metric", metric, METRICS[task])
        width, outages = table.get("width"), table.get("outages")
        if "metric" in table and width is None:
            raise InputError("a stop metric needs a width too")
        if outages is not None and task != "cost":
            raise InputError("only a cost grid can stop by outages")
        return cls(
            metric,
            None if width is None else checked_number("stop width", width, 1e-12, 1e12),
            None if outages is None else checked_count("stop outages", outages, 1, 10**12),
        )

    def __bool__(self) -> bool:
        return self.width is not None or self.outages is not None

    def reason(self, row: Mapping[str, Any]) -> str | None:
        """Why a point with this summary row stops, if it does."""
        if self.outages and row["trials"] - row["feasible"] - row["unsolved"] >= self.outages:
            return "outages"
        if self.width is None:
            return None
        count = {"outage": "trials", "cost_vs_proposed": "paired"}.get(self.metric, "feasible")
        count = "finished" if "finished" in row else count
        width = row[f"{self.metric}_high"] - row[f"{self.metric}_low"]
        return "width" if row[count] >= _LEAST_VALUES[count] and width <= self.width else None

    def stops_no_sooner_than(self, other: Self) -> bool:
        by_width = self.width is None or (
            self.metric == other.metric and self.width <= (other.width or 0)
        )
        return by_width and (self.outages is None or self.outages >= (other.outages or 10**13))
