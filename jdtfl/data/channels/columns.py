"""Which of a table's columns are read, and as what."""

import difflib
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jdtfl.data.channels import advice
from jdtfl.data.channels.names import (
    CHANNELS,
    COLUMNS,
    CONDITIONS,
    IGNORE,
    LABELS,
    NEEDS,
    Meaning,
    in_stated_unit,
    meaning_of,
    stated_unit,
)
from jdtfl.data.tables.naming import column_name, position_of
from jdtfl.data.tables.table import Table, listed
from jdtfl.settings import InputError, unknown_name
from jdtfl.settings.spelling import suggestion
from jdtfl.settings.units import UNITS
from jdtfl.system.messages import note

_MOST_NOTES = 6
_EXAMPLES = {"tx_power_dbm": 14, "bandwidth_hz": 125_000}
_SHARING = {
    "cell": "rows with the same value are clients that send together, and not a base station's log",
    "client": "it names the clients",
}


class Column(NamedTuple):
    position: int
    meaning: Meaning


def _asked(theirs: str, ours: str) -> Meaning | None:
    if column_name(ours) == IGNORE:
        return None
    if meaning := meaning_of(ours):
        return meaning
    if meaning_of(theirs):
        raise InputError(f"their name comes first, as in {advice.option(ours, theirs)}")
    raise InputError(f"for {theirs!r}: {unknown_name('column', ours, (*COLUMNS, IGNORE))}")


def _as_headed(meaning: Meaning, heading: str) -> Meaning:
    """The unit in a heading is the file's, whichever of our names it is given."""
    unit = stated_unit(heading)
    if meaning.unit.dimension == "ratio" and unit and unit.dimension == "power":
        raise InputError(
            f"{heading!r} is a power, and not {meaning.name}. For a received one, use "
            f"{advice.option(heading, 'rssi_dbm')}"
        )
    if (headed := in_stated_unit(meaning, heading)) != meaning:
        note(f"reading {heading!r} in {headed.unit.symbol}, as its name says")
    return headed


def _named_by_user(table: Table, columns: Mapping[str, str]) -> dict[int, Meaning | None]:
    named: dict[int, Meaning | None] = {}
    for theirs, ours in columns.items():
        meaning, at = _asked(theirs, ours), position_of(table, theirs)
        if at in named:
            raise InputError(f"the column {table.header[at]!r} is given two meanings")
        named[at] = meaning and _as_headed(meaning, table.header[at])
    return named


def _by_name(table: Table, asked: Mapping[int, Meaning | None]) -> dict[str, Column]:
    """What the user names comes first, then our own names, and then other spellings of them."""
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
                f"{advice.option(advice.key_of(table, at), IGNORE)}"
            )
    return {name: min(own)[1] for name, own in claims.items()}


def _channel(table: Table, found: Mapping[str, Column], asked: Collection[int]) -> str | None:
    names = [name for name in CHANNELS if name in found]
    chosen = [name for name in names if found[name].position in asked and name != "distance_m"]
    if len(chosen) > 1 or (not chosen and names[:2] == ["gain", "gain_db"]):
        both = " and ".join(repr(table.header[found[n].position]) for n in (chosen or names)[:2])
        raise InputError(f"it needs exactly one of {both} as the channel")
    return next(iter(chosen or names), None)


def _check_unknown(table: Table, unknown: list[int], channel: str) -> None:
    """Passing over a misspelt limit, or over a measurement for a distance, would give a wrong
    answer without a word."""
    for at in unknown:
        heading = table.header[at]
        near = advice.nearest(heading)
        if channel == "distance_m" and not near and advice.looks_measured(heading):
            raise InputError(
                f"the column {heading!r} looks like a measured channel. It has {table.listed()}. "
                f"{advice.how_to_name(table, [at])}. {advice.or_ignore(table, at)}"
            )
        if near in LABELS:
            raise InputError(
                f"is the column {heading!r} the {near}? If {_SHARING[near]}, add "
                f"{advice.option(advice.key_of(table, at), near)}. {advice.or_ignore(table, at)}"
            )
        if near and (near not in CHANNELS or channel == "distance_m"):
            raise InputError(
                f"unknown column {heading!r}. {suggestion(column_name(heading), near)} If you know "
                f"its unit, name it, as in {advice.option(advice.key_of(table, at), near)}. "
                f"{advice.or_ignore(table, at)}"
            )


