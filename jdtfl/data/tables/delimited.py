"""A text table as a spreadsheet, an instrument, pandas, NumPy or MATLAB writes it."""

import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from jdtfl.data.tables.header import HEAD_ROWS, Header, Numbered, Score, find_header
from jdtfl.data.tables.numerals import SEPARATOR
from jdtfl.data.tables.rows import BLOCK_ROWS, COMMENT, Block, are_plain, row_by_row, table_of
from jdtfl.data.tables.table import Table, check_rows
from jdtfl.settings import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LONGEST_LINE = 2**22
_FEW_CELLS = 100_000  # are read in the time that pyarrow takes to import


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
    source = map(lines.__getitem__, range(first_line - 1, len(lines)))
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


def _arrow_columns(
    lines: list[str], delimiter: str, width: int, positions: Sequence[int]
) -> list[str] | None:
    """Unless a line is no row of that `width`."""
    import pyarrow.compute
    import pyarrow.csv

    names = list(map(str, range(width)))
    wanted = dict.fromkeys((names[at] for at in positions), "string")
    # A quotation mark that stays open would swallow this last row.
    content = "\n".join([*lines, delimiter.join(names), ""]).encode()
    try:
        found = pyarrow.csv.read_csv(
            pyarrow.BufferReader(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content), column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
        )
    except pyarrow.ArrowInvalid:
        return None
    if len(found) != len(lines) + 1:
        return None
    ends = pyarrow.array([0, len(lines)], "int32")
    columns = (pyarrow.ListArray.from_arrays(ends, own.combine_chunks()) for own in found.columns)
    return [pyarrow.compute.binary_join(own, SEPARATOR)[0].as_py() for own in columns]


def _at_once(
    lines: list[str], first_line: int, header: Header, positions: Sequence[int]
) -> Block | None:
    """What `row_by_row` would give, many times faster, if each line is empty or a plain row."""
    delimiter, numbers = header.delimiter, itertools.compress(itertools.count(first_line), lines)
    text = "\n".join(rows := list(filter(None, lines)))
    # pyarrow would not skip the spaces before a quotation mark.
    if not rows or ('"' if delimiter == " " else ' "') in text or text.startswith("\ufeff"):
        return None
    if delimiter == " ":
        rows = re.sub("  +", " ", "\n".join(map(str.strip, rows)).replace("\t", " ")).split("\n")
    spare = range(header.width, width := len(_split(rows[0], delimiter)))
    if width < header.width:
        return None
    found = _arrow_columns(rows, delimiter, width, [*positions, *spare])
    if not found or any(own.strip(SEPARATOR + " ") for own in found[len(positions) :]):
        return None
    columns = dict(zip(positions, found, strict=False))
    return Block(list(numbers), columns) if are_plain(columns[0], header) else None


def _blocks(
    lines: list[str], header: Header, positions: Sequence[int], sample: bool
) -> Iterator[Block]:
    line, is_large = header.body_line, len(lines) * header.width > _FEW_CELLS and not sample

    def rows_before(stop: int) -> Iterator[Numbered]:
        """The last may reach past `stop`, with a line break in a cell."""
        nonlocal line
        for line, cells in _rows(lines, line, header.delimiter):  # noqa: B020
            if line >= stop:
                return
            yield line, cells
        line = len(lines) + 1

    while line <= len(lines):
        stop = line + BLOCK_ROWS
        if is_large and (block := _at_once(lines[line - 1 : stop - 1], line, header, positions)):
            line = stop
            yield block
        else:
            yield from row_by_row(rows_before(stop), header, "line", positions)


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
    return table_of(header, functools.partial(_blocks, lines, header), "line", usual_mark)
