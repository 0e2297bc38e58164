"""A sheet of an Excel workbook. Only stored values are read: no formula or macro ever runs."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from jdtfl.data.tables.header import HEAD_ROWS, Numbered, Score, find_header
from jdtfl.data.tables.numerals import SEPARATOR
from jdtfl.data.tables.rows import BLOCK_ROWS, Block, are_plain, row_by_row, table_of
from jdtfl.data.tables.table import (
    MAX_VALUES,
    Table,
    check_unpacked,
    listed,
    reading,
    text_of,
)
from jdtfl.settings import InputError
from jdtfl.settings.notes import note

_KIND = "an Excel workbook"
_TWO_LETTERS = re.compile(rb"""r=(?<=\sr=)["']([A-Za-z]{2,})\d""")
_ERROR_CELL = re.compile(rb"""\st=["']e["']""")


def _check_extent(sheet: bytes) -> None:
    """The library fills the rectangle around all cells, so one stray cell could exhaust memory."""
    letters = max(set(_TWO_LETTERS.findall(sheet)), key=lambda n: (len(n), n.upper()), default=b"Z")
    columns = sum(26**n * (code - 64) for n, code in enumerate(letters.upper()[:-9:-1]))
    digits = len(str(MAX_VALUES // columns))  # a row with fewer cannot be past the limit
    numbers = set(re.findall(rb"""r=(?<=\sr=)["'][A-Za-z]*+(\d{%d,})["']""" % digits, sheet))
    rows = max((int(number[:12]) for number in numbers), default=1)
    if rows * columns > MAX_VALUES:
        raise InputError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, past the limit of "
            f"{MAX_VALUES:,} cells. Clear any stray cell far from the table"
        )


def _screened(content: bytes) -> io.BytesIO:
    """The archive with its sizes verified, and with errors such as #DIV/0! as text.

    The library would read those as empty cells, which take a setting's value.
    """
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(plain, "w") as copy:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if b"sheetData" in part:
                _check_extent(part)
                if b't="e"' in part or b"t='e'" in part:
                    part = _ERROR_CELL.sub(b' t="str"', part)
            copy.writestr(name, part)
    plain.seek(0)
    return plain


def _chosen(workbook: Any, sheet: str | None) -> Any:
    import python_calamine

    kinds = python_calamine.SheetTypeEnum
    names = [each.name for each in workbook.sheets_metadata if each.typ == kinds.WorkSheet]
    if sheet is not None:
        alike = (name for name in names if name.strip().casefold() == sheet.strip().casefold())
        if (name := next(alike, None)) is None:
            raise InputError(f"it has no sheet {sheet!r}, but {listed(names)}")
        return workbook.get_sheet_by_name(name, load_merged_cells=False)
    sheets = (workbook.get_sheet_by_name(name, load_merged_cells=False) for name in names)
    filled = {each.name: each for each in sheets if each.height}
    if len(filled) > 1:
        first = next(iter(filled))
        raise InputError(
            f"it has several sheets: {listed(list(filled))}. Choose one, as in --sheet {first!r}, "
            f"or sheet = {first!r} beside the file's name in a grid or in Python"
        )
    if not filled:
        raise InputError("all its sheets are empty")
    if len(names) > 1:
        note(f"reading the sheet {next(iter(filled))!r}, since the others are empty")
    return next(iter(filled.values()))


def workbook_table(content: bytes, sheet: str | None, score: Score) -> Table:
    import python_calamine

    with reading(_KIND):
        chosen = _chosen(python_calamine.load_workbook(_screened(content)), sheet)
        cells, above = chosen.to_python(), chosen.start[0] if chosen.start else 0

    def rows(first: int, stop: int | None = None) -> Iterator[Numbered]:
        for number, row in enumerate(cells[first - above - 1 : stop], start=first):
            yield number, list(map(text_of, row))

    def blocks(positions: Sequence[int], sample: bool) -> Iterator[Block]:
        for start in range(header.body_line - above - 1, len(cells), BLOCK_ROWS):
            own, first = cells[start : start + BLOCK_ROWS], start + above + 1
            columns = {at: SEPARATOR.join([text_of(row[at]) for row in own]) for at in positions}
            if len(own[0]) == header.width and are_plain(columns[0], header):
                yield Block(range(first, first + len(own)), columns)
            else:
                yield from row_by_row(rows(first, start + BLOCK_ROWS), header, "row", positions)

    header = find_header({"": list(rows(above + 1, HEAD_ROWS))}, score)
    return table_of(header, blocks, "row", ".")
