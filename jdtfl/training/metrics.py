"""The figures that sum up a run."""

import math
from typing import Any

import numpy as np

from jdtfl.training.milestones import lifetime

# Non-IID accuracy swings by several points from one round to the next.
LATE_ROUNDS = 20


def _rate(events: np.ndarray, among: np.ndarray) -> float:
    return float(events[among].mean()) if among.any() else math.nan


def running_totals(records: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        "elapsed_s": np.cumsum(records["latency_s"], dtype=float),
        "spent_j": np.cumsum(records["energy_j"], dtype=float),
    }


def _of_batteries(records: dict[str, np.ndarray]) -> dict[str, Any]:
    return {
        "energy_left_j": float(records["energy_left_j"][-1]),
        "sat_out_rate": float(records["sat_out"].mean()),
        "flat_clients": len(np.unique(records["selected"][records["flat"]])),
        **lifetime(records),
    }


def summary_of(records: dict[str, np.ndarray]) -> dict[str, Any]:
    """From the records of a run, stacked over its rounds."""
    accuracy = records["accuracy"].astype(float)
    sent = ~(records["straggled"] | records.get("sat_out", False))
    times = np.bincount(records["selected"].ravel(), minlength=records["reputation"].shape[1])
    return {
        "rounds": len(accuracy),
        "diverged": bool(records["diverged"].any()),
        "accuracy": float(accuracy[-1]),
        "late_accuracy": float(accuracy[-LATE_ROUNDS:].mean()),
        "best_accuracy": float(accuracy.max()),
        "loss": float(records["loss"][-1]),
        "latency_s": float(records["latency_s"].sum(dtype=float)),
        "energy_j": float(records["energy_j"].sum(dtype=float)),
        "straggler_rate": float(records["straggled"].mean()),
        "detection_rate": _rate(records["rejected"], sent & records["poisoned"]),
        "false_alarm_rate": _rate(records["rejected"], sent & ~records["poisoned"]),
        # Jain's index: 1 if all clients were selected equally often, N/M if always the same.
        "selection_evenness": float(
            times.sum() ** 2 / (len(times) * (times.astype(float) ** 2).sum())
        ),
        "clients_selected": int(np.count_nonzero(times)),
        "upload_bits": float(records["upload_bits"].sum(dtype=float)),
        **(_of_batteries(records) if "sat_out" in records else {}),
    }
