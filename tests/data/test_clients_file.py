from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jdtfl import InputError, Settings
from jdtfl.data import clients_file
from jdtfl.data.clients_file import read_clients

COLUMNS = {"gain_db": [-101.5, -118.25], "samples": [1200, 800]}


def read(content):
    Path("clients.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_clients(Path("clients.csv"), Settings())


def assert_reads_clean(file):
    assert {name: values.tolist() for name, values in file.columns.items()} == COLUMNS


@pytest.mark.parametrize(
    "content",
    [
        "\ufeffgain_db,samples\r\n-101.5,1200\r\n-118.25,800\r\n",
        "gain_db\tsamples\n-101.5\t1200\n-118.25\t800\n".encode("utf-16"),
        "sep=;\nGain (dB);Samples\n-101,5;1.200\n-118,25;800\n;\n",
        'Campus, samples of March\n\nGAIN_DB , samples,\n"-101.5","1,200",\n,,\n\u2212118.25, 800',
        "Messung März\ngain_db;samples\n-101,5;1 200\n-118,25;800\n".encode("cp1252"),
        "% gain_db samples\n  -1.0150000e+02   1.2000000e+03\n  -1.1825000e+02   8.0000000e+02\n",
        "client,gain_db,samples\na,-101.5,1200\nb,-118.25,800\nTotal,-219.75,2000\n",
        "samples,note,gain_db\r1200,a,-101.5\r# moved\r800,b,-118.25\r",
    ],
)
def test_files_as_people_save_them(content):
    assert_reads_clean(read(content))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: pd.DataFrame(COLUMNS).to_csv(path),
        lambda path: pd.DataFrame(COLUMNS).to_csv(path, sep=";", decimal=",", index=False),
        lambda path: np.savetxt(path, pd.DataFrame(COLUMNS), header="gain_db samples"),
        lambda path: np.savetxt(path, pd.DataFrame(COLUMNS), header="gain_db,samples"),
        lambda path: np.savetxt(
            path, pd.DataFrame(COLUMNS), header="gain_db, samples", delimiter=","
        ),
    ],
)
def test_files_as_pandas_and_numpy_write_them(write):
    write("written.csv")
    assert_reads_clean(read(Path("written.csv").read_bytes()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("1e-12,900\n", "no header"),
        ("gain,samples\n", "no clients"),
        ("gain,gain_db,samples\n1,1,1", "exactly one of"),
        ("gain,samples,Samples\n1,1,1", "stands twice"),
        ("gain,samples,power_max\n1,1,1", "Did you mean 'power_max_w'"),
        ("gain,samples\n1e-12,900\nNaN,900", "line 3, gain: 'NaN' is not a finite number"),
        ("gain,samples\n#DIV/0!,900\n1e-12,900", "line 2, gain: '#DIV/0!' is not"),
        ("gain,samples\n1e-12,900\n#N/A,900", "line 3, gain: '#N/A' is not"),
        ("gain,samples\n1e-12\n", "line 2, samples: the value is missing"),
        ("gain,samples\n-110,900", "name the column gain_db"),
        ("gain_db,samples\n110,900", "line 2, gain_db: must be from -300 to 0.* path_loss_db"),
        ("gain_db,samples\n25,900", "looks like a loss in dB"),
        ("gain,samples\n98.5,900", "passive channel has a gain under 1.* looks like a loss in dB"),
        ("path_loss_db,samples\n-97,900", "name the column gain_db"),
        ("gain_db,samples\n-110,5,900", "line 2 has 3 values"),
        ("distance_m;samples\n1.200;900", "decimal mark or a thousands separator"),
        ("gain,samples,power_min_w\n1e-12,900,0.5", "line 2: power_min_w .* is above power_max_w"),
        ("cell,gain,samples\nä,1e-12,900".encode("cp1252"), "line 2: .* Save the file as UTF-8"),
        (
            "cell,gain,samples\nNorth,1e-12,900\nnorth,1e-12,900",
            "line 3: is the cell 'north' the same as",
        ),
        ("gain,samples\n" + "1e-12,900\n" * 1025, "up to 1024 clients"),
        (b"PK\x03\x04\x14\x00\x06\x00" + bytes(range(256)), "save it as CSV"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_files_name_their_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "heading",
    [
        "loss",
        "PL",
        "Pathloss (dB)",
        "RSSI",
        "rsrp_dbm",
        "SNR",
        "|h|²",
        "channel_gain",
        "路损",
        "Rx",
    ],
)
def test_a_measured_channel_is_never_passed_over_for_a_distance(heading):
    with pytest.raises(InputError, match=r"looks like a measured channel.* path_loss_db"):
        read(f"distance_m,{heading},samples\n120,97,900")


@pytest.mark.parametrize(
    "heading", ["功率", "мощность", "%", "#", "height", "packet_loss", "tx_power_dbm", ""]
)
def test_every_unread_column_gets_a_note(heading, caplog):
    assert set(read(f"distance_m,samples,{heading}\n120,900,1").columns) == {
        "distance_m",
        "samples",
    }
    assert (f"ignoring the column {heading!r}" if heading else "ignoring column 3") in caplog.text


@pytest.mark.parametrize(
    "heading",
    [
        "power_max_dbm",
        "Power max (mW)",
        "distance_km",
        "distance_yards",
        "freq_max_GHz",
        "gain_dbm",
    ],
)
def test_a_column_in_another_unit_is_to_be_converted_and_not_renamed(heading):
    with pytest.raises(InputError, match="convert the values") as refusal:
        read(f"gain,samples,{heading}\n1e-12,900,1")
    assert "Did you mean" not in str(refusal.value)


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(clients_file, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="more than 3 rows"):
        read("gain,samples\n" + "1e-12,900\n" * 4)
