"""What the claims and figures are made from: results trial by trial, so that they can be paired."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jdtfl.engine.folder import Manifest
from jdtfl.plotting.series import Row

DEFAULTS, CONSTRAINED, FIXED_NOISE = "defaults", "constrained", "fixed_noise"
# These stand side by side wherever verdicts are shown.
MAIN_CASES = (DEFAULTS, CONSTRAINED, FIXED_NOISE)


def matching(rows: Sequence[Row], **at: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in at.items())]


class Traces(NamedTuple):
    """Algorithm 1 in the feasible cells, with the clients in decoding order."""

    q_per_j: np.ndarray  # (cells, N, iterations + 1), from its start
    best_q_per_j: np.ndarray  # (cells, N), in closed form


class Runs(NamedTuple):
    """Rows of runs.csv and curves.csv, which also name their data set."""

    runs: Sequence[Row]
    curves: Sequence[Row]

    def percent(self, measure: str = "late_accuracy", **at: Any) -> np.ndarray:
        """One point's runs, in the order of their trials."""
        rows = sorted(matching(self.runs, **at), key=lambda row: row["trial"])
        return 100 * np.array([row[measure] for row in rows], float)


class Curve(NamedTuple):
    """The cost of the same cells along one axis."""

    values: Sequence[float]
    cost: Mapping[str, np.ndarray]  # (values, cells) for each scheme; NaN where it fails a cell


class Costs(NamedTuple):
    along: Mapping[str, Curve]  # by the axis's name
    against_optimum: Sequence[Row]  # summary rows with `energy_excess`
    bound: float = 0  # how far one extreme cell may lie above the mean cost
    mean_cost: float = 1


class Evidence(NamedTuple):
    """All that one of the paper's figures needs."""

    cases: Mapping[str, Any]  # `Traces`, `Runs` or `Costs` under each setting that is judged
    grids: Sequence[tuple[Manifest, Sequence[Row]]] = ()  # summaries to draw, if the cases are not
    optima: Mapping[str, Curve] = {}  # of NOMA, OMA and FDMA, by the axis's name
