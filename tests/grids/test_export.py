import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io

import jdtfl
from jdtfl import InputError
from jdtfl.engine.export import DisplayTable, as_latex
from jdtfl.engine.formatting import NumberText
from tests.helpers import FIXTURES, made_up_grid

NAMES = ["<script>&", r"[5% $x_1^2$ #{\input}~", "基准"]
KINDS = ["cost", "train", "run", "reproduction"]


@pytest.fixture
def results():
    return made_up_grid({"power_max_w": ["0 dBm", "23 dBm"]}, variants={n: {} for n in NAMES})


def table_in(results):
    rows = ElementTree.fromstring(f"<a>{results._repr_html_()}</a>").find(".//table").iter("tr")
    return [[cell.text for cell in row] for row in rows]


def test_a_notebook_shows_a_table_whose_text_stays_text(results):
    head, *rows = table_in(results)
    assert head[:2] == ["power_max dBm", "variant"]
    assert [row[:2] for row in rows] == [[level, n] for level in ("0", "23") for n in NAMES]
    means = [float(row[head.index("energy J")].split()[0]) for row in rows]
    assert means == pytest.approx(results["energy_j_mean"], abs=5e-4)


def test_latex_has_the_chosen_columns_and_escapes_text(results):
    text = results.to_latex("table.tex", ["energy_j", "trials"])
    assert Path("table.tex").read_text("utf-8") == text
    head, *rows = (line[:-3].split(" & ") for line in text.split("\n") if line.endswith(r"\\"))
    assert head == ["Maximum transmit power (dBm)", "Variant", "Energy (J)", "trials"]
    assert [row[1] for row in rows[:2]] == [
        r"\textless{}script\textgreater{}\&",
        r"{[}5\% \$x\_1\textasciicircum{}2\$ \#\{\textbackslash{}input\}\textasciitilde{}",
    ]
    mean, low, high = (results[f"energy_j_{end}"][5] for end in ("mean", "low", "high"))
    assert rows[5][::2] == ["$23$", rf"${mean:.3f} \pm {max(high - mean, mean - low):.3f}$ ?"]
    assert "Paired" not in results.to_latex()
    with pytest.raises(InputError, match="Did you mean 'energy_j'"):
        results.to_latex(columns="energy")


def test_latex_sets_small_numbers_and_bounds_as_maths():
    cells = {"a": "4.00e-04 ± 4.1e-05", "b": "< 3.7e-06", "c": ">= 4.3", "d": "-", "e": "1,000"}
    text = as_latex(
        DisplayTable("two\nlines", [{name: NumberText(cell) for name, cell in cells.items()}])
    )
    assert text.startswith("% two lines\n")
    assert (
        r"$4.00 \times 10^{-4} \pm 4.1 \times 10^{-5}$ & $< 3.7 \times 10^{-6}$ & $\geq 4.3$ & "
        r"-- & $1{,}000$"
    ) in text


def test_a_mat_file_has_every_column_in_si_units(results):
    stored = scipy.io.loadmat(results.to_mat("a.mat"), simplify_cells=True)
    for name, column in results.items():
        np.testing.assert_array_equal(stored[name], column)
    assert (stored["power_max_w"][0], stored["trials"].dtype) == (1e-3, float)
    assert json.loads(stored["manifest"])["axes"]["variant"] == NAMES


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_folder_is_shown_and_exported(version, kind, cli):
    folder = FIXTURES / f"format_{version}" / kind
    loaded = jdtfl.load(folder)
    assert len(table_in(loaded)) == 1 + len(loaded.rows)
    assert [cli("export", folder, name)[0] for name in ("a.tex", "a.MAT", "a.xlsx")] == [0, 0, 2]
    assert Path("a.tex").read_text("utf-8").count(" \\\\\n") == 1 + len(loaded.rows)
    stored = scipy.io.loadmat("a.MAT", simplify_cells=True)
    assert stored.keys() >= loaded.keys()
    if kind == "train":
        assert stored["curves"]["accuracy_mean"].tolist() == loaded.curves["accuracy_mean"].tolist()
