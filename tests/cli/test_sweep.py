from pathlib import Path

import pytest

import jdtfl

GRID = 'trials = 5_000\n[set]\nsolver = "closed_form"\n[axes]\nmodel_bits = [1e6, 2e6]\n'


def test_the_bare_command_draws_fig_9(cli):
    code, output, errors = cli("sweep", "--grid", "--trials", "4096", "--set", "bandwidth_hz=2e6")
    assert code == 0
    assert "Device: cpu" in errors
    assert "100%" in errors
    assert "vs proposed" in output
    results = jdtfl.load("results/fig9")
    assert [len(part.rows) for part in results.parts.values()] == [24, 36, 24]
    for name in results.parts:
        assert {"summary.csv", "manifest.json", "cost.png", "cost.pdf"} <= {
            p.name for p in (results.folder / name).iterdir()
        }
    # The three grids share one point, and must agree on it.
    shared = [
        r
        for r in results.rows
        if (r["model_bits"], r["selected"], r["bandwidth_hz"], r["scheme"])
        == (1e6, 5, 2e6, "random")
    ]
    assert [row["cost_mean"] for row in shared] == pytest.approx(
        [shared[0]["cost_mean"]] * 3, rel=1e-5
    )


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (GRID, ["--set", "bandwith_hz=1e6"], "Did you mean 'bandwidth_hz'"),
        (GRID, ["--set", "deadline_s=nan"], "deadline_s must be from"),
        (GRID, ["--set", "deadline_s=1,5"], "deadline_s must be a plain number"),
        (GRID, ["--set", "selected"], "NAME=VALUE"),
        (GRID, ["--set", "timing=common"], "does not support timing"),
        (GRID, ["--trials", "0"], "trials must be from 1"),
        (GRID, ["--trials", "1e13"], "trials must be from 1 to 1e+12"),
        (GRID, ["--seed", "-1"], "seed must be from 0"),
        (GRID, ["--chunk", "0"], "chunk must be from 1"),
        (GRID, ["--out", "grid.toml/inside"], "cannot write to the folder grid.toml/inside"),
        (GRID, ["--stop-width", "1", "--stop-metric", "cots"], "Did you mean 'cost'"),
        (GRID, ["--stop-relative-width", "5"], "a share: 0.1 is about ±5%"),
        (GRID, ["--sampling", "sobel"], "Did you mean 'sobol'"),
        ('task = "train"\nsampling = "rare"', [], "rare is for cost grids"),
        ('[set]\nsampling = "rare"', [], "above the first [table]"),
        (GRID, ["--processes", "2"], "give all three"),
        (
            GRID,
            ["--coordinator", "127.0.0.1", "--processes", "2", "--process-id", "0"],
            "HOST:PORT",
        ),
        (GRID, ["--grid", "fig99"], "Did you mean 'fig9'"),
        ("", [], "is empty"),
        ("trials = 5\n[axes\n", [], "line 2"),
        ("trails = 5", [], "Did you mean 'trials'"),
        ("[set]\ntrials = 5", [], "above the first [table]"),
        ('[axes]\nsampling = ["sobol", "rare"]', [], "sampling cannot be an axis"),
        ("[axes]\nseed = [1, 2]", [], "seed cannot be an axis"),
        ("[set]\nselected = [1, 2]", [], "list it under [axes]"),
        ("axes = 3", [], "[axes] must be a table"),
        ("[axes]\nselected = []", [], "axis selected is empty"),
        ("[axes]\nselected = 3", [], "must be a list"),
        ("[axes]\nselected = [3, 3.0]", [], "twice"),
        ("[axes]\ndeadline_s = [1, nan]", [], "deadline_s must be from"),
        (
            "[axes]\npower_min_w = [0.01, 0.5]",
            [],
            "at power_min_w = 0.5: power_min_w (0.5) is above",
        ),
        ("[axes]\npoisoners = [0, 0.3]", [], "no effect on a cost grid"),
        ('[axes]\nscheme = ["oma", "ideal"]', [], "training only"),
        (GRID + "[variants.a]\nmodel_bits = 1", [], "under both [axes] and [variants.a]"),
        (
            f"[axes]\nselected = {[*range(1, 999)]}\ndeadline_s = {[*range(1, 999)]}",
            [],
            "the limit is 100,000",
        ),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_input_exits_with_2_before_any_work(cli, text, flags, message):
    Path("grid.toml").write_text(text)
    code, output, errors = cli("sweep", "--grid", "grid.toml", *flags)
    assert (code, output) == (2, "")
    assert message in errors
    assert not Path("results").exists()
