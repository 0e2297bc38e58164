"""Numbers as people write them: with either decimal mark, in groups, infinite or complex."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Readings = dict[str, complex]  # a field's value under each decimal mark that fits it

MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "?"))
_ROWS_TRIED, _LONGEST_SHOWN = 50, 100
_AMBIGUOUS = (
    "could have a decimal mark or a thousands separator: remove the separators, or show another "
    "decimal digit"
)
# The true minus sign, and the full-width forms. NFKC would also turn 10² into 102.
_AS_ASCII = {0x2212: ord("-")} | {0xFEE0 + code: code for code in range(0x21, 0x7F)}
_GROUP_SPACE = re.compile(r"[ \u00a0\u202f'’](?<=\d.)(?=\d{3}(?!\d))")
_INFINITY = re.compile(r"(∞|1[.,]#inf0*)$")
_IMAGINARY = re.compile(r"\(?(.*\d[.,]?)[ij]\)?")
# Python reads nan and 1_000 as numbers too, and an IP address could pass for groups.
_NOT_A_NUMBER = re.compile(r".*(nan|_).*|\d{1,3}(\.(1\d\d|2[0-4]\d|25[0-5])){3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(_\d{3})+(\.\d*)?")


def normalised(text: str) -> str:
    """Return a field in lower case and ASCII signs, without Excel's leading apostrophe."""
    return text.strip().translate(_AS_ASCII).lstrip("'").lower()


def readings_of(text: str, may_have_groups: bool = True) -> Readings:
    """Return the numbers that a field could be, by decimal mark.

    >>> readings_of("1,200"), readings_of("1,25"), readings_of("one")
    ({'.': 1200.0, ',': 1.2}, {',': 1.25}, {})
    """
    text = _INFINITY.sub("inf", _GROUP_SPACE.sub("", normalised(text)))
    if imaginary := _IMAGINARY.fullmatch(text):
        text = re.sub(r" ?([+-]) ?", r"\1", imaginary[1]).replace("+-", "-")
    readings: Readings = {}
    for mark, separator in () if _NOT_A_NUMBER.fullmatch(text) else ((".", ","), (",", ".")):
        plain = text.replace(separator, "_").replace(mark, ".")
        if "_" not in plain or (may_have_groups and not imaginary and _GROUPED.fullmatch(plain)):
            with contextlib.suppress(ValueError):
                readings[mark] = complex(f"{plain}j") if imaginary else float(plain)
    return readings


def is_number(text: str) -> bool:
    """Return whether a field is a number under either decimal mark."""
    return bool(readings_of(text))


def _cast(fields: Any, mark: str | None) -> np.ndarray | None:
    """Convert the fields with Arrow, or return None if one of them is not a plain number."""
    if mark == "." or not pc.any(pc.match_substring(fields, ".")).as_py():
        fields = pc.replace_substring(fields, ",", ".") if mark == "," else fields
        with contextlib.suppress(pa.ArrowInvalid):
            return fields.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return None


class TextColumn(NamedTuple):
    """A column of text that should hold numbers.

    Attributes:
        fields: A chunked Arrow array.
        missing: The `normalised` texts that stand for no value.
        may_have_groups: Whether the numbers may have thousands separators.
        error: Builds the error for a row and a reason.
    """

    fields: Any
    missing: frozenset[str]
    may_have_groups: bool
    error: Callable[[int, str], Exception]

    def readings(self, fields: Any) -> dict[str, Readings]:
        """Return the possible numbers of each distinct text among `fields` that has a value."""
        distinct = fields.unique().to_pylist()
        filled = (text for text in distinct if normalised(text) not in self.missing)
        return {text: readings_of(text, self.may_have_groups) for text in filled}

    def all_readings(self) -> dict[str, Readings]:
        """Return the readings of the whole column, or stop early at text that is no number.

        Fields with unusual characters are tried first, since they are the likeliest to fail.
        """
        is_odd = pc.match_substring_regex(self.fields, r"[^-+.,eE0-9 ]")
        odd = self.readings(self.fields.filter(is_odd))
        if not all(odd.values()):
            return odd
        return odd | self.readings(self.fields.filter(pc.invert(is_odd)))

    def parse_quickly(self, mark: str | None) -> np.ndarray | None:
        """Return the numbers at Arrow's speed, or None if some field has another form."""
        if (values := _cast(self.fields, mark)) is not None:
            return values
        fields = pc.ascii_lower(pc.ascii_trim_whitespace(self.fields))
        fields = pc.replace_substring(fields, "\u2212", "-")
        return _cast(pc.if_else(pc.is_in(fields, pa.array(list(self.missing))), None, fields), mark)

    def parse_by_readings(self, readings: Mapping[str, Readings], mark: str | None) -> np.ndarray:
        """Return the numbers from their `readings`. The `mark` decides where there are two."""
        encoded, numbers = self.fields.combine_chunks().dictionary_encode(), []
        for text in encoded.dictionary.to_pylist():
            own = readings.get(text, {".": np.nan})
            fitting = {own[mark]} if mark in own else set(own.values())
            if len(fitting) != 1:
                reason = _AMBIGUOUS if fitting else "is not a number"
                row = pc.index(self.fields, text).as_py()
                raise self.error(row, f"{text.strip()[:_LONGEST_SHOWN]!r} {reason}")
            numbers.append(fitting.pop())
        return np.array(numbers)[encoded.indices.to_numpy()]


def _decimal_mark(columns: Iterable[Mapping[str, Readings]], default: str | None) -> str | None:
    """Return the decimal mark that the fields show, or None if they disagree.

    Thousands separators alone do not overrule a format's `default`: the other mark must appear.
    """
    clear = ((text, *own) for column in columns for text, own in column.items() if len(own) == 1)
    marks = {mark for text, mark in clear if default in (None, mark) or mark in text}
    return marks.pop() if len(marks) == 1 else None if marks else default


def numbers_of(
    columns: Mapping[int, TextColumn], default_decimal_mark: str | None
) -> dict[int, Any]:
    """Return the numbers of a file's columns, which share one decimal mark.

    Most columns are plain numbers, with the mark that their first rows show. The others are read
    field by field, and what they show may change the mark for all columns.
    """
    readings = {at: column.readings(column.fields[:_ROWS_TRIED]) for at, column in columns.items()}
    plain = dict(columns)
    while True:
        mark = _decimal_mark(readings.values(), default_decimal_mark)
        values = {at: column.parse_quickly(mark) for at, column in plain.items()}
        if not (failed := [at for at, numbers in values.items() if numbers is None]):
            others = (at for at in columns if at not in plain)
            return values | {at: columns[at].parse_by_readings(readings[at], mark) for at in others}
        readings |= {at: plain.pop(at).all_readings() for at in failed}
