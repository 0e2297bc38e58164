import io
import pickle
import re
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io

from jdtfl import InputError, load_channels
from jdtfl.data.tables import table
from jdtfl.data.tables.matlab import matlab_table

RNG = np.random.default_rng(0)
H = (RNG.normal(size=(4, 3)) + 1j * RNG.normal(size=(4, 3))) * 1e-6
GAIN, SAMPLES = H.real**2 + H.imag**2, np.array([500, 700, 900])
FRAME = pd.DataFrame(
    {
        "Cell": np.repeat(range(4), 3),
        "Path loss [dB]": -10 * np.log10(GAIN.ravel()),
        "Samples": np.tile(SAMPLES, 4),
    }
)


def save_v73(path, **variables):
    """As MATLAB lays it out: after a header, column by column, and complex as two fields."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            values = np.atleast_2d(values).T
            if values.dtype.kind == "c":
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def saved(name, write):
    write(name)
    return name


ROWS = [[None, "Campaign of March"], [], *([None, *r] for r in (FRAME, *FRAME.values.tolist()))]
VARIABLES, NAMES = {"H": H, "h": H[:1], "D": SAMPLES}, {"H": "gain", "D": "samples"}
SOURCES = {
    "xlsx": (lambda: saved("a.xlsx", lambda p: save_workbook(p, Data=ROWS)), {}),
    "parquet": (lambda: saved("a.parquet", FRAME.sample(frac=1).sort_index().to_parquet), {}),
    "npz": (lambda: saved("a.npz", lambda p: np.savez_compressed(p, **VARIABLES)), NAMES),
    "mat": (
        lambda: saved("a.mat", lambda p: scipy.io.savemat(p, VARIABLES, do_compression=True)),
        NAMES,
    ),
    "mat 4": (lambda: saved("a.mat", lambda p: scipy.io.savemat(p, VARIABLES, format="4")), NAMES),
    "mat 7.3": (lambda: saved("a.mat", lambda p: save_v73(p, **VARIABLES)), NAMES),
    "struct": (
        lambda: saved(
            "a.mat",
            lambda p: scipy.io.savemat(p, {"run": {"H": H, "site": "x"}, "samples": SAMPLES}),
        ),
        {"run.H": "gain"},
    ),
    "records": (lambda: saved("a.npy", lambda p: np.save(p, FRAME.to_records(index=False))), {}),
    "frame": (lambda: FRAME.convert_dtypes().set_index("Cell"), {}),
    "arrow": (lambda: pa.Table.from_pandas(FRAME), {}),
    "dict": (lambda: {"amplitude": abs(H), "samples": SAMPLES}, {}),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_format_gives_the_same_links(kind):
    source, columns = SOURCES[kind]
    channels = load_channels(source(), columns)
    assert channels.sizes.tolist() == [3] * 4
    np.testing.assert_allclose(channels.links["gain"], GAIN.ravel(), rtol=1e-12)
    np.testing.assert_array_equal(channels.links["samples"], FRAME["Samples"])


def test_a_bare_array_is_cells_or_a_pool():
    np.save("h.npy", np.asfortranarray(H[:, :, None]))
    np.savetxt("loss.txt", -10 * np.log10(GAIN))
    pd.DataFrame(H).to_csv("h.csv")
    scipy.io.savemat("one.mat", {"H_dB": 10 * np.log10(GAIN)})
    scipy.io.savemat("pool.mat", {"g": GAIN.reshape(-1, 1)})
    for source, columns, cells in (
        ("h.npy", {}, 4),
        ("loss.txt", {"array": "path_loss_db"}, 4),
        ("h.csv", {"array": "gain"}, 4),
        ("one.mat", {}, 4),
        (GAIN.tolist(), {}, 4),
        ("pool.mat", {}, None),
        (H.ravel(), {}, None),
        (np.c_[np.arange(12), GAIN.ravel()], {"2": "gain"}, None),
    ):
        channels = load_channels(source, columns)
        assert channels.source["cells"] == cells
        np.testing.assert_allclose(channels.links["gain"], GAIN.ravel(), rtol=1e-12)


def test_several_sheets_or_variables_are_listed():
    save_workbook("a.xlsx", Indoor=[["gain"], [1e-9]], Outdoor=[["gain"], [1e-12]])
    with pytest.raises(InputError, match=r"several sheets: Indoor, Outdoor\. Choose one"):
        load_channels("a.xlsx")
    assert load_channels("a.xlsx", sheet="outdoor").links["gain"].tolist() == [1e-12]
    for kind in ("npz", "mat", "mat 7.3"):
        with pytest.raises(InputError, match=r"variables: .*H \(4, 3\).* --column H=gain"):
            load_channels(SOURCES[kind][0]())


def test_a_spreadsheets_error_is_no_empty_cell():
    save_workbook("a.xlsx", A=[["gain", "power_max_w"], [1e-9, None], [1e-9, "#DIV/0!"]])
    with pytest.raises(InputError, match="row 3, power_max_w: '#DIV/0!' is not a number"):
        load_channels("a.xlsx")


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>", b"<v>0.05</v>"])
def test_a_formula_needs_its_stored_value(stored):
    """openpyxl stores no value, XlsxWriter stores 0, and a spreadsheet the result."""
    save_workbook("a.xlsx", A=[["gain", "power_max_w", "remark"], [1e-9, "=0.1/2", "=A2"]])
    with zipfile.ZipFile("a.xlsx") as written, zipfile.ZipFile("b.xlsx", "w") as changed:
        for name in written.namelist():
            changed.writestr(name, re.sub(rb"<v ?/>|<v></v>", stored, written.read(name), count=1))
    if b"0.05" in stored:
        assert load_channels("b.xlsx").links["power_max_w"].tolist() == [0.05]
        return
    with pytest.raises(InputError, match="row 2, power_max_w: the formula has no stored value"):
        load_channels("b.xlsx")


def test_a_workbooks_number_keeps_its_value_beside_text_with_a_decimal_comma():
    save_workbook("a.xlsx", A=[["distance_m"], [1.234], ["2,5"]])
    assert load_channels("a.xlsx").links["distance_m"].tolist() == [1.234, 2.5]


class Trap:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def test_nothing_is_unpickled_and_no_other_file_is_opened():
    np.save("a.npy", np.array([Trap()]))
    np.savez("a.npz", gain=np.array([Trap()]))
    Path("a.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(InputError, match=r"pickle.* never loaded"):
            load_channels(name)
    assert not Path("unpickled").exists()
    save_v73("other.mat", gain=GAIN)
    GAIN.tofile("other.bin")
    with h5py.File("a.h5", "w") as file:
        file["gain"] = h5py.ExternalLink("other.mat", "gain")
        file.create_dataset("H", (12,), float, external=[("other.bin", 0, 96)])
    with pytest.raises(InputError, match="no full array"):
        load_channels("a.h5")


def test_what_would_fill_the_memory_is_refused_unread(monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    )
    Path("a.npy").write_bytes(header.getvalue())
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("gain", (10**6, 10**6), float, chunks=(9, 9))
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "gain", 1
    book.save("a.xlsx")
    for name in ("a.npy", "a.h5", "a.xlsx"):
        with pytest.raises(InputError, match="limit"):
            load_channels(name)
    monkeypatch.setattr(table, "MAX_MEGABYTES", 1)
    np.savez_compressed("a.npz", gain=np.zeros(10**6))
    pd.DataFrame({"gain": 0, "client": ["x" * 1000] * 2000}).to_parquet("a.parquet")
    with zipfile.ZipFile("b.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 2**21)
    scipy.io.savemat("a.mat", {"gain": np.zeros(10**6)}, do_compression=True)
    for name in ("a.npz", "a.mat", "a.parquet", "b.xlsx"):
        with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
            load_channels(name)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "npz", "mat", "mat 7.3", "records"])
def test_a_truncated_file_says_so(kind):
    path = Path(SOURCES[kind][0]())
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="truncated"):
        load_channels(path, SOURCES[kind][1])


@pytest.mark.parametrize(
    ("variable", "at", "value"),
    [(H, 176, 0), (np.array([1, "a"], object), 167, 127)],
    ids=["an unknown type", "two billion cells"],
)
def test_a_damaged_byte_of_a_mat_file_does_not_end_the_process(variable, at, value):
    scipy.io.savemat(whole := io.BytesIO(), {"H": variable})
    content = bytearray(whole.getvalue())
    content[at] = value
    with pytest.raises(InputError, match="damaged"):
        matlab_table(bytes(content))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((4, 3, 2)) * 1e-9, "Combine any antennas"),
        ([[1e-9], [1e-9, 1e-9]], "different lengths"),
        (np.array([[1e-9, np.nan]]), "row 1, column 2, gain: the value is missing"),
        (np.ma.masked_equal([1e-9, 2e-9], 2e-9), "entry 2, gain: the value is missing"),
        (-np.ones(3) * 90, "--column array=gain_db"),
        ({"gain": GAIN, "samples": [1, 2]}, r"samples has shape \(2,\), but gain has \(4, 3\)"),
        (pd.DataFrame({"gain": [True]}), "'True' is not a number"),
        (FRAME[:0], "no rows"),
        (3, "not int"),
    ],
)
def test_bad_arrays_name_their_cause(source, message):
    with pytest.raises(InputError, match=message):
        load_channels(source)


@pytest.mark.parametrize(
    ("stand_in", "error"),
    [
        (lambda _: warnings.warn("old", DeprecationWarning, stacklevel=1), DeprecationWarning),
        (lambda _: bytearray(2**62), MemoryError),
        (lambda: None, TypeError),
    ],
)
def test_a_sound_file_is_not_blamed_for_another_error(monkeypatch, stand_in, error):
    save_workbook("sound.xlsx", links=[["gain"], [1e-10]])
    monkeypatch.setattr("python_calamine.load_workbook", stand_in)
    with pytest.raises(error):
        load_channels("sound.xlsx")
