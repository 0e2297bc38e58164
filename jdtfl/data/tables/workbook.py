"""A sheet of an Excel workbook. Only stored values are read: no formula or macro ever runs."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from jdtfl.data.tables.body import Body, text_column, text_of
from jdtfl.data.tables.header import HEAD_ROWS, Score, find_header
from jdtfl.data.tables.rows import Cells, table_of
from jdtfl.data.tables.table import MAX_VALUES, Table, check_unpacked, listed, reading
from jdtfl.settings import InputError
from jdtfl.settings.notes import note

_KIND = "an Excel workbook"
_TWO_LETTERS = re.compile(rb"""r=(?<=\sr=)["']([A-Za-z]{2,})\d""")
_ERROR_CELL = re.compile(rb"""\st=["']e["']""")

_FORMULA_CELL = re.compile(
    rb"""<(?P<prefix>\w+:|)c\b(?P<attributes>[^<>]*)>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</[^>]*>)\s*"""
    rb"""(?:<(?:\w+:)?v\b[^<>]*(?:/>|>(?P<value>[^<]*)</[^>]*>))?\s*</(?:\w+:)?c>"""
)
_UNCALCULATED = "#UNCALCULATED!"


def _with_formulas_marked(sheet: bytes, awaits_calculation: bool) -> bytes:
    """Programs write formulas without a value, or with 0 and a request to calculate on opening."""

    def marked(cell: re.Match[bytes]) -> bytes:
        value, is_text = (cell["value"] or b"").strip(), b'"str"' in cell["attributes"]
        if (value or is_text) and not (awaits_calculation and value in (b"", b"0")):
            return cell[0]
        prefix, attributes = cell["prefix"], re.sub(rb"\st=\S+", b"", cell["attributes"])
        stored = b"<%sv>%s</%sv>" % (prefix, _UNCALCULATED.encode(), prefix)
        return b'<%sc%s t="str">%s</%sc>' % (prefix, attributes, stored, prefix)

    return _FORMULA_CELL.sub(marked, sheet) if re.search(rb"f(?<=[<:]f)[\s>/]", sheet) else sheet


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

    So are formulas without a value. The library would read both as empty cells, which take a
    setting's value.
    """
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(plain, "w") as copy:
        check_unpacked(sum(member.file_size for member in archive.infolist()))
        awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if b"sheetData" in part:
                _check_extent(part)
                part = _with_formulas_marked(part, awaits_calculation)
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
        rows, above = chosen.to_python(), chosen.start[0] if chosen.start else 0

    head = [(above + n, list(map(text_of, row))) for n, row in enumerate(rows[:HEAD_ROWS], start=1)]
    header = find_header({"": head}, score)
    rows = rows[header.body_line - above - 1 :]
    header = header._replace(width=len(head[0][1]))  # all rows are equally long
    columns = [text_column(row[at] for row in rows) for at in range(header.width)]
    none = np.zeros(len(rows), bool)
    table = table_of(
        header, Cells(columns, none, none, lambda n: f"row {header.body_line + n}"), "."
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
