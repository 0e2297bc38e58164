"""A text table as a spreadsheet, an instrument, pandas, R, NumPy or MATLAB writes it."""

import collections
import itertools
import re
import statistics
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jdtfl.data.tables.header import HEAD_ROWS, Header, Numbered, Score, find_header
from jdtfl.data.tables.numerals import is_number
from jdtfl.data.tables.rows import COMMENT, Cells, table_of
from jdtfl.data.tables.table import Table, check_rows
from jdtfl.settings import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOST_COLUMNS = 100_000
# No text file has this. As a last row, it shows whether a quotation mark has stayed open.
_END = "\0"


def _parsed(text: str, delimiter: str, width: int) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the rows of this `width` as a table of text, with their numbers from 0.

    Rows of any other width, such as comments, follow in a table for each.
    """
    if width > _MOST_COLUMNS:
        raise InputError(f"a row is past the limit of {_MOST_COLUMNS:,} values")
    others: dict[int, dict[int, str]] = collections.defaultdict(dict)

    def set_aside(row: Any) -> str:
        others[row.actual_columns][row.number - 1] = row.text
        return "skip"

    content, names = f"{text}\n".encode(), list(map(str, range(width)))
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content), column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, "string")),
    )
    skipped = [number for rows in others.values() for number in rows]
    yield np.delete(np.arange(len(table) + len(skipped)), skipped), table
    for own_width, rows in others.items():
        _, own = next(_parsed("\n".join(rows.values()), delimiter, own_width))
        yield np.array(list(rows)), own


def _tidied(text: str, delimiter: str) -> str:
    """Remove the spaces and quotation marks that would mislead the parser."""
    text = "\n" + text
    if delimiter == " ":
        text = text.replace("\t", " ")
        while "  " in text:
            text = text.replace("  ", " ")
        text = text.replace("\n ", "\n").replace(" \n", "\n").removesuffix(" ")
    if '"' in text:
        comments = rf"\n[{''.join(COMMENT)}].*"
        text = re.sub(comments, lambda found: _without_lone_quotes(found[0]), text)
        if ' "' in text:
            text = re.sub(rf'([\n{delimiter}]) +"(?![\n{delimiter}])', r'\1"', text)
    return text[1:]


def _without_lone_quotes(line: str) -> str:
    return line.replace('"', "") if line.count('"') % 2 else line


def _split(lines: Mapping[int, str], delimiter: str) -> list[Numbered]:
    """Return the cells of a few lines, by their numbers."""
    text = _tidied("\n".join(map(_without_lone_quotes, lines.values())), delimiter)
    rows: dict[int, list[str]] = {}
    for numbers, table in _parsed(text, delimiter, 1):
        columns = (column.to_pylist() for column in table.columns)
        rows |= dict(zip(numbers.tolist(), map(list, zip(*columns, strict=True)), strict=True))
    return list(zip(lines, map(rows.__getitem__, sorted(rows)), strict=False))


def _with_row_names(
    rows: list[Numbered], lines: Mapping[int, str], delimiter: str
) -> list[Numbered]:
    """R starts each row with its name, and leaves that column out of the header."""
    widths = [len(cells) for _, cells in rows]
    start = max((at + 1 for at, width in enumerate(widths) if width != widths[-1]), default=0)
    if not start or widths[start - 1] != widths[-1] - 1:
        return rows
    (line, header), body = rows[start - 1], rows[start:]
    names = [cells[0].strip() for _, cells in body]
    are_quoted = all(lines[number].startswith('"') for number, _ in body)
    are_names = names == [str(n + 1) for n in range(len(names))] or not any(map(is_number, names))
    # A decimal comma would give a value too many as well.
    is_clear = delimiter != "," or any("." in lines[number] for number, _ in body)
    has_values = any(cells[-1].strip() for _, cells in body) and not any(map(is_number, header))
    if len(set(names)) == len(names) and has_values and (are_quoted or (are_names and is_clear)):
        return [*rows[: start - 1], (line, ["", *header]), *body]
    return rows


def _head(lines: Mapping[int, str], delimiter: str) -> list[Numbered]:
    """NumPy's "#" and MATLAB's "%" may stand before the header, but not before numbers."""
    bare = {}
    for number, line in lines.items():
        is_comment = line.startswith(COMMENT) and line[1:2] != delimiter.strip()
        line = line.lstrip("#% ") if is_comment else line
        if not (is_comment and line.lstrip("+-.")[:1].isdigit()):
            bare[number] = line
    return _with_row_names(_split(bare, delimiter), bare, delimiter)


def _first_lines(text: str) -> dict[int, str]:
    """Return the first lines that are not blank, by their numbers from 1."""
    numbered = enumerate((found[0] for found in re.finditer(r"(?m)^.*", text)), start=1)
    return dict(itertools.islice((pair for pair in numbered if pair[1].strip()), HEAD_ROWS))


def _cells(text: str, header: Header, usual_width: int) -> Cells:
    body = "".join(text.split("\n", header.body_line - 1)[header.body_line - 1 :])
    parts = list(
        _parsed(f"{_tidied(body, header.delimiter)}\n{_END}", header.delimiter, usual_width)
    )
    order = np.concatenate([numbers for numbers, _ in parts]).argsort(kind="stable")
    is_in_order = (np.diff(order) > 0).all()

    def column(at: int) -> Any:
        pieces = (
            table[at].chunks if at < table.num_columns else [pa.repeat("", len(table))]
            for _, table in parts
        )
        joined = pa.chunked_array(itertools.chain(*pieces), pa.string()).combine_chunks()
        return joined if is_in_order else joined.take(order)

    def filled(table: Any) -> np.ndarray:
        counts = np.zeros(len(table), np.int32)
        for at in range(header.width, table.num_columns):
            counts[pc.not_equal(pc.utf8_trim_whitespace(table[at]), "").to_numpy()] = at + 1
        return counts

    def place(row: int) -> str:
        breaks = (pc.sum(pc.count_substring(own[:row], "\n"), min_count=0) for own in columns)
        return f"line {header.body_line + row + sum(count.as_py() for count in breaks)}"

    columns, last = list(map(column, range(header.width))), len(order) - 1
    if columns[0][last].as_py() != _END:
        raise InputError(f"{place(last)}: a quotation mark is never closed")
    is_short = [np.full(len(table), table.num_columns < header.width) for _, table in parts]
    return Cells(
        [own[:last] for own in columns],
        np.concatenate(is_short)[order[:last]],
        np.concatenate([filled(table) for _, table in parts])[order[:last]],
        place,
    )


def text_table(text: str, score: Score) -> Table:
    check_rows(text.count("\n") - HEAD_ROWS)
    lines = _first_lines(text)
    heads = {delimiter: _head(lines, delimiter) for delimiter in _DELIMITERS}
    header = find_header(heads, score)
    widths = {
        delimiter: statistics.mode([len(c) for n, c in head if n >= header.body_line] or [0])
        for delimiter, head in heads.items()
    }
    if lines[header.line].startswith(COMMENT) and widths[header.delimiter] == 1:
        # numpy.savetxt takes the header as typed, whatever separates the numbers.
        fitting = (each for each in _DELIMITERS if widths[each] == header.width)
        header = header._replace(delimiter=next(fitting, header.delimiter))
    cells = _cells(text, header, widths[header.delimiter] or header.width)
    return table_of(header, cells, "." if header.delimiter in (",", " ") else None)
