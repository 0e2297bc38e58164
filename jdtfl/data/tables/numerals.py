"""Numbers as people write them: with either decimal mark, in groups, infinite or complex.

A column of text is brought into plain notation, which Arrow then converts.
"""

import contextlib
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jdtfl.settings import InputError

_MISSING = ("", "nan", "na", "n/a", "null", "none", "-", "--", "?")
_LONGEST_SHOWN = 100
# The true minus sign, and the full-width forms. NFKC would also turn 10² into 102.
_AS_ASCII = {0x2212: ord("-")} | {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_OTHER_MARK = {".": ",", ",": "."}
_IP_ADDRESS = r"^\d{1,3}(\.(1\d\d|2[0-4]\d|25[0-5])){3}$"


def _pattern(mark: str, may_have_groups: bool = True) -> str:
    """Return the regular expression of a number with this decimal mark."""
    number = rf"(?:\d+(?:\{mark}\d*)?|\{mark}\d+)(?:e[+-]?\d+)?"
    forms = [rf"[+-]?(?:{number}|inf)", rf"[+-]?(?:{number}[+-])?{number}j"]
    grouped = rf"[+-]?[1-9]\d{{0,2}}(?:\{_OTHER_MARK[mark]}\d{{3}})+(?:\{mark}\d*)?"
    return f"^(?:{'|'.join(forms + [grouped] * may_have_groups)})$"


def _respelt(text: str) -> str | None:
    """Return a cell in the spelling of `_pattern`, or None if it marks a missing value."""
    text = text.strip().translate(_AS_ASCII).lstrip("'").lower()
    if text in _MISSING:
        return None
    text = re.sub(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(?!\d))", "", text)
    text = re.sub(r"(infinity|∞|1[.,]#inf0*)$", "inf", text)
    if imaginary := re.fullmatch(r"\(?(.*\d[.,]?)[ij]\)?", text):
        return re.sub(r" ?([+-]) ?", r"\1", imaginary[1]).replace("+-", "-") + "j"
    return text


def is_number(text: str) -> bool:
    plain = _respelt(text) or ""
    matches = (re.match(_pattern(mark), plain, re.ASCII) for mark in _OTHER_MARK)
    return any(matches) and not re.match(_IP_ADDRESS, plain)


def flags(booleans: Any) -> np.ndarray:
    return booleans.fill_null(False).to_numpy(zero_copy_only=False)


class Numerals(NamedTuple):
    """A column's cells, with null for a missing one, and which are numbers under each mark."""

    given: Any
    cells: Any
    with_point: np.ndarray
    with_comma: np.ndarray

    @classmethod
    def of(cls, given: Any, is_small: bool = False) -> "Numerals":
        """The numbers of a column that `is_small` are below 1,000, and so have no groups."""
        cells = pc.ascii_lower(pc.utf8_trim_whitespace(given))
        if pc.any(is_odd := pc.invert(pc.match_substring_regex(cells, r"^[-+.,e0-9]*\d$"))).as_py():
            odd = cells.filter(is_odd).dictionary_encode()
            respelt = pa.array(map(_respelt, odd.dictionary.to_pylist()), pa.string())
            cells = pc.replace_with_mask(cells, is_odd, respelt.take(odd.indices))
        with_point, with_comma = (
            flags(pc.match_substring_regex(cells, _pattern(mark, not is_small))) for mark in ".,"
        )
        if (with_comma & ~with_point).any():
            with_comma &= ~flags(pc.match_substring_regex(cells, _IP_ADDRESS))
        return cls(given, cells, with_point, with_comma)

    def _check(self, mark: str | None, error: Callable[[int, str], InputError]) -> None:
        wrong = ~(self.with_point | self.with_comma | flags(self.cells.is_null()))
        reason = "is not a number"
        if mark is None and not wrong.any():
            has_mark = flags(pc.match_substring_regex(self.cells, "[.,]"))
            wrong = self.with_point & self.with_comma & has_mark
            reason = (
                "could have a decimal mark or a thousands separator: remove the separators, or "
                "show another decimal digit"
            )
        for row in np.flatnonzero(wrong)[:1].tolist():
            text = self.given[row].as_py().strip()
            raise error(row, f"{text[:_LONGEST_SHOWN]!r} {reason}")

    def values(self, mark: str | None, error: Callable[[int, str], InputError]) -> np.ndarray:
        """Return the numbers. The file's decimal `mark` decides a cell that fits both."""
        self._check(mark, error)
        plain = pc.replace_substring(self.cells, ",", "")
        if (has_comma := self.with_comma & (~self.with_point | (mark == ","))).any():
            swapped = pc.replace_substring(pc.replace_substring(self.cells, ".", ""), ",", ".")
            plain = pc.if_else(has_comma, swapped, plain)
        if flags(pc.ends_with(plain, "j")).any():  # Arrow has no complex numbers
            return np.array(list(map(complex, plain.fill_null("nan").to_pylist())))
        return _floats(plain)


def _floats(plain: Any) -> np.ndarray:
    return plain.cast(pa.float64()).to_numpy(zero_copy_only=False)


def plain_numbers(cells: Any, mark: str | None) -> np.ndarray | None:
    """Return a column's numbers if it has nothing but that decimal mark and empty cells."""
    if mark != "." and flags(pc.match_substring(cells, ".")).any():
        return None
    cells = pc.replace_substring(cells, ",", ".") if mark == "," else cells
    if (is_empty := flags(pc.equal(cells, ""))).any():
        cells = pc.if_else(is_empty, None, cells)
    with contextlib.suppress(pa.ArrowInvalid):
        return _floats(cells)
    return None


def decimal_mark(columns: Iterable[Numerals], usual: str | None) -> str | None:
    """Return the decimal mark that the numbers show, or None if they disagree.

    Against a format's `usual` mark, groups of thousands prove nothing: the other must appear.
    """
    marks = set()
    for column in columns:
        point, comma = column.with_point, column.with_comma
        for mark, only in ((".", point & ~comma), (",", comma & ~point)):
            if usual not in (None, mark):
                only &= flags(pc.match_substring(column.cells, mark))
            if only.any():
                marks.add(mark)
    return marks.pop() if len(marks) == 1 else None if marks else usual
