"""Whatever our own parsers are given, they read it rightly or raise an InputError."""

import contextlib
import csv
import io
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jdtfl import InputError, load_channels, load_data
from jdtfl.data.channels.names import COLUMNS
from jdtfl.data.tables.body import Body
from jdtfl.data.tables.delimited import text_table
from jdtfl.data.tables.numerals import _cast, is_number, readings_of
from jdtfl.data.text import in_utf_8

fuzzing = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
NUMERALS = [*"019.,+-e_ '", "123", "inf", "nan", "j", "\u2212", "٣"]
CELLS = [*COLUMNS, "label", "split", "train", "test", "", "1e-9", "-90", "-90,5", "1.200", "7", "0"]
CELLS += ["-inf", "1e999", "1+2j", "#N/A", "# x", '"', "Total", "(dB)", "ä", "array"]
tables = st.builds(
    lambda rows, delimiter: "\n".join(map(delimiter.join, rows)),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=3), max_size=6),
    st.sampled_from(",;\t "),
)


@fuzzing
@given(
    st.builds(str.encode, tables, st.sampled_from(["utf-8", "utf-16", "cp1252"])) | st.binary(),
    st.dictionaries(st.sampled_from([*CELLS, "1", "2"]), st.sampled_from(COLUMNS), max_size=1),
    st.sampled_from([None, "skip", "blocked"]),
)
def test_any_text_gives_sound_links_or_is_refused(content, columns, missing):
    Path("any.csv").write_bytes(content)
    with contextlib.suppress(InputError):
        links = load_channels("any.csv", columns, missing=missing, tx_power_dbm=14).links
        assert all((own[~np.isnan(own)] >= 0).all() for own in links.values())
        assert np.all(links.get("gain", 0) <= 1)
    with contextlib.suppress(InputError):
        assert np.isfinite(load_data("custom", "any.csv").train_images).all()


@fuzzing
@given(
    st.lists(st.floats(-299, -1).map(lambda x: round(x, 3)), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["{}", "{:.3f}", "{:.6e}"]),
    st.sampled_from(["", "Gain of 5 cells\n\n", "# made in 2024, by a tool\n", "Run;7\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_a_table_comes_back_however_it_was_saved(gains_db, marks, form, title, encoding, newline):
    rows = [("Gain[dB]", "x"), *((form.format(g).replace(".", marks[1]), "1") for g in gains_db)]
    Path("any.csv").write_bytes((title + newline.join(map(marks[0].join, rows))).encode(encoding))
    np.testing.assert_allclose(10 * np.log10(load_channels("any.csv").links["gain"]), gains_db)


@fuzzing
@given(st.lists(st.sampled_from(NUMERALS), max_size=5).map("".join))
def test_a_cell_is_the_number_that_python_reads(cell):
    found, cells = None, pa.chunked_array([[cell]])
    with contextlib.suppress(InputError):
        (found,) = Body({0: cells}, str).numbers({0: "the cell"})[0]
    assert is_number(cell) == (found is not None and not np.isnan(found))
    if (plain := _cast(cells, ".")) is not None:
        np.testing.assert_array_equal(plain, [float(cell or "nan")])
    with contextlib.suppress(ValueError):
        assert not is_number(cell) or found == complex(cell) == readings_of(cell)["."]


@fuzzing
@given(
    st.lists(st.lists(st.text('a1,;"\n', max_size=3), min_size=1, max_size=3), max_size=9),
    st.sampled_from(",;\t"),
)
def test_rows_of_any_width_come_back_as_python_wrote_them(rows, delimiter):
    rows, written, lines = [["1", "2", "3"], *(["x", *row[:2]] for row in rows)], io.StringIO(), []
    writer = csv.writer(written, delimiter=delimiter, lineterminator="\n\n")
    for row in [["a", "b", "c"], *rows]:
        lines.append(f"line {written.getvalue().count(chr(10)) + 1}")
        writer.writerow(row)
    body = text_table(written.getvalue().encode(), [*"abc"].__eq__).read([1, 2])
    for at in (1, 2):
        assert body.labels(at).texts() == [[*row, ""][at].strip() for row in rows]
    assert list(map(body.place, range(len(rows)))) == lines[1:]


@fuzzing
@given(st.text("%=+#-,;\n1e(j)±µ−∞é路😀", min_size=1))
def test_utf_8_is_never_taken_for_another_encoding(text):
    assert in_utf_8(text.encode()).decode() == text


@fuzzing
@given(
    st.recursive(
        st.sampled_from([0, 1, 0.5, "a", None, True, 10**30, float("nan")]),
        lambda inner: st.lists(inner, max_size=3),
    ).flatmap(lambda x: st.tuples(st.just(x), st.sampled_from([x, [0, 1], ["a", 1], [[0], [1]]]))),
    st.sampled_from([["a"], ["a", "a"], ["b"], [["a"]], "a", None]),
)
def test_any_leaf_file_is_read_or_refused(own, users):
    content = {"users": users, "user_data": {"a": dict(zip("xy", own, strict=True))}}
    Path("any.json").write_text(json.dumps(content))
    with contextlib.suppress(InputError):
        assert load_data("custom", "any.json").client_names == ("a",)
