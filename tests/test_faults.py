"""Stored work that a fault touched is redone apart from the old; other work keeps its ids."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jdtfl
from jdtfl import InputError, Settings
from jdtfl.engine.files import file_digest, read_csv, write_csv
from jdtfl.releases.faults import faults_in, training_faults
from jdtfl.settings.text import plain_settings
from jdtfl.training.task import TrainTask
from tests.helpers import TOY, sweep, toy_data

RELEASED = Path(__file__).parent / "fixtures/format_1"
GRID = {
    "task": "train",
    "set": TOY | {"rounds": 2},
    "variants": {
        "iid": {},
        "one_label": {"partition": "non_iid"},
        "two_labels": {"partition": "non_iid", "labels_per_client": 2},
        "dirichlet": {"partition": "dirichlet"},
    },
    "data": toy_data(),
}


def contents(folder):
    return {p: p.read_bytes() for p in Path(folder).rglob("[!.]*") if p.is_file()}


def test_touched_work_opens_with_a_note_and_is_replaced_only_when_asked(caplog, monkeypatch):
    old = jdtfl.load(shutil.copytree(RELEASED / "partitions", "results/grid"))
    assert (len(old.runs.rows), "twin got a biased slice" in caplog.text) == (4, True)
    before = contents(old.folder)
    with pytest.raises(InputError, match=r"predate a correction.* biased slice"):
        sweep(old.folder, trials=2, **GRID)

    caplog.clear()
    new = sweep(None, trials=1, **GRID)
    assert (new.folder.name, "biased slice" in caplog.text) == ("grid-2", True)
    assert contents(old.folder) == before
    assert (new["point"] == old["point"]).tolist() == [True, True, False, False]
    same = [
        a == pytest.approx(b, rel=1e-4)
        for a, b in zip(new["loss_mean"], old["loss_mean"], strict=True)
    ]
    assert same == [True, True, False, False]

    computed, compute = [], TrainTask.compute
    monkeypatch.setattr(
        TrainTask, "compute", lambda t, u, at: computed.append(u[0].point) or compute(t, u, at)
    )
    replaced = sweep(old.folder, trials=1, overwrite=True, **GRID)
    assert sorted(computed) == sorted(new["point"][2:])
    assert replaced["loss_mean"][2:].tolist() == new["loss_mean"][2:].tolist()
    caplog.clear()
    jdtfl.load(old.folder)
    assert not caplog.text


def test_an_untouched_run_carries_on_from_its_checkpoint(caplog):
    old = jdtfl.load(shutil.copytree(RELEASED / "run", "out"))
    settings = Settings(**old.manifest["settings"] | {"rounds": 4})
    longer = jdtfl.train(settings, toy_data(), out="out", progress=False, figures=False)
    assert [{name: row[name] for name in old} for row in longer.rows[:3]] == old.rows
    assert longer.manifest["points"] == old.manifest["points"]
    np.testing.assert_array_equal(longer["upload_bits"], [np.nan, np.nan, np.nan, 4e6])
    assert not caplog.text


def test_data_that_is_now_read_differently_is_explained():
    old = jdtfl.load(shutil.copytree(RELEASED / "run", "out"))
    x, y, test_x, test_y = toy_data()
    with pytest.raises(InputError, match="pixels of 0 and 1 as bytes"):
        jdtfl.train(
            Settings(**old.manifest["settings"]), (x // 128, y, test_x // 128, test_y), out="out"
        )
    with pytest.raises(InputError, match="features shared one scale"):
        jdtfl.train(
            Settings(**old.manifest["settings"]), (x[:, 0], y, test_x[:, 0], test_y), out="out"
        )


@pytest.mark.parametrize(
    ("values", "faults"),
    [
        ({"partition": "non_iid", "poisoners": 0.3, "attack": "gaussian"}, []),
        ({"partition": "non_iid", "dataset": "cifar10"}, ["twin_slice"]),
        ({"partition": "non_iid", "dataset": "cifar10", "labels_per_client": 1}, []),
        ({"poisoners": 0.3, "attack": "gaussian", "attack_scale": 1e4}, ["huge_uploads"]),
        ({"poisoners": 0.3, "attack": lambda *_: 0}, ["huge_uploads"]),
        ({"learning_rate": 3}, ["huge_uploads"]),
        ({"optimiser": "optax:sgd"}, ["schedules", "accumulation"]),
        ({"partition": "dirichlet"}, ["twin_slice", "class_shares"]),
        ({"defence": "median"}, ["twin_in_rule"]),
        ({"defence": "median", "scheme": "no_twin", "accounting": "actual"}, []),
        ({"compressor": "top_k"}, ["compressed_size"]),
        ({"compressor": "top_k", "accounting": "actual"}, ["server_energy"]),
        ({"battery_j": 3}, ["least_lifetime"]),
    ],
)
def test_which_settings_a_fault_touched(values, faults):
    assert training_faults(plain_settings(Settings(**values), "train")) == faults


def test_a_users_part_is_in_doubt_only_on_the_jax_that_miscompiles():
    manifest = json.loads((RELEASED / "cost/manifest.json").read_text())
    assert not faults_in(manifest)
    manifest["points"][0]["at"]["scheme"] = "mine:scheme"
    assert "could miscompile" in faults_in(manifest)[0]
    assert not faults_in(manifest | {"device": "Tesla T4"})
    assert not faults_in(manifest | {"versions": {"jaxlib": "0.12.1"}})


def test_a_stored_wrong_interval_is_corrected_on_loading(caplog):
    folder = shutil.copytree(RELEASED / "cost", Path("out"))
    jdtfl.load(folder)
    assert not caplog.text
    rows = read_csv(folder / "summary.csv", text=["point"])
    rare = {"trials": 10**9, "feasible": 10**9 - 1000, "outage": 1e-6, "outage_low": 1.9e-6}
    write_csv(folder / "summary.csv", [rows[0] | rare, rows[1]])
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["tables"]["summary"] = file_digest(folder / "summary.csv")
    (folder / "manifest.json").write_text(json.dumps(manifest))
    assert jdtfl.load(folder)["outage_low"][0] == pytest.approx(9.390e-7, rel=1e-4)
    assert "wrong outage interval in 1 of" in caplog.text
