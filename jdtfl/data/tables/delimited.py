"""A text table as a spreadsheet, an instrument, pandas, NumPy or MATLAB writes it."""

import csv
import itertools
from collections.abc import Iterable, Iterator

from jdtfl.data.tables.rows import COMMENT, HEAD_ROWS, Numbered, Score, find_header, table_of
from jdtfl.data.tables.table import Table, check_rows
from jdtfl.settings import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LONGEST_LINE = 2**22


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line], delimiter), [])
    except csv.Error:
        return []


def _rows(lines: list[str], first_line: int, delimiter: str) -> Iterator[Numbered]:
    source = itertools.islice(lines, first_line - 1, None)
    # A comment may hold a lone quotation mark.
    reader = _reader(
        (x.replace('"', "") if x[:1] in COMMENT and x.count('"') % 2 else x for x in source),
        delimiter,
    )
    line = first_line
    try:
        for cells in reader:
            following = first_line + reader.line_num  # type: ignore[attr-defined]
            spanned = lines[line - 1 : following - 1] if following > line + 1 else ()
            if spanned and sum(part.count('"') for part in spanned) % 2:
                raise csv.Error("a quotation mark is never closed")
            yield line, cells
            line = following
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None


def _head(lines: list[str], delimiter: str) -> list[Numbered]:
    """NumPy's "#" and MATLAB's "%" may stand before the header, but not before numbers."""
    filled = ((n, line) for n, line in enumerate(lines, start=1) if line.strip())
    head = []
    for number, line in itertools.islice(filled, HEAD_ROWS):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number} is past the limit of {_LONGEST_LINE:,} characters")
        is_comment = line.startswith(COMMENT) and line[1:2] != delimiter.strip()
        bare = line.lstrip("#% ") if is_comment else line
        if not (is_comment and bare.lstrip("+-.")[:1].isdigit()):
            head.append((number, _split(bare, delimiter)))
    return head


def text_table(text: str, score: Score) -> Table:
    check_rows(text.count("\n") - HEAD_ROWS)
    lines = text.split("\n")
    header = find_header({each: _head(lines, each) for each in _DELIMITERS}, score)
    body = itertools.islice(lines, header.body_line - 1, None)
    first = next((line for line in body if line.strip()), "")
    if lines[header.line - 1].startswith(COMMENT) and len(_split(first, header.delimiter)) == 1:
        # numpy.savetxt takes the header as typed, whatever separates the numbers.
        fitting = (each for each in _DELIMITERS if len(_split(first, each)) == header.width)
        header = header._replace(delimiter=next(fitting, header.delimiter))
    usual_mark = "." if header.delimiter in (",", " ") else None
    return table_of(
        header, lambda: _rows(lines, header.body_line, header.delimiter), "line", usual_mark
    )
