"""Numbers as people write them: with either decimal mark, in groups, infinite or complex."""

import contextlib
import functools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jdtfl.settings import InputError

SEPARATOR = "\0"  # between the cells of a column; no text file has it

_LONGEST = 100
_LONG_COLUMN = 50_000  # characters
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE | re.ASCII)
_COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED}(?=[+-]))?([+-]?{_UNSIGNED})[ij]\)?", re.IGNORECASE)
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|∞|1[.,]#inf0*)", re.IGNORECASE)
_MISSING = ("", "nan", "na", "n/a", "null", "none", "-", "--", "?")
_ALIKE = str.maketrans("023456789", "1" * 9)
# The true minus sign, and the full-width forms. NFKC would also turn 10² into 102.
_AS_ASCII = {0x2212: ord("-")} | {0xFEE0 + code: code for code in range(0x21, 0x7F)}


class BadNumberError(InputError):
    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row


def _bare(text: str) -> str:
    text = text.strip().translate(_AS_ASCII).lstrip("'")
    return re.sub(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(?!\d))", "", text)


def _telling_cells(column: str, small: bool) -> Iterator[str]:
    """One cell of each pattern of digits, which is all that the decimal mark depends on."""
    if "." not in column and "," not in column:
        return
    for pattern in set(column.translate(_ALIKE).split(SEPARATOR)):
        yield _bare(pattern) + "1" * small
    for mark in ".,":
        if mark in column and re.search(rf"0\{mark}(?<![\d.,]..)\d{{3}}(?!\d)", column):
            yield f"0{mark}1"


def decimal_mark(columns: Iterable[tuple[str, bool]], usual: str | None) -> str | None:
    """ "." or "," if the numbers show which is the decimal mark, and None if they disagree.

    Each column comes with whether its numbers are too small to have groups of thousands.
    """
    marks = set()
    for cell in (cell for column in columns for cell in _telling_cells(*column)):
        if ("," in cell or "." in cell) and not _GROUPED.fullmatch(cell):
            last = max(".,", key=cell.rfind)
            is_decimal = cell.count(last) == 1 or cell.rstrip(")1").endswith(("i", "j"))
            marks.add(last if is_decimal else ".,".replace(last, ""))
    return marks.pop() if len(marks) == 1 else None if marks else usual


def parse_number(text: str, mark: str | None) -> float | complex:
    """The number in a cell, given the file's decimal mark. An empty cell is NaN."""
    if len(text) > _LONGEST:
        raise InputError(f"{text[:_LONGEST]!r}... is not a number")
    bare = _bare(text)
    if bare.lower() in _MISSING:
        return math.nan
    if infinite := _INFINITE.fullmatch(bare):
        return -math.inf if infinite[1] == "-" else math.inf
    if mark is None:
        if _GROUPED.fullmatch(bare):
            raise InputError(
                f"{text!r} could have a decimal mark or a thousands separator: remove the "
                "separators, or show another decimal digit"
            )
        mark = max(".,", key=bare.rfind)
    group = ".,".replace(mark, "")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?", bare):
        bare = bare.replace(group, "")
    if group not in bare:
        if _NUMBER.fullmatch(bare := bare.replace(mark, ".")):
            return float(bare)
        if parts := _COMPLEX.fullmatch(re.sub(r" ?([+-]) ?", r"\1", bare).replace("+-", "-")):
            return complex(float(parts[1] or 0), float(parts[2]))
    raise InputError(f"{text.strip()!r} is not a number")


def is_number(text: str) -> bool:
    for mark in ".,":
        with contextlib.suppress(InputError):
            return not np.isnan(parse_number(text, mark))
    return False


def _plain_numbers(column: str) -> np.ndarray:
    if len(column) > _LONG_COLUMN:
        import pyarrow.compute

        with contextlib.suppress(pyarrow.ArrowInvalid):  # it takes no spaces and no empty cells
            cells = pyarrow.compute.split_pattern(pyarrow.scalar(column), SEPARATOR).values
            return np.array(cells.cast("float64"))
    return np.array([float(cell or "nan") for cell in column.split(SEPARATOR)])


def parse_numbers(column: str, mark: str | None) -> np.ndarray:
    """`parse_number` for each cell. Most columns need no more than `float`, which is far faster."""
    others = "_(" + ".,".replace(mark or "", "")
    if column.isascii() and not any(sign in column for sign in others):
        with contextlib.suppress(ValueError):
            return _plain_numbers(column.replace(",", "."))
    parsed, values = functools.lru_cache(2**16)(parse_number), []
    try:
        for cell in column.split(SEPARATOR):
            values.append(parsed(cell, mark))
    except InputError as error:
        raise BadNumberError(len(values), str(error)) from None
    return np.array(values)
