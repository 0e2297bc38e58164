"""The search for a table's header, which may stand under titles and above a row of units."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jdtfl.data.tables.numerals import is_number
from jdtfl.settings import InputError
from jdtfl.settings.units import parse_unit

NumberedRow = tuple[int, list[str]]  # a row's line number and its fields
CountKnown = Callable[[list[str]], int]  # counts the headings that the caller recognises

HEAD_ROWS = 60
_ROWS_TRIED, _FIELDS_TRIED = 3, 24


class Header(NamedTuple):
    """The header of a text table.

    Attributes:
        names: The headings, or None if the table starts with its values.
        line: The header's line number, from 1.
        body_line: The number of the first line after the header and its units.
        width: The number of columns.
        delimiter: The character between the fields.
    """

    names: list[str] | None
    line: int
    body_line: int
    width: int
    delimiter: str


class _Rank(NamedTuple):
    """The evidence that a row starts the table. Ranks compare in the order of their fields."""

    has_known_heading: bool = False
    fits_rows_below: bool = False
    known_headings: int = 0
    holds_values: bool = False
    filled_fields: int = 0
    has_clear_delimiter: bool = False  # Spaces also separate the words of a title.


def _filled_width(fields: list[str]) -> int:
    """Count the fields up to the last one that is not empty."""
    return next((len(fields) - n for n, field in enumerate(reversed(fields)) if field), 0)


def _numbers_in(fields: list[str]) -> list[bool]:
    """Return whether each filled field is a number. A long row is judged by a sample."""
    tried = fields if len(fields) <= _FIELDS_TRIED else fields[: _FIELDS_TRIED - 1] + fields[-1:]
    return [is_number(field) for field in tried if field]


def _are_column_numbers(fields: list[str]) -> bool:
    """Return whether the fields count 0, 1, 2, as pandas heads an array's columns."""
    names = fields if fields[0] else fields[1:]
    return len(fields) > 1 and names == list(map(str, range(len(names))))


def _with_units(header: Header, below: Sequence[NumberedRow]) -> Header:
    """Add the units to the headings, if an instrument wrote them into a row of their own."""
    if not below or not header.names or any(_numbers_in(below[0][1])):
        return header
    units = [field.strip("[]() -") for field in below[0][1]]
    is_blank = len(units) > 1 and not any(units)
    # A lone letter such as W or m could be a category, unless it stands above a number.
    above = itertools.zip_longest(units, below[1][1] if len(below) > 1 else (), fillvalue="")
    if not (is_blank or any(parse_unit(u) and (len(u) > 1 or is_number(c)) for u, c in above)):
        return header
    pairs = itertools.zip_longest(header.names, units[: header.width], fillvalue="")
    names = [f"{name} ({unit})" if unit else name for name, unit in pairs]
    return header._replace(names=names, body_line=below[0][0] + 1)


def _candidates(
    rows: Sequence[NumberedRow], delimiter: str, count_known: CountKnown
) -> Iterator[tuple[_Rank, Header]]:
    """Yield each row that could be the header or the first row of values, with its rank."""
    numbers = [_numbers_in(fields) for _, fields in rows]
    is_clear = delimiter != " "
    for at, (line, fields) in enumerate(rows):
        rank = _Rank(filled_fields=len(numbers[at]), has_clear_delimiter=is_clear)
        if all(numbers[at]) and not _are_column_numbers(fields):
            first = Header(None, line, line, _filled_width(fields), delimiter)
            yield rank._replace(holds_values=True), first
            if len(rows[-1][1]) == len(fields):
                return
            continue
        header = Header(fields, line, line + 1, len(fields), delimiter)
        header = _with_units(header, rows[at + 1 :])
        known = count_known(header.names or [])
        if not known and any(numbers[at]) and not _are_column_numbers(fields):
            if numbers[at] == numbers[-1]:  # These are labelled samples without a header.
                first = Header(None, line, line, len(fields), delimiter)
                yield rank._replace(holds_values=True), first
            continue
        following = zip(rows[at + 1 : at + 1 + _ROWS_TRIED], numbers[at + 1 :], strict=False)
        fits = any(
            any(found) and _filled_width(row) <= len(fields) and _filled_width(fields) <= len(row)
            for (_, row), found in following
        )
        if known > 0 and (fits or is_clear):
            rank = rank._replace(has_known_heading=True, known_headings=known)
        yield rank._replace(fits_rows_below=fits), header


def find_header(
    rows_by_delimiter: Mapping[str, Sequence[NumberedRow]], count_known: CountKnown
) -> Header:
    """Return the likeliest header, given the first rows as each delimiter splits them.

    Among rows of equal rank, the first wins.
    """
    found: list[tuple[_Rank, Header]] = []
    for delimiter, rows in rows_by_delimiter.items():
        stripped = ((line, [field.strip() for field in fields]) for line, fields in rows)
        found += _candidates([row for row in stripped if any(row[1])], delimiter, count_known)
    if not found:
        raise InputError("found no header. Start with the columns' names, such as gain_db,samples")
    return max(found, key=lambda pair: pair[0])[1]
