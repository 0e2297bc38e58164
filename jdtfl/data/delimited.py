"""A table of text cells from a file as a spreadsheet, pandas, NumPy or MATLAB writes it."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jdtfl.settings import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOST_TITLE_LINES = 50
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


class TextTable(NamedTuple):
    header: list[str]
    header_line: int
    rows: Iterator[tuple[int, list[str]]]  # with their line numbers
    delimiter: str


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _rows(lines: list[str], first_line: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(
        io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    try:
        for cells in reader:
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                yield first_line + reader.line_num - 1, stripped
    except csv.Error as error:
        raise InputError(f"line {first_line + reader.line_num - 1}: {error}") from None


def read_table(text: str, score: Callable[[list[str]], int]) -> TextTable | None:
    """The table under the early line that `score` finds most like a header, if there is one.

    Lines above it are titles. NumPy's "#" and MATLAB's "%" before a header are dropped.
    """
    lines = text.split("\n")
    candidates = [
        (score(cells), number, delimiter, cells)
        for number, line in enumerate(lines[:_MOST_TITLE_LINES])
        for delimiter in _DELIMITERS
        if (cells := [cell.strip() for cell in _split(line.lstrip("#% "), delimiter)])
    ]
    # A real delimiter beats the space, and a line with nothing but names beats a title.
    best = max(candidates, key=lambda c: (c[0], c[2] != " ", -len(c[3])), default=None)
    if best is None or not best[0]:
        return None
    _, number, delimiter, header = best
    body = lines[number + 1 :]
    first = next((line for line in body if line.strip()), "")
    if lines[number].startswith(("#", "%")) and len(_split(first, delimiter)) == 1:
        # numpy.savetxt takes the header as typed, whatever separates the numbers.
        delimiter = next(
            (d for d in _DELIMITERS if len(_split(first, d)) == len(header)), delimiter
        )
    return TextTable(header, number + 1, _rows(body, number + 2, delimiter), delimiter)


def _bare(text: str) -> str:
    text = text.replace("\u2212", "-").lstrip("'")
    return re.sub(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(?!\d))", "", text)


def decimal_mark(cells: Iterator[str], delimiter: str) -> str | None:
    """ "." or "," if the numbers show which is the decimal mark, and None if they do not."""
    marks = set()
    for cell in cells:
        if ("," in cell or "." in cell) and not _GROUPED.fullmatch(cell := _bare(cell)):
            last = max(".,", key=cell.rfind)
            marks.add(last if cell.count(last) == 1 else ".,".replace(last, ""))
    if len(marks) == 1:
        return marks.pop()
    return "." if delimiter in (",", " ") and not marks else None


def parse_number(text: str, mark: str | None) -> float:
    """The number in a cell, given the file's decimal mark."""
    bare = _bare(text)
    if mark is None:
        if _GROUPED.fullmatch(bare):
            raise InputError(
                f"{text!r} could have a decimal mark or a thousands separator: remove the "
                "separators, or show another decimal digit"
            )
        mark = max(".,", key=bare.rfind)
    group = ".,".replace(mark, "")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?", bare):
        bare = bare.replace(group, "")
    if group in bare or not _NUMBER.fullmatch(bare := bare.replace(mark, ".")):
        raise InputError(f"{text!r} is not a finite number")
    return float(bare)
