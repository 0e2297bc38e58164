"""The figures that sum up a run."""

import math
from typing import Any

import numpy as np

from jdtfl.training.milestones import lifetime

# Non-IID accuracy swings by several points from one round to the next.
LATE_ROUNDS = 20


def _mean(values: np.ndarray, among: np.ndarray) -> float:
    return float(values[among].mean()) if among.any() else math.nan


def running_totals(records: dict[str, np.ndarray], accounting: str) -> dict[str, np.ndarray]:
    """Return the seconds and joules so far. The paper's accounting leaves out the server's."""
    spent_j = np.cumsum(records["energy_j"], dtype=float)
    if accounting == "actual":
        # A checkpoint that did not record it is resumed only if its run has no twin.
        spent_j += np.nancumsum(records["server_energy_j"], dtype=float)
    return {"elapsed_s": np.cumsum(records["latency_s"], dtype=float), "spent_j": spent_j}


def _of_batteries(records: dict[str, np.ndarray]) -> dict[str, Any]:
    return {
        "energy_left_j": float(records["energy_left_j"][-1]),
        "sat_out_rate": _mean(records["sat_out"], records["selected"] >= 0),
        "flat_clients": len(np.unique(records["selected"][records["flat"]])),
        **lifetime(records),
    }


def _evenness(times: np.ndarray) -> float:
    """Return Jain's index: 1 if all clients were selected equally often, N/M if always the same."""
    squares = (times.astype(float) ** 2).sum()
    return float(times.sum() ** 2 / (len(times) * squares)) if squares else math.nan


def summary_of(records: dict[str, np.ndarray]) -> dict[str, Any]:
    """From the records of a run, stacked over its rounds."""
    accuracy = records["accuracy"].astype(float)
    took_part = records["selected"] >= 0
    sent = took_part & ~(records["straggled"] | records.get("sat_out", False))
    times = np.bincount(records["selected"][took_part], minlength=records["reputation"].shape[1])
    return {
        "rounds": len(accuracy),
        "diverged": bool(records["diverged"].any()),
        "accuracy": float(accuracy[-1]),
        "late_accuracy": float(accuracy[-LATE_ROUNDS:].mean()),
        "best_accuracy": float(accuracy.max()),
        "loss": float(records["loss"][-1]),
        "latency_s": float(records["latency_s"].sum(dtype=float)),
        "energy_j": float(records["energy_j"].sum(dtype=float)),
        "straggler_rate": _mean(records["straggled"], took_part),
        "detection_rate": _mean(records["rejected"], sent & records["poisoned"]),
        "false_alarm_rate": _mean(records["rejected"], sent & ~records["poisoned"]),
        "selection_evenness": _evenness(times),
        "clients_selected": int(np.count_nonzero(times)),
        "upload_bits": float(records["upload_bits"].sum(dtype=float)),
        "server_energy_j": float(records["server_energy_j"].sum(dtype=float)),
        "twin_share": _mean(records["twin_share"].astype(float), records["aggregated"]),
        **(_of_batteries(records) if "sat_out" in records else {}),
    }
