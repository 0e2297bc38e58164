"""The claims on Algorithm 1, in Fig. 4. The paper shows one cell; these count many."""

from collections.abc import Iterator

import numpy as np

from jdtfl.paper.evidence import DinkelbachTraces
from jdtfl.paper.verdicts import Check, claim, share_check

FEW_ITERATIONS = 10
CONVERGED_WITHIN = 1e-3
NEARLY_ALL_PERCENT = 99
_ROUNDING = 1e-5


@claim("fig4", "Every client's q rises from 0 with the iterations.")
def q_rises(traces: DinkelbachTraces) -> Iterator[Check]:
    q = traces.q_per_j
    never_falls = (q[..., 1:] >= q[..., :-1] * (1 - _ROUNDING)).all(-1)
    rises = never_falls & (q[..., 0] == 0) & (q[..., -1] > 0)
    yield share_check("no client's q ever falls", rises.all(1), NEARLY_ALL_PERCENT)


@claim("fig4", "Algorithm 1 reaches the optimal q within a few iterations.")
def q_converges(traces: DinkelbachTraces) -> Iterator[Check]:
    error = np.abs(traces.q_per_j[..., FEW_ITERATIONS] / traces.best_q_per_j - 1)
    yield share_check(
        f"every q is within {CONVERGED_WITHIN:.1%} of the closed form at iteration "
        f"{FEW_ITERATIONS}",
        (error <= CONVERGED_WITHIN).all(1),
        NEARLY_ALL_PERCENT,
    )


@claim("fig4", "The client that is decoded first has the smallest q.")
def first_decoded_has_least_q(traces: DinkelbachTraces) -> Iterator[Check]:
    # Read as a tendency, which is the reading most in the paper's favour.
    least = traces.q_per_j[..., -1].argmin(1)
    yield share_check("the first decoded has the smallest q", least == 0, 50)
