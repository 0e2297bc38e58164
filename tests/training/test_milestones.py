"""The way to the target accuracy, and the batteries' lifetime."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jdtfl
from jdtfl.results.tables import _with_same_columns
from jdtfl.training import summary
from jdtfl.training.metrics import lifetime, running_totals, to_target
from jdtfl.training.task import TrainTask
from tests.helpers import TOY, save_toy_data


def run_of(accuracy, diverged=False):
    """Rounds of 10 s and 3 J."""
    rounds = np.arange(1, len(accuracy) + 1)
    totals = {"rounds": len(rounds), "latency_s": 10 * len(rounds), "energy_j": 3 * len(rounds)}
    curves = {"accuracy": accuracy, "elapsed_s": 10 * rounds, "spent_j": 3 * rounds}
    return {"summary": totals | {"diverged": diverged}, **curves}


def row_of(*runs):
    values = {"target_accuracy": 0.9, "rounds": 4, "dataset": "mnist"}
    return summary.summarise([summary.with_target(run, values) for run in runs])


def test_the_first_round_at_the_target_counts_even_in_float32():
    found = to_target(run_of(np.float32([0.8999, 0.9, 0.5, 0.95])), 0.9)
    assert found == {"rounds_to_target": 2, "seconds_to_target": 20, "joules_to_target": 6}


def test_runs_that_miss_the_target_are_counted_and_make_the_mean_a_lower_bound():
    arriving = [run_of([0.5] * n + [0.95] * (4 - n)) for n in (0, 1, 1, 2)]
    row = row_of(*arriving)
    interval = stats.t.interval(0.95, 3, 20, stats.sem([10, 20, 20, 30]))
    assert (row["seconds_to_target_low"], row["seconds_to_target_high"]) == pytest.approx(interval)
    assert row["missed_target"] == 0

    row = row_of(*arriving, run_of([0.5] * 4), run_of([0.1], diverged=True))
    assert (row["missed_target"], row["joules_to_target_high"]) == (2, math.inf)
    assert row["joules_to_target_mean"] == pytest.approx(3 * (1 + 2 + 2 + 3 + 4 + 4) / 6)
    assert "lower bound: rounds_to_target seconds_to_target joules_to_target" in row["warning"]


def test_points_with_different_columns_share_one_table():
    rows = _with_same_columns([{"a": 1, "target": 2, "z": 3}, {"a": 4, "lifetime": 5, "z": 6}])
    assert [list(row) for row in rows] == [["a", "target", "z", "lifetime"]] * 2
    np.testing.assert_array_equal([row["lifetime"] for row in rows], [np.nan, 5])


def test_the_lifetime_ends_where_a_client_sits_out_for_good():
    # Client 0 misses round 2 but comes back. Client 1 works last in round 2, and is flat in 4.
    out = np.array([[0, 0], [1, 0], [0, 1], [0, 1]], bool)
    records = {"selected": np.tile([0, 1], (4, 1)), "sat_out": out, "client_energy_j": 1.0 * ~out}
    records |= {"latency_s": np.array([10.0, 7, 10, 10]), "flat": np.zeros((4, 2), bool)}
    records["flat"][3, 1] = True
    assert list(lifetime(records).values()) == [2, 17, 2, 17]


@given(st.integers(0, 2**32), st.floats(0.1, 30))
def test_later_rounds_never_contradict_a_lifetime_or_its_bound(seed, battery_j):
    """Three of six clients a round are asked for random energies, under the manual's rules."""
    rng, rows = np.random.default_rng(seed), []
    left_j, cheapest_j, flat = np.full(6, battery_j), np.full(6, np.inf), np.zeros(6, bool)
    for _ in range(25):
        own, asked_j = rng.permutation(6)[:3], rng.lognormal(0, 1, 3)
        out = flat[own] | (asked_j > left_j[own])
        flat[own] |= out & (left_j[own] < cheapest_j[own]) & np.isfinite(cheapest_j[own])
        cheapest_j[own] = np.minimum(cheapest_j[own], asked_j)
        left_j[own] -= asked_j * ~out
        rows.append((own, out, asked_j * ~out, flat[own], 10.0))
    names = "selected", "sat_out", "client_energy_j", "flat", "latency_s"
    records = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    found = [lifetime({name: v[:n] for name, v in records.items()}) for n in range(1, 26)]
    for earlier, later in itertools.pairwise(found):
        assert earlier["least_lifetime_rounds"] <= later["least_lifetime_rounds"]
        assert earlier["lifetime_rounds"] in (math.inf, later["lifetime_rounds"])
        assert later["lifetime_rounds"] in (math.inf, later["least_lifetime_rounds"])


def test_under_actual_accounting_the_joules_to_the_target_include_the_servers():
    records = {"accuracy": [0.5, 0.9], "latency_s": [10, 10], "energy_j": [0, 1]}
    records["server_energy_j"] = [2, 4]
    for accounting, joules in (("paper", 1), ("actual", 7)):
        curves = records | running_totals(records, accounting)
        assert to_target(curves, 0.9)["joules_to_target"] == joules


@pytest.mark.long
def test_the_commands_show_both_and_a_new_target_needs_no_training(cli, monkeypatch):
    save_toy_data("toy.npz")
    flags = [flag for name, value in TOY.items() for flag in ("--set", f"{name}={value}")]
    flags += ["--data", "toy.npz", "--set", "target_accuracy=0.9"]
    Path("grid.toml").write_text('task = "train"\ntrials = 2\n[axes]\nbattery_j = [1e-3, 1e3]\n')
    assert cli("sweep", "--grid", "grid.toml", *flags[:-2])[0] == 0
    monkeypatch.setattr(TrainTask, "compute", None)
    code, output, _ = cli("sweep", "--grid", "grid.toml", *flags)
    assert (code, output.count("2 of 2"), output.count(">= 60.0")) == (0, 2, 1)
    results = jdtfl.load("results/grid")
    assert results["missed_target"].tolist() == results["none_flat"].tolist()[::-1] == [2, 0]
    assert results.runs["rounds_to_target"][:2].tolist() == [math.inf] * 2
    assert results.runs["lifetime_rounds"].tolist() == [0, 0, math.inf, math.inf]
    assert all(heading in output for heading in ("server J", "twin share %"))
    assert {"to_target.png", "lifetime.png", "final.png"} <= {
        p.name for p in results.folder.iterdir()
    }

    code, output, _ = cli("train", *flags, "--set", "battery_j=1e3", "--trial", 1)
    run, same = jdtfl.load("results/train"), results.runs.rows[3]
    at = np.argmax(run["accuracy"] >= 0.9)
    assert f"{at + 1} rounds, {run['elapsed_s'][at]:.1f} s, {run['spent_j'][at]:.1f} J" in output
    assert "at least 6 rounds" in output
    assert run.summary["joules_to_target"] == pytest.approx(same["joules_to_target"], abs=1e-5)
