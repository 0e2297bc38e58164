"""How much of NOMA's lead in Fig. 9 comes from OMA's equal shares of the band."""

from collections.abc import Mapping

import numpy as np

from jdtfl.engine.interval_warnings import mean_with_warning
from jdtfl.engine.stats import Interval
from jdtfl.paper.claims import cost
from jdtfl.paper.evidence import CostCurve

_AXES = {
    cost.cheapest_at_every_model_size.name: "model_bits",
    cost.cheapest_at_every_size.name: "selected",
    cost.cheapest_at_every_bandwidth.name: "bandwidth_hz",
}


def leads_of(curve: CostCurve) -> dict[str, list[Interval]]:
    """Return how much OMA and FDMA cost above NOMA, over the cells that all three serve."""
    served = np.isfinite(np.sum(list(curve.cost.values()), 0))
    leads = {rival: curve.cost[rival] - curve.cost["proposed"] for rival in ("oma", "fdma")}
    return {
        rival: [mean_with_warning(cells[own])[0] for cells, own in zip(lead, served, strict=True)]
        for rival, lead in leads.items()
    }


def _span(values: np.ndarray, pattern: str) -> str:
    return " to ".join(format(end, pattern) for end in (min(values), max(values))).replace("-", "−")


def remark_on(claim: str, optima: Mapping[str, CostCurve]) -> str:
    """Return the remark for a claim that the proposed scheme is the cheapest, or else ""."""
    if (curve := optima.get(_AXES.get(claim, ""))) is None:
        return ""
    oma, fdma = (np.array([lead.mean for lead in own]) for own in leads_of(curve).values())
    if not (known := np.isfinite(oma)).any():
        return ""
    oma, fdma = oma[known], fdma[known]
    remark = (
        f"With each uplink at its optimum, OMA costs {_span(oma, '.2f')} s + J more than NOMA, and "
        f"FDMA, which shares out the band freely, {_span(fdma, '.2f')} more."
    )
    if not (oma > 0).all():
        return remark
    closed = 1 - fdma / oma
    remark += f" FDMA closes {_span(closed, '.0%')} of the gap"
    return remark + (", so most of the lead is over a weak baseline." if min(closed) > 0.5 else ".")
