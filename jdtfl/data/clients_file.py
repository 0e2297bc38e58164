"""A user's measured or ray-traced clients, from a CSV file."""

import itertools
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jdtfl.data.columns import COLUMNS, LABELS, NUMBERS, advice_on, column_name, positions_in
from jdtfl.data.delimited import TextTable, decimal_mark, parse_number, read_table
from jdtfl.data.text import check_decoded, read_text
from jdtfl.settings import InputError, Settings, located
from jdtfl.settings.notes import note
from jdtfl.settings.schema import CLIENT_LIMITS, MAX_SELECTED, ORDERED_PAIRS

MAX_MEGABYTES = 128
MAX_ROWS = 1_000_000

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
# Such as #DIV/0!, #N/A, #WERT! and the ### of a narrow column. They start as a comment does.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/]*[!?]|#[A-ZА-Я]{1,2}/?[A-ZА-Я]|#{3,}")


class ClientsFile(NamedTuple):
    columns: dict[str, np.ndarray]  # the numbers, with an entry for each client
    names: list[str] | None  # the client column
    cells: dict[str, list[int]]  # each cell's clients, in the order of the file


def _is_summary(row: tuple[int, list[str]]) -> bool:
    return bool(_SUMMARY.fullmatch(row[1][0]))


def _body(table: TextTable, positions: dict[str, int]) -> list[tuple[int, list[str]]]:
    width, rows = len(table.header), []
    for line, cells in itertools.islice(table.rows, MAX_ROWS + 1):
        is_comment = cells[0].startswith(("#", "%")) and (
            len(cells) < width
            or not (0 in map(positions.get, LABELS) or _SPREADSHEET_ERROR.fullmatch(cells[0]))
        )
        if is_comment or cells == table.header:
            continue
        if any(cells[width:]):
            hint = ". With decimal commas, separate the columns by semicolons" * (
                table.delimiter == ","
            )
            raise InputError(
                f"line {line} has {len(cells)} values, but the header has {width}{hint}"
            )
        rows.append((line, cells + [""] * (width - len(cells))))
    if rows and _is_summary(rows[-1]) and sum(map(_is_summary, rows)) == 1:
        note(f"ignoring line {rows.pop()[0]}, which looks like a summary of the others")
    if not 0 < len(rows) <= MAX_ROWS:
        raise InputError(
            f"more than {MAX_ROWS:,} rows, the limit" if rows else "no clients under the header"
        )
    return rows


def _column(
    name: str, texts: list[tuple[int, str]], mark: str | None, settings: Settings
) -> np.ndarray:
    low, high = (0, settings.subchannels - 1) if name == "subchannel" else NUMBERS[name]
    values = np.empty(len(texts))
    for index, (line, text) in enumerate(texts):
        try:
            if not text and name not in CLIENT_LIMITS:
                raise InputError("the value is missing")
            values[index] = value = parse_number(text, mark) if text else getattr(settings, name)
            if not low <= value <= high:
                raise InputError(
                    f"must be from {low:g} to {high:g}, not {text}{advice_on(name, value)}"
                )
            if name in ("samples", "subchannel") and value % 1:
                raise InputError(f"must be a whole number, not {text}")
        except InputError as error:
            raise InputError(f"line {line}, {name}: {error}") from None
    return values


def _cells(labels: list[str], lines: list[int]) -> dict[str, list[int]]:
    cells: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for index, (label, line) in enumerate(zip(labels, lines, strict=True)):
        if not label:
            raise InputError(f"line {line}, cell: the value is missing")
        # A slip in one label would split a cell, and so drop its interference without a word.
        first = spellings.setdefault(
            unicodedata.normalize("NFKC", label).casefold().rstrip("."), label
        )
        if first != label:
            raise InputError(
                f"line {line}: is the cell {label!r} the same as {first!r}? Spell them alike, or "
                "clearly apart"
            )
        cells.setdefault(label, []).append(index)
        if len(cells[label]) > MAX_SELECTED:
            raise InputError(
                f"line {line}: a cell may have up to {MAX_SELECTED} clients. A cell column splits "
                "them"
            )
    return cells


def _parse(text: str, settings: Settings) -> ClientsFile:
    table = read_table(text, lambda cells: len(set(map(column_name, cells)) & set(COLUMNS)))
    if table is None:
        raise InputError("found no header. Start with the columns' names, such as gain_db,samples")
    with located(f"line {table.header_line}"):
        positions = positions_in(table.header)
    if settings.subchannels == 1 and positions.pop("subchannel", None) is not None:
        note("ignoring the column subchannel: the band is whole unless you set subchannels")
    rows = _body(table, positions)
    # The first column without a name is the index that pandas and R write.
    for at, heading in enumerate(table.header[1:], start=1):
        if not heading and any(cells[at] for _, cells in rows):
            note(f"ignoring column {at + 1}, which has no name")
    numeric = {name: at for name, at in positions.items() if name in NUMBERS}
    mark = decimal_mark(
        (cells[at] for _, cells in rows for at in numeric.values()), table.delimiter
    )
    columns = {
        name: _column(name, [(line, cells[at]) for line, cells in rows], mark, settings)
        for name, at in numeric.items()
    }
    for pair in ORDERED_PAIRS:
        least, most = np.broadcast_arrays(*(columns.get(n, getattr(settings, n)) for n in pair))
        for index in np.flatnonzero(least > most)[:1]:
            raise InputError(
                f"line {rows[index][0]}: {pair[0]} ({least[index]:g}) is above {pair[1]} "
                f"({most[index]:g})"
            )
    labels = {
        name: [check_decoded(cells[positions[name]], f"line {line}") for line, cells in rows]
        for name in LABELS
        if name in positions
    }
    cells = _cells(labels.get("cell", ["1"] * len(rows)), [line for line, _ in rows])
    return ClientsFile(columns, labels.get("client"), cells)


def read_clients(path: Path, settings: Settings) -> ClientsFile:
    text = read_text(path, MAX_MEGABYTES)
    with located(path):
        return _parse(text, settings)
