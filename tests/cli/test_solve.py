import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jdtfl import Settings
from tests import reference


def test_the_advice_on_a_measured_channel_leads_to_its_gain(cli):
    def energy_j(content):
        Path("clients.csv").write_text(content)
        _, output, notes = cli("solve", "clients.csv", "--json", "--set", "solver=closed_form")
        return json.loads(output)["cells"][0]["energy_j"], notes

    measured, notes = energy_j("distance_m,Path loss [dB],samples\n120,127,900")
    assert measured == pytest.approx(energy_j(f"gain,samples\n{10**-12.7},900")[0])
    assert measured != pytest.approx(energy_j("distance_m,samples\n120,900")[0])
    assert "ignoring the column 'distance_m'" in notes


def test_options_that_a_file_makes_idle_get_a_note(cli):
    Path("clients.csv").write_text("gain,samples\n1e-12,900")
    flags = ("--set", "solver=closed_form", "--set", "carrier_hz=2e9", "--set", "rounds=3")
    code, _, notes = cli("solve", "clients.csv", "--seed", 1, *flags)
    assert (code, re.findall(r"(\S+) cannot affect", notes)) == (
        0,
        ["carrier_hz", "rounds", "--seed"],
    )
    Path("clients.csv").write_text("distance_m,samples\n100,900")
    assert cli("solve", "clients.csv", *flags[:4])[2] == ""


def test_a_file_may_give_sizes_and_subchannels(cli):
    header = "gain,samples,Model bits,Subchannel,channel,model name\n"
    Path("clients.csv").write_text(
        f"{header}1e-12,900,2e6,1,6,a\n1e-13,900,,1,6,b\n1e-11,900,5e5,0,1,c"
    )
    flags = ("solve", "clients.csv", "--json", "--set", "solver=closed_form")
    _, output, notes = cli(*flags, "--set", "subchannels=2")
    cell = {"gain": [1e-12, 1e-13, 1e-11], "samples": [900] * 3, "subchannel": [1, 1, 0]}
    expected = reference.algorithm_2(
        cell | {"model_bits": [2e6, 1e6, 5e5]}, Settings(subchannels=2)
    )
    (solved,) = json.loads(output)["cells"]
    assert solved["objective"] == pytest.approx(expected.energy_j, rel=1e-5)
    places = [(client["subchannel"], client["decoding_rank"]) for client in solved["clients"]]
    assert places == [(1, 1), (1, 2), (0, 0)]
    assert re.findall(r"ignoring the column '(.*?)'", notes) == ["channel", "model name"]
    assert "unless you set subchannels" in cli(*flags)[2]
    Path("clients.csv").write_text(f"{header}1e-12,900,2e6,2,6,a")
    code, _, message = cli(*flags, "--set", "subchannels=2")
    assert (code, "line 2, subchannel: must be from 0 to 1" in message) == (2, True)


def test_cells_of_any_sizes_match_the_reference(cli):
    rng, sizes = np.random.default_rng(0), {"007": 1, "b": 3, "7": 12}
    frame = pd.DataFrame({"cell": rng.permutation(np.repeat(list(sizes), list(sizes.values())))})
    frame = frame.assign(
        distance_m=rng.uniform(20, 200, 16),
        samples=rng.integers(500, 1500, 16),
        twin_max_ratio=[0.5, None] * 8,
    )
    frame.to_csv("clients.csv", index=False)
    code, output, _ = cli(
        "solve",
        "clients.csv",
        "--json",
        "--set",
        "precision=float64",
        "--set",
        "scheme=oma",
        "--set",
        "solver=closed_form",
    )
    reports = json.loads(output)["cells"]
    assert (code, [report["cell"] for report in reports]) == (0, list(frame.cell.unique()))
    for report in reports:
        rows = frame[frame.cell == report["cell"]]
        gain = (299_792_458 / (4e9 * np.pi)) ** 2 * rows.distance_m**-3.76
        expected = reference.algorithm_2(
            {
                "gain": gain,
                "samples": rows.samples,
                "twin_max_ratio": rows.twin_max_ratio.fillna(0.3),
            },
            Settings(scheme="oma"),
        )
        assert report["energy_j"] == pytest.approx(expected.energy_j, rel=1e-9)
        assert [client["power_w"] for client in report["clients"]] == pytest.approx(
            expected.power_w, rel=1e-9
        )


def test_the_example_shows_an_allocation_and_why_a_cell_fails(cli):
    Path("clients.csv").write_text(cli("solve", "--example")[1])
    code, output, _ = cli("solve", "clients.csv")
    assert code == 0
    assert "cell campus: energy 2.781" in output
    assert "cell street: infeasible (radio)" in output
    assert output.rstrip().endswith("client basement")


def test_a_missing_file_exits_with_2(cli):
    code, _, errors = cli("solve", "nowhere.csv")
    assert code == 2
    assert "cannot read nowhere.csv" in errors


def test_a_users_path_loss_may_use_numpy(cli, tmp_path, monkeypatch):
    law = (
        "import numpy\ndef law(distance_m, settings):\n    return numpy.asarray(distance_m) ** -4\n"
    )
    (tmp_path / "numpy_law.py").write_text(law)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "far.csv").write_text("distance_m,samples\n1000,900")
    (tmp_path / "same.csv").write_text("gain,samples\n1e-12,900")
    code, printed, _ = cli("solve", "far.csv", "--set", "path_loss=numpy_law:law")
    assert (code, printed) == cli("solve", "same.csv")[:2]
