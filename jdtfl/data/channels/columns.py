"""The choice of the columns to read from a table of links, and of their meanings."""

import difflib
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jdtfl.data.channels import advice
from jdtfl.data.channels.names import (
    CHANNELS,
    COLUMNS,
    CONDITIONS,
    CONDITIONS_NEEDED,
    IGNORE,
    LABELS,
    Meaning,
    in_stated_unit,
    meaning_of,
    stated_unit,
)
from jdtfl.data.tables.naming import column_name, position_of
from jdtfl.data.tables.table import SourceTable, listed
from jdtfl.settings import InputError, unknown_name
from jdtfl.settings.spelling import suggestion
from jdtfl.settings.units import UNITS
from jdtfl.system.messages import note

_MAX_NOTES = 6
_EXAMPLES = {"tx_power_dbm": 14, "bandwidth_hz": 125_000}
_LABEL_MEANINGS = {
    "cell": "rows with the same value are clients that send together, and not a base station's log",
    "client": "it names the clients",
}


class Column(NamedTuple):
    """A column that is read: its position in the table, from 0, and what it holds."""

    position: int
    meaning: Meaning


def _user_meaning(key: str, meant: str) -> Meaning | None:
    if column_name(meant) == IGNORE:
        return None
    if meaning := meaning_of(meant):
        return meaning
    if meaning_of(key):
        raise InputError(
            f"the file's heading comes first, as in {advice.column_option(meant, key)}"
        )
    raise InputError(f"for {key!r}: {unknown_name('column', meant, (*COLUMNS, IGNORE))}")


def _in_heading_unit(meaning: Meaning, heading: str) -> Meaning:
    """Return `meaning` in the unit that the heading states, whatever name the user gave it."""
    unit = stated_unit(heading)
    if meaning.unit.dimension == "ratio" and unit and unit.dimension == "power":
        raise InputError(
            f"{heading!r} is a power, and not {meaning.name}. For a received one, use "
            f"{advice.column_option(heading, 'rssi_dbm')}"
        )
    if (headed := in_stated_unit(meaning, heading)) != meaning:
        note(f"reading {heading!r} in {headed.unit.symbol}, as its name says")
    return headed


def _named_by_user(table: SourceTable, columns: Mapping[str, str]) -> dict[int, Meaning | None]:
    named: dict[int, Meaning | None] = {}
    for key, meant in columns.items():
        meaning, at = _user_meaning(key, meant), position_of(table, key)
        if at in named:
            raise InputError(f"the column {table.header[at]!r} is given two meanings")
        named[at] = meaning and _in_heading_unit(meaning, table.header[at])
    return named


def _columns_by_name(table: SourceTable, asked: Mapping[int, Meaning | None]) -> dict[str, Column]:
    """Return the column for each name.

    A column that the user names wins over an exact heading, which wins over another spelling.
    """
    claims: dict[str, list[tuple[int, Column]]] = {}
    for at, heading in enumerate(table.header):
        if meaning := asked[at] if at in asked else meaning_of(heading):
            rank = 0 if at in asked else 1 if column_name(heading) == meaning.name else 2
            claims.setdefault(meaning.name, []).append((rank, Column(at, meaning)))
    for name, (first, *others) in ((name, sorted(own)) for name, own in claims.items()):
        if others and others[0][0] == first[0]:
            at = others[0][1].position
            raise InputError(
                f"the column {name} stands twice, as {table.header[first[1].position]!r} and as "
                f"{table.header[at]!r}. To leave one out, add "
                f"{advice.column_option(advice.column_key(table, at), IGNORE)}"
            )
    return {name: min(own)[1] for name, own in claims.items()}


def _channel_column(
    table: SourceTable, found: Mapping[str, Column], asked: Collection[int]
) -> str | None:
    """Return the name of the column that gives the channel, if there is one."""
    names = [name for name in CHANNELS if name in found]
    chosen = [name for name in names if found[name].position in asked and name != "distance_m"]
    if len(chosen) > 1 or (not chosen and names[:2] == ["gain", "gain_db"]):
        both = " and ".join(repr(table.header[found[n].position]) for n in (chosen or names)[:2])
        raise InputError(f"it needs exactly one of {both} as the channel")
    return next(iter(chosen or names), None)


