"""A table from the rows under its header, with comments, empty rows and totals left out."""

import array
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from jdtfl.data.tables.header import Header, Numbered, filled
from jdtfl.data.tables.numerals import SEPARATOR
from jdtfl.data.tables.table import SAMPLE_ROWS, Body, Table, check_rows
from jdtfl.settings import InputError
from jdtfl.settings.notes import note

COMMENT = ("#", "%")
BLOCK_ROWS = 2**14
_ROWS_AT_ONCE = 200  # more would outlive the young generation, and be collected over and over
_SUMMARY = re.compile(r"\0\s*((grand )?totals?|sum|mean|average):?\s*(?=\0|$)", re.IGNORECASE)
# Such as #DIV/0!, #N/A, #WERT! and the ### of a narrow column. They start as a comment does.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/]*[!?]|#[A-ZА-Я]{1,2}/?[A-ZА-Я]|#{3,}")
_FENCE = "```"  # ends a table that was copied from Markdown
_NUMBERED = re.compile(r"#\d+")


class Block(NamedTuple):
    """Some rows of data, column by column as a `Body` has them."""

    lines: Sequence[int]
    columns: dict[int, str]


# The blocks of some columns, among which is the first. With True, the first rows are enough.
Blocks = Callable[[Sequence[int], bool], Iterable[Block]]


def are_plain(firsts: str, header: Header) -> bool:
    """Whether whole rows that start with these cells are data, with no need for a closer look."""
    heading = re.escape(header.names[0] if header.names else "")
    doubtful = rf"\0\s*(?:[{''.join(COMMENT)}`]|(?:{heading})?\s*(?:\0|$))"
    return not re.search(doubtful, SEPARATOR + firsts)


def _data_rows(rows: Iterable[Numbered], header: Header, word: str) -> Iterator[Numbered]:
    width, heading = header.width, header.names[0] if header.names else ""
    starts_with_label = heading.lower() in ("cell", "client")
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
                f"{word} {line} has {filled(cells)} values, but {above} has {width}"
                + hint * (header.delimiter == ",")
            )
        yield line, cells[:width] + [""] * (width - len(cells))


def row_by_row(
    rows: Iterable[Numbered], header: Header, word: str, positions: Sequence[int]
) -> Iterator[Block]:
    """For rows of any kind. A row is called `word` in messages."""
    data = _data_rows(rows, header, word)
    while chunk := list(itertools.islice(data, _ROWS_AT_ONCE)):
        lines, cells = zip(*chunk, strict=True)
        columns = list(zip(*cells, strict=True))
        yield Block(lines, {at: SEPARATOR.join(columns[at]) for at in positions})


def _ends_in_summary(firsts: str) -> bool:
    """A last row of totals, unless other rows have such a label too."""
    others, separator, last = firsts.rpartition(SEPARATOR)
    return bool(_SUMMARY.match(separator + last)) and not _SUMMARY.search(SEPARATOR + others)


def table_of(header: Header, blocks: Blocks, word: str, usual_mark: str | None) -> Table:
    def read(positions: Sequence[int], sample: bool = False) -> Body:
        lines, parts = array.array("q"), {at: list[str]() for at in (0, *positions)}
        for block in blocks(list(parts), sample):
            lines.extend(block.lines)
            check_rows(len(lines))
            for at, part in parts.items():
                part.append(block.columns[at])
            if sample and len(lines) >= SAMPLE_ROWS:
                break
        if not lines:
            raise InputError("it has no rows under the header")
        joined = {at: SEPARATOR.join(part) for at, part in parts.items()}
        if _ends_in_summary(joined[0]):
            if not sample:
                note(f"ignoring {word} {lines[-1]}, which looks like a summary of the others")
            joined = {at: text.rpartition(SEPARATOR)[0] for at, text in joined.items()}
        return Body(joined, lambda row: f"{word} {lines[row]}", usual_mark)

    names = header.names or [str(n + 1) for n in range(header.width)]
    return Table(names, read, has_names=header.names is not None)
