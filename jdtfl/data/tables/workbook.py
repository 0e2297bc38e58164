"""A sheet of an Excel workbook. Only stored values are read: no formula or macro ever runs."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc
import python_calamine

from jdtfl.data.tables.body import Body, text_column, text_of
from jdtfl.data.tables.header import HEAD_ROWS, CountKnown, find_header
from jdtfl.data.tables.rows import TextRows, table_of
from jdtfl.data.tables.table import MAX_VALUES, SourceTable, check_unpacked, listed, reading_as
from jdtfl.settings import InputError
from jdtfl.system.messages import note

_KIND = "an Excel workbook"
_TWO_LETTERS = re.compile(rb"""r=(?<=\sr=)["']([A-Za-z]{2,})\d""")
# A formula whose stored value is absent or matches %b. An empty text is a value.
_BARE_FORMULA = (
    rb'(<(\w+:|)c\b(?![^>]*"str")[^>]*>\s*<\2f\b(?:[^>]*/>|[^>]*>[^<]*</\2f>))'
    rb"\s*(?:<\2v ?/>|<\2v>%b</\2v>)?\s*(?=</\2c>)"
)
_UNCALCULATED = "#UNCALCULATED!"


def _check_extent(sheet: bytes) -> None:
    """Refuse a sheet that spans too many rows and columns.

    The library fills the rectangle around all values, so one stray value could exhaust the memory.
    """
    letters = max(set(_TWO_LETTERS.findall(sheet)), key=lambda n: (len(n), n.upper()), default=b"Z")
    columns = sum(26**n * (code - 64) for n, code in enumerate(letters.upper()[:-9:-1]))
    digits = len(str(MAX_VALUES // columns))  # a row with fewer cannot be past the limit
    numbers = set(re.findall(rb"""r=(?<=\sr=)["'][A-Za-z]*+(\d{%d,})["']""" % digits, sheet))
    rows = max((int(number[:12]) for number in numbers), default=1)
    if rows * columns > MAX_VALUES:
        raise InputError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, past the limit of "
            f"{MAX_VALUES:,} values. Clear any stray value far from the table"
        )


def _checked_archive(content: bytes) -> io.BytesIO:
    """Return the archive with its sizes checked, and each formula without a value marked.

    The library would read such a formula as an empty field, which silently takes a setting's value.
    """
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(plain, "w") as copy:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        # Some programs store 0 for every formula, and ask for a calculation on opening.
        placeholder = b"0?" if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") else b""
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if b"sheetData" in part:
                _check_extent(part)
                marked = rb"\1<\2v>%b</\2v>" % _UNCALCULATED.encode()
                if re.search(rb"f(?<=[<:]f)\b", part):
                    part = re.sub(_BARE_FORMULA % placeholder, marked, part)
            copy.writestr(name, part)
    plain.seek(0)
    return plain


def _choose_sheet(workbook: Any, sheet: str | None) -> Any:
    """Return the named sheet, or else the only one that is not empty."""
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


def workbook_table(content: bytes, sheet: str | None, count_known: CountKnown) -> SourceTable:
    """Return the table on a workbook's sheet."""
    with reading_as(_KIND):
        chosen = _choose_sheet(python_calamine.load_workbook(_checked_archive(content)), sheet)
        rows = chosen.to_python(preserve_errors=True)
    above = chosen.start[0] if chosen.start else 0

    head = [(above + n, list(map(text_of, row))) for n, row in enumerate(rows[:HEAD_ROWS], start=1)]
    header = find_header({"": head}, count_known)
    rows = rows[header.body_line - above - 1 :]
    columns = [text_column(own) for own in zip(*rows, strict=True)]
    counts = np.full(len(rows), header.width)
    table = table_of(
        header, TextRows(columns, counts, lambda n: f"row {header.body_line + n}"), "."
    )

    def read(positions: Sequence[int]) -> Body:
        body = table.read(positions)
        for at, column in body.columns.items():
            if (row := pc.index(column, _UNCALCULATED).as_py()) >= 0:
                raise InputError(
                    f"{body.place(row)}, {table.header[at]}: the formula has no stored value. Open "
                    "the workbook in a spreadsheet program, recalculate it, and save it"
                )
        return body

    return table._replace(read=read)