def _check_conditions(
    table: Table, found: Mapping[str, Column], channel: str, stated: Collection[str]
) -> None:
    heading, needed = table.header[found[channel].position], NEEDS.get(channel, ())
    if channel == "gain" and "tx_power_dbm" in stated and advice.needs_conditions(heading):
        raise InputError(
            f"{heading!r} is named as a gain, which has no use for a transmit power. "
            f"{advice.how_to_name(table, [found[channel].position])}"
        )
    if both := [name for name in needed if name in stated and name in found]:
        at = found[both[0]].position
        raise InputError(f"{both[0]} is both stated and a column. {advice.or_ignore(table, at)}")
    if missing := [name for name in needed if name not in stated and name not in found]:
        flags = " ".join(f"--measured-with {name}={_EXAMPLES[name]}" for name in missing)
        entries = " and ".join(f"{name} = {_EXAMPLES[name]}" for name in missing)
        raise InputError(
            f"{heading!r} gives a gain only with the {' and the '.join(missing)} that it was "
            f"measured with. State your values, as in {flags}, or {entries} under [channels]. Or "
            f"name a column, as in --column NAME={missing[0]}: it has {table.listed()}"
        )


def _note_ignored(table: Table, ignored: list[int], channel: str) -> None:
    kind = "variable" if table.shapes else "column"
    if len(ignored) > _MOST_NOTES:
        note(f"ignoring the {kind}s {listed([table.header[at] or str(at + 1) for at in ignored])}")
        return
    for at in ignored:
        heading, name = table.header[at], column_name(table.header[at])
        near = difflib.get_close_matches(name, advice.PLAIN_WORDS, n=1, cutoff=0.72)
        why = "".join(f", which is not {other}" for other in near)
        if (meaning := meaning_of(heading)) and meaning.name in (*CHANNELS, *CONDITIONS):
            why = f": {channel} is the channel"
            why += ", and only a fading of your own sees this" * (meaning.name == "distance_m")
        if heading:
            note(f"ignoring the {kind} {heading!r}{why}")
        elif any(table.read([at]).labels(at).names):
            note(f"ignoring column {at + 1}, which has no name")


def columns_in(
    table: Table, columns: Mapping[str, str], stated: Collection[str]
) -> dict[str, Column]:
    """By our names, the channel first. A distance is among them even beside a gain."""
    asked = _named_by_user(table, columns)
    found = _by_name(table, asked)
    unknown = [n for n, h in enumerate(table.header) if n not in asked and not meaning_of(h)]
    if not (channel := _channel(table, found, asked)):
        is_alone = table.shapes and len(table.header) == 1 and unknown
        if not is_alone or advice.needs_conditions(table.header[0]):
            raise advice.no_channel(table, [at for at in unknown if at or table.header[0]])
        meaning = _as_headed(Meaning("gain", UNITS["linear"]), table.header[0])
        channel, found, unknown = meaning.name, {meaning.name: Column(0, meaning)}, []
        if table.has_names:
            note(f"reading its only variable, {table.header[0]!r}, as {channel}")
    _check_unknown(table, unknown if table.has_names else [], channel)
    _check_conditions(table, found, channel, stated)
    unread = {*CHANNELS, *CONDITIONS} - {*NEEDS.get(channel, ()), "distance_m"}
    read = {channel: found[channel]} | {n: c for n, c in found.items() if n not in unread}
    used = (
        column.position for name, column in read.items() if name == channel or name not in CHANNELS
    )
    settled = {*used, *(at for at, meaning in asked.items() if not meaning)}
    # A first column without a name is the index that pandas and R write.
    ignored = [n for n, heading in enumerate(table.header) if n not in settled and (n or heading)]
    _note_ignored(table, ignored, channel)
    return read
