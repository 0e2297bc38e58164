import json
import os

import jax
import numpy as np
import pytest

from jdtfl.benchmark import kernels, processes, timing, workflows
from jdtfl.benchmark.traffic import counts_of
from jdtfl.cli import benchmark as command
from jdtfl.training import checkpoint
from tests.helpers import TOY, toy_data


def table_in(output):
    rows = [line[2:-2].split(" | ") for line in output.splitlines() if line.startswith("|")]
    return {row[0]: dict(zip(rows[0], row, strict=True)) for row in rows[2:]}


@pytest.fixture
def brief(monkeypatch):
    """Both sides in this process, on little work."""

    def measure(parts, variables):
        with monkeypatch.context() as own:
            for name, value in variables.items():
                own.setenv(name, value)
            device, is_plain_cpu, rows = json.loads(json.dumps(processes.measure_here(parts)))
        return processes.DeviceResults(
            device, is_plain_cpu, [timing.Measurement(*row) for row in rows]
        )

    monkeypatch.setattr(command, "measure", measure)
    monkeypatch.setattr(timing, "_MIN_SAMPLE_S", 0)
    monkeypatch.setattr(timing, "_REPEATS", 1)
    monkeypatch.setattr(kernels, "_STREAMED_VALUES", 2**20)
    monkeypatch.setattr(workflows, "_RESUMED_TRIALS", 2**19)
    monkeypatch.setattr(workflows, "RUNS", 2)
    monkeypatch.setattr(workflows, "synthetic_images", toy_data)
    monkeypatch.setattr(workflows, "_RESUMED_RUN", TOY)
    return measure


@pytest.mark.long
def test_it_prints_a_table_and_notices_wrong_answers(cli, tune_for, monkeypatch, brief):
    def with_a_fault(parts, variables):
        side = brief(parts, variables)
        if variables:
            costs = side.rows[1].answers["cost"]
            costs[:2000] = [1.01 * cost for cost in costs[:2000]]
        return side

    tune_for("gpu")
    monkeypatch.setattr(command, "measure", with_a_fault)
    code, output, _ = cli("benchmark", "--only", "Closed_form")
    assert (code, "on the gpu path" in output) == (1, True)
    sweep, batch = (table_in(output)[f"{w}, closed_form"] for w in ("sweep", "jit(vmap(solve))"))
    assert (sweep["answers"], batch["answers"][:18]) == ("agree", "DIFFER: cost in 2.")
    assert sweep["of the bandwidth"].endswith("%")


@pytest.mark.long
@pytest.mark.parametrize("is_broken", [False, True])
def test_it_resumes_both_kinds_of_grid_and_notices_a_wrong_state(
    cli, monkeypatch, brief, is_broken
):
    restore, rounds = checkpoint.restore, []

    def watched(path, first):
        if saved := restore(path, first):
            rounds.append(int(saved[0].round))
        if saved and is_broken:
            return saved[0]._replace(parameters=first.parameters), saved[1]
        return saved

    monkeypatch.setattr(checkpoint, "restore", watched)
    code, output, _ = cli("benchmark", "--only", "resume")
    answers = [row["answers"] for row in table_in(output).values()]
    assert 0 < min(rounds) < TOY["rounds"]
    expected = "DIFFER: resuming changed loss_mean" if is_broken else "agree"
    assert (code, answers) == (is_broken, ["agree", expected])


@pytest.mark.long
def test_it_trains_without_tfds_and_the_spreadsheet_reader(cli, monkeypatch, tmp_path):
    for name in ("tensorflow_datasets", "python_calamine"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    one, grid = processes.measure(["training"], {}).rows
    assert one.answers == grid.answers
    assert (np.diff(one.answers["loss"]) < 0).all()  # each round starts from the last


def test_the_bytes_of_a_loop_count_for_each_trip():
    def doubled(values):
        return jax.lax.while_loop(lambda values: values[0] < 9, lambda values: 2 * values, values)

    text = jax.jit(doubled, donate_argnums=0).lower(np.ones(1000, np.float32)).compile().as_text()
    once, more = counts_of(text), counts_of(text, unknown_trip_count=11)
    assert (more.bytes - once.bytes) / 10 == pytest.approx(2 * 4000, abs=20)
    assert (once.waits, more.waits) == (2, 12)


def test_an_unknown_part_is_refused(cli):
    assert cli("benchmark", "--only", "optimum")[::2] == (
        2,
        "jdtfl: error: unknown part 'optimum'. Did you mean 'optimal'? "
        "Choose from: closed_form, dinkelbach, optimal, training, long, resume, grid.\n",
    )
