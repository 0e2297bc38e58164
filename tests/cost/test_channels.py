import hashlib
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jdtfl
from jdtfl import InputError, Settings
from jdtfl.cost.task import CostTask
from jdtfl.game.recorded import draw_from_pool
from jdtfl.numerics.streams import Purpose, _cipher, client_choices
from tests import reference
from tests.helpers import sweep

RNG = np.random.default_rng(0)
GAINS = 10 ** RNG.uniform(-13.5, -10, (30, 3))


def pool_draws(count, clients, links):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: draw_from_pool(key, clients, links)))(keys))


def test_a_pool_gives_distinct_links_evenly_and_nested():
    drawn = pool_draws(30_000, 3, 5)
    found, counts = np.unique(drawn, axis=0, return_counts=True)
    assert found.tolist() == list(map(list, itertools.permutations(range(5), 3)))
    assert scipy.stats.chisquare(counts).pvalue > 1e-6
    np.testing.assert_array_equal(pool_draws(30_000, 5, 5)[:, :3], drawn)
    assert (np.sort(pool_draws(20, 1024, 1024)) == np.arange(1024)).all()

    counts, key = RNG.integers(1, 5 * 10**7, 300), jax.random.key(1)
    bits, _ = _cipher(key)(np.arange(300) + Purpose.CLIENT, 0)
    np.testing.assert_array_equal(client_choices(key, counts), np.asarray(bits, int) * counts >> 32)


def raw_energies(results, row=0):
    trials = results.raw().to_table().to_pandas().sort_values("trial")
    return trials.energy_j[trials.point == results["point"][row]].to_numpy()


def energy_j(cell, settings):
    found = reference.algorithm_2(cell, settings)
    return found.energy_j if found else np.nan


def test_trial_i_is_cell_i_with_its_own_size_and_limits(cli):
    frame = pd.DataFrame({"cell": RNG.permutation(np.repeat(range(12), [1, 2, 4] * 4))})
    frame = frame.assign(
        gain=GAINS.ravel()[:28],
        samples=RNG.integers(500, 1500, 28),
        power_max_w=[0.2, None] * 14,
        twin_max_ratio=RNG.uniform(0, 0.5, 28),
    )
    frame.loc[5, "gain"] = 0
    axes = {"power_max_w": [0.05, 0.1], "scheme": ["proposed", "no_twin"]}
    results = sweep(channels=frame, axes=axes, raw=True)
    assert (set(results["trials"]), results.settings(0).selected) == ({12}, 4)
    for row in range(4):
        settings = results.settings(row)
        cells = frame.fillna(settings.power_max_w).groupby("cell")
        expected = [
            energy_j(dict(own.drop(columns="cell")), settings) if own.gain.all() else np.nan
            for _, own in cells
        ]
        np.testing.assert_allclose(raw_energies(results, row), expected, rtol=2e-4)
        assert results["energy_j_mean"][row] == pytest.approx(np.nanmean(expected), rel=2e-4)
        assert results["failed_radio"][row] == np.isnan(expected).sum() > 0


def test_a_pools_mean_is_that_of_all_its_cells(cli):
    loss_db = np.array([112, 118.5, 121.3, 127, 131, np.inf])
    Path("grids").mkdir()
    pd.DataFrame({"lat": 48.1, "loss": loss_db, "samples": range(600, 1800, 200)}).to_csv(
        "grids/drive.csv"
    )
    Path("grids/my.toml").write_text(
        'trials = 40000\n[channels]\nfile = "drive.csv"\ncolumns = { loss = "path_loss_db" }\n'
        '[set]\nsolver = "closed_form"\nradius_m = 100\n[axes]\nselected = [2, 3]'
    )
    code, output, notes = cli("sweep", "--grid", "grids/my.toml", "--out", "out", "--quiet")
    assert code == 0
    assert "include the sampling error of this pool" in output
    assert "radius_m cannot affect the results" in notes
    results = jdtfl.load("out")
    for row, size in zip(results.rows, (2, 3), strict=True):
        cells = map(np.array, itertools.combinations(range(5), size))
        energies = [
            energy_j({"gain": 10 ** (-loss_db[own] / 10), "samples": 600 + 200 * own}, Settings())
            for own in cells
        ]
        assert row["outage"] == pytest.approx(size / 6, abs=5 * (0.25 / 40_000) ** 0.5)
        assert row["energy_j_mean"] == pytest.approx(
            np.mean(energies), abs=5 * np.std(energies) / 140
        )
    digest = hashlib.sha256(Path("grids/drive.csv").read_bytes()).hexdigest()
    assert results.manifest["channels"]["sha256"] == digest

    Path("grids/drive.csv").unlink()
    assert set(results.trial(1, 77)[0].gain.tolist()) < set(
        np.float32(10 ** (-loss_db / 10)).tolist()
    )


