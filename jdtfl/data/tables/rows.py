"""A table from rows of text cells, with its titles, comments, empty rows and totals left out."""

import array
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jdtfl.data.tables.numerals import SEPARATOR, is_number
from jdtfl.data.tables.table import Body, Table, check_rows
from jdtfl.settings import InputError
from jdtfl.settings.conversion import unit_called
from jdtfl.settings.notes import note

Numbered = tuple[int, list[str]]  # a row's cells, after its line number
Score = Callable[[list[str]], int]  # how many of these headings are known

HEAD_ROWS = 60
_SAMPLE_ROWS, _CELLS_AT_ONCE = 200, 2**16
_ROWS_TRIED, _CELLS_TRIED = 3, 24
COMMENT = ("#", "%")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
# Such as #DIV/0!, #N/A, #WERT! and the ### of a narrow column. They start as a comment does.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/]*[!?]|#[A-ZА-Я]{1,2}/?[A-ZА-Я]|#{3,}")
_FENCE = "```"  # ends a table that was copied from Markdown
_NUMBERED = re.compile(r"#\d+")


class Header(NamedTuple):
    names: list[str] | None  # None above bare numbers
    line: int
    body_line: int
    width: int
    delimiter: str


def _filled(cells: list[str]) -> int:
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
    if not (is_blank or any(len(unit) > 1 and unit_called(unit) for unit in units)):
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
            first = Header(None, line, line, _filled(cells), delimiter)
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
            any(found) and _filled(row) <= len(cells) and _filled(cells) <= len(row)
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


def _data_rows(
    rows: Iterable[Numbered], header: Header, word: str, starts_with_label: bool
) -> Iterator[Numbered]:
    width, heading = header.width, header.names[0] if header.names else None
    for line, cells in rows:
        first = cells[0].strip() if cells else ""
        if len(cells) == width and first not in ("", heading, _FENCE) and first[0] not in COMMENT:
            yield line, cells
            continue
        cells = [cell.strip() for cell in cells]
        is_value = starts_with_label or _NUMBERED.fullmatch(first)
        is_comment = first.startswith(COMMENT) and not (
            len(cells) >= width and (is_value or _SPREADSHEET_ERROR.fullmatch(first))
        )
        if is_comment or first == _FENCE or not any(cells) or cells == header.names:
            continue
        if any(cells[width:]):
            hint = ". With decimal commas, separate the columns by semicolons"
            above = "the header" if header.names else f"{word} {header.line}"
            raise InputError(
                f"{word} {line} has {_filled(cells)} values, but {above} has {width}"
                + hint * (header.delimiter == ",")
            )
        yield line, cells[:width] + [""] * (width - len(cells))


def _without_summary(rows: Iterator[Numbered], word: str) -> Iterator[Numbered]:
    """A last row of totals, unless other rows have such a label too."""
    if (last := next(rows, None)) is None:
        return
    labels = set()
    for row in rows:
        if last[1][0][:1] > "9":
            labels.add(last[1][0].strip())
        yield last
        last = row
    if _SUMMARY.fullmatch(last[1][0].strip()) and not any(map(_SUMMARY.fullmatch, labels)):
        note(f"ignoring {word} {last[0]}, which looks like a summary of the others")
    else:
        yield last


def table_of(
    header: Header, rows: Callable[[], Iterable[Numbered]], word: str, usual_mark: str | None
) -> Table:
    """`rows()` start at the header's `body_line`. A row is called `word` in messages."""
    names = header.names or [str(n + 1) for n in range(header.width)]
    starts_with_label = names[0].lower() in ("cell", "client")

    def read(positions: Sequence[int], sample: bool = False) -> Body:
        data = _data_rows(rows(), header, word, starts_with_label)
        data = itertools.islice(data, _SAMPLE_ROWS) if sample else _without_summary(data, word)
        lines, parts = array.array("q"), {at: list[str]() for at in positions}
        while chunk := list(itertools.islice(data, 1 + _CELLS_AT_ONCE // header.width)):
            numbers, cells = zip(*chunk, strict=True)
            lines.extend(numbers)
            check_rows(len(lines))
            columns = list(zip(*cells, strict=True))
            for at, part in parts.items():
                part.append(SEPARATOR.join(columns[at]))
        if not lines:
            raise InputError("it has no rows under the header")
        joined = {at: SEPARATOR.join(part) for at, part in parts.items()}
        return Body(joined, lambda row: f"{word} {lines[row]}", usual_mark)

    return Table(names, read, f"{word} {header.line}", has_names=header.names is not None)