def _check_unknown(table: SourceTable, unknown: list[int], channel: str) -> None:
    """Refuse an unknown column that looks like a misspelt limit, a label or a measurement.

    To ignore such a column would silently give a wrong result.
    """
    for at in unknown:
        heading = table.header[at]
        near = advice.nearest_column(heading)
        if channel == "distance_m" and not near and advice.looks_measured(heading):
            raise InputError(
                f"the column {heading!r} looks like a measured channel. It has {table.listed()}. "
                f"{advice.how_to_name(table, [at])}. {advice.how_to_ignore(table, at)}"
            )
        key = advice.column_key(table, at)
        if near in LABELS:
            raise InputError(
                f"is the column {heading!r} the {near}? If {_LABEL_MEANINGS[near]}, add "
                f"{advice.column_option(key, near)}. {advice.how_to_ignore(table, at)}"
            )
        if near and (near not in CHANNELS or channel == "distance_m"):
            raise InputError(
                f"unknown column {heading!r}. {suggestion(column_name(heading), near)} If you know "
                f"its unit, name it, as in {advice.column_option(key, near)}. "
                f"{advice.how_to_ignore(table, at)}"
            )


def _check_conditions(
    table: SourceTable, found: Mapping[str, Column], channel: str, stated: Collection[str]
) -> None:
    """Check that a received power or an SNR comes with what it was measured with."""
    heading, needed = table.header[found[channel].position], CONDITIONS_NEEDED.get(channel, ())
    if channel == "gain" and "tx_power_dbm" in stated and advice.needs_conditions(heading):
        raise InputError(
            f"{heading!r} is named as a gain, which has no use for a transmit power. "
            f"{advice.how_to_name(table, [found[channel].position])}"
        )
    if both := [name for name in needed if name in stated and name in found]:
        at = found[both[0]].position
        raise InputError(
            f"{both[0]} is both stated and a column. {advice.how_to_ignore(table, at)}"
        )
    if missing := [name for name in needed if name not in stated and name not in found]:
        flags = " ".join(f"--measured-with {name}={_EXAMPLES[name]}" for name in missing)
        entries = " and ".join(f"{name} = {_EXAMPLES[name]}" for name in missing)
        raise InputError(
            f"{heading!r} gives a gain only with the {' and the '.join(missing)} that it was "
            f"measured with. State your values, as in {flags}, or {entries} under [channels]. Or "
            f"name a column, as in --column NAME={missing[0]}: it has {table.listed()}"
        )


def _note_ignored(table: SourceTable, ignored: list[int], channel: str) -> None:
    kind = "variable" if table.shapes else "column"
    if len(ignored) > _MAX_NOTES:
        note(f"ignoring the {kind}s {listed([table.header[at] or str(at + 1) for at in ignored])}")
        return
    for at in ignored:
        heading, name = table.header[at], column_name(table.header[at])
        near = difflib.get_close_matches(name, advice.PLAIN_WORDS, n=1, cutoff=0.72)
        why = "".join(f", which is not {other}" for other in near)
        if (meaning := meaning_of(heading)) and meaning.name in (*CHANNELS, *CONDITIONS):
            why = f": {channel} is the channel"
            if meaning.name == "distance_m":
                why += ", and only a fading of your own sees this"
        if heading:
            note(f"ignoring the {kind} {heading!r}{why}")
        elif any(table.read([at]).labels(at).names):
            note(f"ignoring column {at + 1}, which has no name")


def columns_in(
    table: SourceTable, columns: Mapping[str, str], stated: Collection[str]
) -> dict[str, Column]:
    """Return the columns to read by name, with the channel first.

    A distance is among them even if a gain gives the channel, since a user's fading may need it.

    Args:
        table: The user's table.
        columns: The meanings that the user gives to its headings.
        stated: The conditions of measurement that the user has stated.
    """
    asked = _named_by_user(table, columns)
    found = _columns_by_name(table, asked)
    unknown = [n for n, h in enumerate(table.header) if n not in asked and not meaning_of(h)]
    if not (channel := _channel_column(table, found, asked)):
        is_alone = table.shapes and len(table.header) == 1 and unknown
        if not is_alone or advice.needs_conditions(table.header[0]):
            raise advice.no_channel_error(table, [at for at in unknown if at or table.header[0]])
        meaning = _in_heading_unit(Meaning("gain", UNITS["linear"]), table.header[0])
        channel, found, unknown = meaning.name, {meaning.name: Column(0, meaning)}, []
        if table.has_names:
            note(f"reading its only variable, {table.header[0]!r}, as {channel}")
    _check_unknown(table, unknown if table.has_names else [], channel)
    _check_conditions(table, found, channel, stated)
    unread = {*CHANNELS, *CONDITIONS} - {*CONDITIONS_NEEDED.get(channel, ()), "distance_m"}
    read = {channel: found[channel]} | {n: c for n, c in found.items() if n not in unread}
    used = (
        column.position for name, column in read.items() if name == channel or name not in CHANNELS
    )
    settled = {*used, *(at for at, meaning in asked.items() if not meaning)}
    # A first column without a name is the index that pandas and R write.
    ignored = [n for n, heading in enumerate(table.header) if n not in settled and (n or heading)]
    _note_ignored(table, ignored, channel)
    return read
