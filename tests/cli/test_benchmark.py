import pytest

from jdtfl import benchmark
from jdtfl.cli import benchmark as command


@pytest.fixture
def brief(monkeypatch, quick_compiles):
    monkeypatch.setattr(benchmark, "_LEAST_S", 0)
    monkeypatch.setattr(benchmark, "_REPEATS", 1)


@pytest.mark.long
def test_it_prints_a_table_and_notices_wrong_answers(cli, tune_for, monkeypatch, brief):
    def with_a_fault(parts):
        sweep, batch = benchmark.measure_on_cpu(parts)
        batch.answers["cost"][:2000] = [1.01 * cost for cost in batch.answers["cost"][:2000]]
        return [sweep, batch]

    tune_for("gpu")
    monkeypatch.setattr(command, "measure_on_cpu", with_a_fault)
    code, output, _ = cli("benchmark", "--only", "Closed_form")
    rows = [line.strip("| ").split(" | ") for line in output.splitlines() if line.startswith("|")]
    assert (code, "on the gpu path" in output) == (1, True)
    assert [row[0] for row in rows[2:]] == ["sweep, closed_form", "jit(vmap(solve)), closed_form"]
    assert (rows[2][-1], rows[3][-1][:18]) == ("agree", "DIFFER: cost in 2.")


def test_an_unknown_part_is_refused(cli):
    assert cli("benchmark", "--only", "optimum")[::2] == (
        2,
        "jdtfl: error: unknown part 'optimum'. Did you mean 'optimal'? "
        "Choose from: closed_form, dinkelbach, optimal, training.\n",
    )
