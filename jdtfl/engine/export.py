"""A table for a notebook, for LaTeX and for MATLAB. Users' text stays text in each."""

import html
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdtfl.engine.files import atomic
from jdtfl.engine.shown import Number
from jdtfl.settings import InputError

MOST_SHOWN_ROWS = 200

_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "μ": r"\textmu{}"}
    # At the start of a row, these would be read as arguments of the line break before it.
    | {"[": "{[}", "*": "{*}", "\n": " "}
)


class Sheet(NamedTuple):
    """A table as it is shown."""

    title: str
    rows: Sequence[Mapping[str, str]]  # the cells by heading
    remarks: Sequence[str] = ()
    footnote: str = ""  # which LaTeX typesets, unlike the remarks


def as_html(sheet: Sheet) -> str:
    def row(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    head = row("th", sheet.rows[0] if sheet.rows else ())
    body = "\n".join(row("td", cells.values()) for cells in sheet.rows)
    remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in sheet.remarks)
    # These classes keep a notebook from typesetting what stands between dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(sheet.title)}</p>'
        f"<table><thead>{head}</thead><tbody>\n{body}\n</tbody></table>{remarks}</div>"
    )


def latex_text(text: str) -> str:
    return text.translate(_LATEX)


def _latex_cell(cell: str) -> str:
    if not isinstance(cell, Number):
        return latex_text(cell)
    maths = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", cell)
    for plain, sign in (("±", r"\pm"), (">=", r"\geq"), ("inf", r"\infty"), (",", "{,}")):
        maths = maths.replace(plain, sign)
    return "--" if cell == "-" else f"${maths.removesuffix(' ?')}$" + " ?" * cell.endswith("?")


def as_latex(sheet: Sheet) -> str:
    """A tabular for the package booktabs, with the title and the remarks as comments."""
    first = sheet.rows[0] if sheet.rows else {"": ""}
    columns = "".join("r" if isinstance(cell, Number) else "l" for cell in first.values())
    head, *body = (
        " & ".join(map(_latex_cell, cells)) + r" \\"
        for cells in (first, *(row.values() for row in sheet.rows))
    )
    comments = (f"% {' '.join(line.split())}" for line in (sheet.title, *sheet.remarks) if line)
    table = (rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body)
    footnote = rf"\multicolumn{{{len(columns)}}}{{l}}{{{latex_text(sheet.footnote)}}} \\"
    ending = (r"\bottomrule", *[footnote] * bool(sheet.footnote), r"\end{tabular}")
    return "\n".join([*comments, *table, *ending, ""])


def checked_target(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: name a file in a folder that exists")
    return path


def _for_matlab(value: Any) -> Any:
    """Numbers as doubles, whose quotients MATLAB does not round, and text as a cell array."""
    if isinstance(value, Mapping):
        return {name: _for_matlab(each) for name, each in value.items()}
    if not isinstance(value, np.ndarray):
        return float(value) if type(value) is int else value
    if value.dtype != object:
        return value if value.dtype == bool else value.astype(float)
    cells = [np.nan if cell is None else _for_matlab(cell) for cell in value]
    return np.array(cells, object if any(isinstance(cell, str) for cell in cells) else float)


def write_mat(path: Path, variables: Mapping[str, Any]) -> None:
    import scipy.io

    with atomic(path) as partial, partial.open("wb") as file:
        scipy.io.savemat(
            file,
            _for_matlab(variables),
            oned_as="column",
            long_field_names=True,
            do_compression=True,
        )
