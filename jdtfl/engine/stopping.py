"""When a point may stop before its trials are used up."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

from jdtfl.settings import InputError, unknown_name
from jdtfl.settings.spec import checked_count, checked_number

Row = Mapping[str, float]


class Stops(NamedTuple):
    """What a task's points can stop by, in terms of their summary rows."""

    metrics: Mapping[str, str]  # each with the column that counts its values; the default first
    least_values: int  # a width from fewer is too often narrow by luck
    outages: Callable[[Row], float] = lambda row: 0


@dataclasses.dataclass(frozen=True)
class StopRule:
    """Stop once the 95% interval of `metric` is at most `width` wide, or after `outages`."""

    metric: str
    width: float | None = None
    outages: int | None = None

    @classmethod
    def checked(cls, table: Mapping[str, Any], stops: Stops) -> Self:
        for name in table:
            if name not in ("metric", "width", "outages"):
                raise unknown_name("[stop] entry", name, ("metric", "width", "outages"))
        metric = str(table.get("metric", next(iter(stops.metrics)))).lower()
        if metric not in stops.metrics:
            raise unknown_name("stop metric", metric, stops.metrics)
        width, outages = table.get("width"), table.get("outages")
        if "metric" in table and width is None:
            raise InputError("a stop metric needs a width too")
        return cls(
            metric,
            None if width is None else checked_number("stop width", width, 1e-12, 1e12),
            None if outages is None else checked_count("stop outages", outages, 1, 10**12),
        )

    def __bool__(self) -> bool:
        return self.width is not None or self.outages is not None

    def reason(self, row: Row, stops: Stops) -> str | None:
        """Why a point with this summary row stops, if it does."""
        if self.outages and stops.outages(row) >= self.outages:
            return "outages"
        if self.width is None:
            return None
        enough = row[stops.metrics[self.metric]] >= stops.least_values
        width = row[f"{self.metric}_high"] - row[f"{self.metric}_low"]
        return "width" if enough and width <= self.width else None

    def stops_no_sooner_than(self, other: Self) -> bool:
        by_width = self.width is None or (
            self.metric == other.metric and self.width <= (other.width or 0)
        )
        return by_width and (self.outages is None or self.outages >= (other.outages or 10**13))