def test_other_channels_are_other_work(monkeypatch):
    np.save("a.npy", GAINS)
    first = sweep(channels={"file": "a.npy"}, trials=20)
    assert sweep(channels="a.npy")["trials"] == 30
    assert (
        sweep("as_amplitudes", channels={"file": "a.npy", "columns": {"H": "amplitude"}})["point"]
        != first["point"]
    )
    with monkeypatch.context() as patch:
        patch.setattr(CostTask, "compute", None)
        assert sweep(channels=Path("a.npy").rename("b.npy"))["point"] == first["point"]
    np.save("b.npy", GAINS[::-1])
    with pytest.raises(InputError, match="the channels differ"):
        sweep(channels="b.npy")


@pytest.mark.long
def test_only_what_is_asked_for_is_added_to_the_gains(cli, caplog):
    results = sweep(
        channels=GAINS, variants={"as recorded": {}, "faded": {"fading": "rayleigh"}}, raw=True
    )
    assert "has no samples" in caplog.text
    plain, faded = (results.trial(row, 7)[0] for row in range(2))
    np.testing.assert_array_equal(plain.gain, np.float32(GAINS[7]))
    # With the sizes and the fading of a random trial 7.
    drawn = sweep(
        "drawn", trials=1, set={"selected": 3, "path_loss": "distance", "path_loss_exponent": 0}
    )
    np.testing.assert_allclose(faded.gain / plain.gain, drawn.trial(0, 7)[0].gain, rtol=1e-5)
    np.testing.assert_array_equal(plain.samples, drawn.trial(0, 7)[0].samples)

    np.save("a.npy", GAINS)
    for row, named in enumerate(({}, {"fading": "rayleigh"})):
        settings = Settings(solver="closed_form", **named)
        solved = jdtfl.solve_many(jdtfl.load_channels(GAINS).cells(settings), settings)
        flags = [f"--set={name}={value}" for name, value in named.items()]
        _, output, _ = cli(
            "solve", "--channels", "a.npy", "--json", "--set=solver=closed_form", *flags
        )
        printed = [cell.get("energy_j", np.nan) for cell in json.loads(output)["cells"]]
        for energies in (np.where(solved.feasible, solved.energy_j, np.nan), printed):
            np.testing.assert_allclose(energies, raw_energies(results, row), rtol=1e-4)


@pytest.mark.long
def test_an_accelerators_kernel_gives_the_same_trials(tune_for):
    grid = {"channels": {"distance_m": RNG.uniform(50, 400, 99), "subchannel": np.arange(99) % 2}}
    grid |= {"trials": 500, "axes": {"subchannels": [1, 2]}, "set": {"shadowing_db": 4}}
    on_cpu = sweep(**grid)
    tune_for("gpu")
    other = sweep("other", **grid)
    assert other["failed_invalid"].tolist() == [0, 0]
    np.testing.assert_allclose(other["cost_mean"], on_cpu["cost_mean"], rtol=1e-4)


def near_fading(key, links, settings):
    return 100 / links.distance_m


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"trials": 31}, "30 cells of 3 clients, and trial i is cell i"),
        ({"set": {"selected": 5}}, "selected is 5, but it has 30 cells of 3"),
        ({"baseline": {"selected": 2}}, "selected is 2"),
        ({"channels": GAINS[0]}, "selected is 5, but it is a pool of 3 links"),
        ({"channels": GAINS.T.repeat(40, 1)}, "up to 1024 clients. An array is"),
        ({"sampling": "rare"}, "use sampling random"),
        ({"channels": {"columns": {"a": "gain"}}}, "needs a file"),
        ({"channels": {"file": GAINS, "colums": {}}}, "Did you mean 'columns'"),
        ({"set": {"fading": near_fading}}, "reads the distances"),
        (
            {
                "channels": {"gain": GAINS, "power_max_dbm": 15},
                "axes": {"power_min_w": [0.01, 0.05]},
            },
            r"power_min_w \(0.05\) is above",
        ),
    ],
)
def test_what_contradicts_the_channels_is_refused_before_any_work(grid, message):
    with pytest.raises(InputError, match=message):
        sweep(**{"channels": GAINS} | grid)
    assert not Path("out").exists()
