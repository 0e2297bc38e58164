"""The header among the first rows of text cells, under any titles and above any units."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jdtfl.data.tables.numerals import is_number
from jdtfl.settings import InputError
from jdtfl.settings.units import parse_unit

Numbered = tuple[int, list[str]]  # a row's cells, after its line number
Score = Callable[[list[str]], int]  # how many of these headings are known

HEAD_ROWS = 60
_ROWS_TRIED, _CELLS_TRIED = 3, 24


class Header(NamedTuple):
    names: list[str] | None  # None above bare numbers
    line: int
    body_line: int
    width: int
    delimiter: str


def filled(cells: list[str]) -> int:
    """The cells up to the last one that is not empty."""
    return next((len(cells) - n for n, cell in enumerate(reversed(cells)) if cell), 0)


def _numbers_in(cells: list[str]) -> list[bool]:
    tried = cells if len(cells) <= _CELLS_TRIED else cells[: _CELLS_TRIED - 1] + cells[-1:]
    return [is_number(cell) for cell in tried if cell]


def _are_counted_names(cells: list[str]) -> bool:
    """As pandas heads an array's columns."""
    names = cells[not cells[0] :]
    return len(cells) > 1 and names == list(map(str, range(len(names))))


def _with_units(header: Header, below: Sequence[Numbered]) -> Header:
    """Instruments write the units into a row of their own."""
    if not below or not header.names or any(_numbers_in(below[0][1])):
        return header
    units = [cell.strip("[]() -") for cell in below[0][1]]
    is_blank = len(units) > 1 and not any(units)
    # A lone letter such as W or m could be a category, unless it stands above a number.
    above = itertools.zip_longest(units, below[1][1] if len(below) > 1 else (), fillvalue="")
    if not (is_blank or any(parse_unit(u) and (len(u) > 1 or is_number(c)) for u, c in above)):
        return header
    pairs = itertools.zip_longest(header.names, units[: header.width], fillvalue="")
    names = [f"{name} ({unit})" if unit else name for name, unit in pairs]
    return header._replace(names=names, body_line=below[0][0] + 1)


def _candidates(
    rows: Sequence[Numbered], delimiter: str, score: Score
) -> Iterator[tuple[tuple[int, ...], Header]]:
    """Each row that could be the header or start bare numbers, after how likely that is."""
    numbers = [_numbers_in(cells) for _, cells in rows]
    for at, (line, cells) in enumerate(rows):
        is_real = delimiter != " "
        if all(numbers[at]) and not _are_counted_names(cells):
            first = Header(None, line, line, filled(cells), delimiter)
            yield (False, False, 0, True, len(numbers[at]), is_real), first
            if len(rows[-1][1]) == len(cells):
                return
            continue
        header = Header(cells, line, line + 1, len(cells), delimiter)
        header = _with_units(header, rows[at + 1 :])
        known = score(header.names or [])
        if not known and any(numbers[at]) and not _are_counted_names(cells):
            if numbers[at] == numbers[-1]:  # samples with a label, under no header
                first = Header(None, line, line, len(cells), delimiter)
                yield (False, False, 0, True, len(numbers[at]), is_real), first
            continue
        following = zip(rows[at + 1 : at + 1 + _ROWS_TRIED], numbers[at + 1 :], strict=False)
        fits = any(
            any(found) and filled(row) <= len(cells) and filled(cells) <= len(row)
            for (_, row), found in following
        )
        is_named = known > 0 and (fits or is_real)
        yield (is_named, fits, known * is_named, False, len(numbers[at]), is_real), header


def find_header(splits: Mapping[str, Sequence[Numbered]], score: Score) -> Header:
    """From the first rows as each delimiter splits them. Among equals the first wins."""
    found: list[tuple[tuple[int, ...], Header]] = []
    for delimiter, rows in splits.items():
        stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
        found += _candidates([row for row in stripped if any(row[1])], delimiter, score)
    if not found:
        raise InputError("found no header. Start with the columns' names, such as gain_db,samples")
    return max(found, key=lambda pair: pair[0])[1]
