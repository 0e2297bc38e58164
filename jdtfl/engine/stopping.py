"""When a point may stop before its trials are used up."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

from jdtfl.engine.stats import interval_in
from jdtfl.settings import InputError, unknown_name
from jdtfl.settings.spec import checked_count, checked_number

Row = Mapping[str, Any]

_ENTRIES = ("metric", "width", "relative_width", "outages")
_SHARE = "stop relative_width (a share: 0.1 is about ±5%)"


class Stops(NamedTuple):
    """What a task's points can stop by, in terms of their summary rows."""

    metrics: Mapping[str, str]  # each with the column that counts its values; the default first
    least_values: int  # a width from fewer is too often narrow by luck
    outages: Callable[[Row], float] = lambda row: 0
    trusts: Callable[[Row, str], bool] = lambda row, metric: True  # that metric's interval


@dataclasses.dataclass(frozen=True)
class StopRule:
    """Stop once the 95% interval of `metric` is narrow enough, or after `outages`."""

    metric: str
    width: float | None = None
    outages: int | None = None
    relative_width: float | None = None  # as a share of the mean

    @classmethod
    def checked(cls, table: Mapping[str, Any], stops: Stops) -> Self:
        for name in table:
            if name not in _ENTRIES:
                raise unknown_name("[stop] entry", name, _ENTRIES)
        metric = str(table.get("metric", next(iter(stops.metrics)))).lower()
        if metric not in stops.metrics:
            raise unknown_name("stop metric", metric, stops.metrics)
        _, width, share, outages = map(table.get, _ENTRIES)
        if "metric" in table and width is None and share is None:
            raise InputError("a stop metric needs a width too, or a relative_width")
        return cls(
            metric,
            None if width is None else checked_number("stop width", width, 1e-12, 1e12),
            None if outages is None else checked_count("stop outages", outages, 1, 10**12),
            None if share is None else checked_number(_SHARE, share, 1e-6, 1),
        )

    def __bool__(self) -> bool:
        return bool(self.width or self.relative_width or self.outages)

    def reason(self, row: Row, stops: Stops) -> str | None:
        """Why a point with this summary row stops, if it does."""
        if self.outages and stops.outages(row) >= self.outages:
            return "outages"
        enough = row[stops.metrics[self.metric]] >= stops.least_values
        if not (enough and stops.trusts(row, self.metric)):
            return None
        mean, low, high = interval_in(row, self.metric)
        if self.width and high - low <= self.width:
            return "width"
        narrow = self.relative_width and high - low <= self.relative_width * abs(mean)
        return "relative_width" if narrow else None

    def stops_no_sooner_than(self, other: Self) -> bool:
        widths = (self.width, other.width), (self.relative_width, other.relative_width)
        by_width = all(
            own is None or (self.metric == other.metric and own <= (theirs or 0))
            for own, theirs in widths
        )
        return by_width and (self.outages is None or self.outages >= (other.outages or 10**13))
