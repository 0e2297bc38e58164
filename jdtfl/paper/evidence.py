"""The results behind the claims and figures, kept trial by trial so that they can be paired."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jdtfl.engine.folder import Manifest
from jdtfl.plotting.series import Row

DEFAULTS, CONSTRAINED, FIXED_NOISE = "defaults", "constrained", "fixed_noise"
# These stand side by side wherever verdicts are shown.
MAIN_CASES = (DEFAULTS, CONSTRAINED, FIXED_NOISE)


def matching(rows: Sequence[Row], **at: Any) -> list[Row]:
    """Return the rows that have these values."""
    return [row for row in rows if all(row[name] == value for name, value in at.items())]


class DinkelbachTraces(NamedTuple):
    """The course of Algorithm 1 in the feasible cells, with the clients in decoding order.

    Attributes:
        q_per_j: q from the start on, shape (cells, N, iterations + 1).
        best_q_per_j: The optimal q in closed form, shape (cells, N).
    """

    q_per_j: np.ndarray
    best_q_per_j: np.ndarray


class TrainingRuns(NamedTuple):
    """The rows of runs.csv and curves.csv, each with the name of its data set."""

    runs: Sequence[Row]
    curves: Sequence[Row]

    def percent(self, measure: str = "late_accuracy", **at: Any) -> np.ndarray:
        """Return a measure of one point's runs in per cent, in the order of their trials."""
        rows = sorted(matching(self.runs, **at), key=lambda row: row["trial"])
        return 100 * np.array([row[measure] for row in rows], float)


class CostCurve(NamedTuple):
    """The cost of the same cells along one axis.

    Attributes:
        values: The values of the axis.
        cost: By scheme, the cost with shape (values, cells). It is NaN for an outage.
    """

    values: Sequence[float]
    cost: Mapping[str, np.ndarray]


class CostEvidence(NamedTuple):
    """The results behind the claims on cost.

    Attributes:
        along: The curves, by the name of their axis.
        against_optimum: Summary rows that compare Algorithm 2 with the optimum, in `energy_excess`.
        bound: How far the cost of one extreme cell may lie above the mean.
        mean_cost: That mean.
    """

    along: Mapping[str, CostCurve]
    against_optimum: Sequence[Row]
    bound: float = 0
    mean_cost: float = 1


class Evidence(NamedTuple):
    """Everything that one of the paper's figures and its claims need.

    Attributes:
        cases: The traces, runs or costs under each setting in which the claims are judged.
        grids: Manifests and summary rows, for a figure that is drawn from summaries.
        optima: The optimal costs of NOMA, OMA and FDMA, by the name of the axis.
    """

    cases: Mapping[str, Any]
    grids: Sequence[tuple[Manifest, Sequence[Row]]] = ()
    optima: Mapping[str, CostCurve] = {}
