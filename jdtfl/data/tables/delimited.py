"""Delimited text, as a spreadsheet, an instrument, pandas, R, NumPy or MATLAB writes it."""

import collections
import itertools
import re
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jdtfl.data.tables.header import HEAD_ROWS, CountKnown, Header, NumberedRow, find_header
from jdtfl.data.tables.numerals import is_number
from jdtfl.data.tables.rows import COMMENT, TextRows, table_of
from jdtfl.data.tables.table import SourceTable, check_rows
from jdtfl.settings import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MAX_COLUMNS, _MAX_ROW_BYTES = 100_000, 2**22
_SLOW_BYTES = 2**26  # A longer text has its lines counted first, so that it is refused quickly.
# No text file has this character. Added as a last row, it shows a quotation mark that stays open.
_END_MARKER = "\0"


def _parse(text: bytes, delimiter: str, width: int, skipped: int = 0) -> list[tuple[Any, Any]]:
    """Split the text into fields, and group its rows by their number of fields.

    Returns:
        For each group, the indices of its rows and an Arrow table of their text. The group with
        `width` fields comes first. The others hold rows such as comments.
    """
    if width > _MAX_COLUMNS:
        raise InputError(f"a row is past the limit of {_MAX_COLUMNS:,} values")
    others: dict[int, dict[int, str]] = collections.defaultdict(dict)

    def set_aside(row: Any) -> str:
        others[row.actual_columns][row.number - 1 - skipped] = row.text + "\n"
        return "skip"

    names = list(map(str, range(width)))
    read_options = {"skip_rows": skipped, "block_size": _MAX_ROW_BYTES, "use_threads": False}
    parse_options = {"newlines_in_values": b'"' in text, "ignore_empty_lines": False}
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=names, **read_options),
            csv.ParseOptions(delimiter=delimiter, invalid_row_handler=set_aside, **parse_options),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, "string")),
        )
    except pa.ArrowInvalid:
        raise InputError("a quotation mark is never closed, or a row is over 4 MB long") from None
    aside = [number for rows in others.values() for number in rows]
    return [(np.delete(np.arange(len(table) + len(aside)), aside), table)] + [
        (list(rows), _parse("".join(rows.values()).encode(), delimiter, other_width)[0][1])
        for other_width, rows in others.items()
    ]


def _without_lone_quotes(line: bytes) -> bytes:
    return line.replace(b'"', b"") if line.count(b'"') % 2 else line


def _tidy(text: bytes, delimiter: str) -> bytes:
    """Remove the spaces and quotation marks that would mislead the parser."""
    if delimiter == " " or b'"' in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if delimiter == " ":
        text = text.replace(b"\t", b" ")
        while b"  " in text:
            text = text.replace(b"  ", b" ")
        text = text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")
    if b'"' in text:
        text = re.sub(rb"\n[#%].*", lambda comment: _without_lone_quotes(comment[0]), text)
    if b'"' in text and b' "' in text:
        text = re.sub(rf'([\n{delimiter}]) +"(?![\n{delimiter}])'.encode(), rb'\1"', text)
    return text if text.endswith(b"\n") else text + b"\n"


def _with_row_names(
    rows: list[NumberedRow], lines: Mapping[int, str], delimiter: str
) -> list[NumberedRow]:
    """Add an empty heading over R's row names, which its header leaves out."""
    widths = [len(fields) for _, fields in rows]
    start = max((at + 1 for at, width in enumerate(widths) if width != widths[-1]), default=0)
    if not start or widths[start - 1] != widths[-1] - 1:
        return rows
    (line, header), body = rows[start - 1], rows[start:]
    names = [fields[0].strip() for _, fields in body]
    are_quoted = all(lines[number].startswith('"') for number, _ in body)
    are_names = names == [str(n + 1) for n in range(len(names))] or not any(map(is_number, names))
    # Between commas, a decimal comma would give a value too many as well.
    is_clear = delimiter != "," or any("." in lines[number] for number, _ in body)
    has_values = any(fields[-1].strip() for _, fields in body) and not any(map(is_number, header))
    if len(set(names)) == len(names) and has_values and (are_quoted or (are_names and is_clear)):
        return [*rows[: start - 1], (line, ["", *header]), *body]
    return rows


def _first_rows(lines: Mapping[int, str], delimiter: str) -> list[NumberedRow]:
    """Split the first lines into fields.

    NumPy's "#" and MATLAB's "%" are dropped before text, which may be the header. Before numbers,
    they mark a row that is commented out.
    """
    bare, rows = {}, dict[int, list[str]]()
    for number, line in lines.items():
        is_comment = line.startswith(COMMENT) and line[1:2] != delimiter.strip()
        line = line.lstrip("#% ") if is_comment else line
        if not (is_comment and line.lstrip("+-.")[:1].isdigit()):
            bare[number] = line
    text = b"\n".join(_without_lone_quotes(line.encode()) for line in bare.values())
    for numbers, table in _parse(_tidy(text, delimiter), delimiter, 1):
        rows |= zip(numbers, (list(row.values()) for row in table.to_pylist()), strict=True)
    numbered = zip(bare, map(rows.__getitem__, sorted(rows)), strict=False)
    return _with_row_names(list(numbered), bare, delimiter)


def _body_rows(text: bytes, header: Header, usual_width: int) -> TextRows:
    """Return all rows under the header, cut or padded to its width."""
    text, is_quoted = _tidy(text, header.delimiter), b'"' in text
    parts = _parse(
        text + _END_MARKER.encode() if is_quoted else text,
        header.delimiter,
        usual_width,
        header.body_line - 1,
    )
    counts, pieces = [], []
    for _, table in parts:
        counts.append(np.full(len(table), min(table.num_columns, header.width), np.int32))
        for at in range(header.width, table.num_columns):
            counts[-1][pc.not_equal(pc.utf8_trim_whitespace(table[at]), "").to_numpy()] = at + 1
        padding = [pa.repeat("", len(table)) for _ in range(table.num_columns, header.width)]
        own = [*table.columns, *padding][: header.width]
        pieces.append(pa.table(own, list(map(str, range(header.width)))))
    table, count = pa.concat_tables(pieces), np.concatenate(counts)
    if len(parts) > 1:
        order = np.concatenate([numbers for numbers, _ in parts]).argsort(kind="stable")
        table, count = table.take(order), count[order]

    def place(row: int) -> str:
        breaks = (pc.sum(pc.count_substring(own[:row], "\n"), min_count=0) for own in table.columns)
        return f"line {header.body_line + row + sum(each.as_py() for each in breaks)}"

    if is_quoted and table[0][-1].as_py() != _END_MARKER:
        raise InputError(f"{place(len(table) - 1)}: a quotation mark is never closed")
    rows = len(table) - 1 if is_quoted else len(table)
    return TextRows(table[:rows].columns, count[:rows], place)


def text_table(text: bytes, count_known: CountKnown) -> SourceTable:
    """Find the delimiter and the header of a text in UTF-8, and return its table."""
    if len(text) > _SLOW_BYTES:
        check_rows(text.count(b"\n") - HEAD_ROWS)
    all_lines = (line[1].decode() for line in re.finditer(rb"([^\r\n]*)(\r\n?|\n|$)", text))
    filled = (pair for pair in enumerate(all_lines, start=1) if pair[1].strip())
    lines = dict(itertools.islice(filled, HEAD_ROWS))
    heads = {delimiter: _first_rows(lines, delimiter) for delimiter in _DELIMITERS}
    header = find_header(heads, count_known)
    widths = {
        delimiter: statistics.mode([len(c) for n, c in head if n >= header.body_line] or [0])
        for delimiter, head in heads.items()
    }
    if max(lines) < header.body_line and len(lines) < HEAD_ROWS:
        raise InputError("it has no rows under the header")
    if lines[header.line].startswith(COMMENT) and widths[header.delimiter] == 1:
        # numpy.savetxt takes the header as typed, whatever separates the numbers.
        fitting = (each for each in _DELIMITERS if widths[each] == header.width)
        header = header._replace(delimiter=next(fitting, header.delimiter))
    text_rows = _body_rows(text, header, widths[header.delimiter] or header.width)
    return table_of(header, text_rows, "." if header.delimiter in (",", " ") else None)
