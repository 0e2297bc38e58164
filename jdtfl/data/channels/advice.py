"""What to tell a user whose table cannot be read as it is."""

import contextlib
import difflib
import json
import math
import re
import shlex
from collections.abc import Sequence

import numpy as np

from jdtfl.data.channels.names import COLUMNS, CONDITIONS, IGNORE, NEEDS, stated_unit
from jdtfl.data.tables.naming import column_name
from jdtfl.data.tables.table import ARRAY, Table
from jdtfl.settings import InputError
from jdtfl.settings.schema import CLIENT_LIMITS
from jdtfl.settings.units import stem_of

# Files have columns such as "channel" and "model_name", which are no slips for these.
PLAIN_WORDS = ("subchannel", "model_bits")
OURS = (
    "A loss in dB is path_loss_db, a gain gain_db, a linear |h|² or a complex h gain, a real |h| "
    "amplitude, a received power rssi_dbm, and an SNR snr_db"
)
OLD_ENCODING = (
    "the header is in a Windows code page or another old encoding, which the file does not name. "
    "Save it as UTF-8, or give --column the heading as you see it"
)

_OTHER_LOSSES = re.compile(r"(packet|pkt|frame|train(ing)?|test|val(idation)?)_?loss")
_RECEIVED = r"rss|rsrp|rscp|signal|receiv|(^|_)(pr|p?rx[a-z]*|dbm)(_|\d|$)"
_MEASURED = re.compile(
    rf"loss|gain|atten|channel|fading|shadow|si?nr|dämpfung|损|損|增益|{_RECEIVED}"
    r"|(^|_)(pl|pg|g|h|h2|csi|cqi|s21|dbw?)(_|\d|$)|db$"
)
_TRANSMITTED = re.compile(r"(^|_)(p?tx[a-z]*|transmit[a-z]*|eirp|noise)(_|$)")
_MOST_PEEKED = 40


def looks_measured(heading: str) -> bool:
    name = column_name(heading)
    return bool(_MEASURED.search(_OTHER_LOSSES.sub("", name))) and not _TRANSMITTED.search(name)


def nearest(heading: str) -> str | None:
    """The column that `heading` misspells, or gives in an unknown unit."""
    name = column_name(heading)
    if re.fullmatch(r"model_(size_)?[mg]b", name):
        return "model_bits"
    # These are often extra columns beside the gain, under any name.
    extra = ("path_loss_db", "amplitude", *NEEDS, *CONDITIONS, *PLAIN_WORDS)
    known = [column for column in COLUMNS if column not in extra]
    limits = [c for c in known if c in CLIENT_LIMITS and name.startswith(stem_of(c) + "_")]
    return next(iter(limits or difflib.get_close_matches(name, known, n=1, cutoff=0.72)), None)


def option(theirs: str, ours: str) -> str:
    """As a command and as a grid file have it."""
    key = (
        theirs if re.fullmatch(r"[\w-]+", theirs, re.A) else json.dumps(theirs, ensure_ascii=False)
    )
    return f'--column {shlex.quote(f"{theirs}={ours}")}, or columns = {{ {key} = "{ours}" }}'


def key_of(table: Table, at: int) -> str:
    """What `columns` can call a column: its heading, or else its number."""
    heading = table.header[at]
    is_plain = heading and "\ufffd" not in heading and table.header.count(heading) == 1
    return heading if is_plain else str(at + 1)


def or_ignore(table: Table, at: int) -> str:
    return f"If it is something else, add --column {shlex.quote(f'{key_of(table, at)}={IGNORE}')}"


def _guess(table: Table, at: int) -> str | None:
    """What a column's first values could be."""
    name, heading = column_name(table.header[at]), table.header[at]
    with contextlib.suppress(InputError):
        (values,) = table.read([at], sample=True).numbers({at: name}, small=[at])
        if values.dtype.kind == "c":
            return "gain"
        if not (values := values[np.isfinite(values)]).size:
            return None
        if re.search("si?nr", name):
            return "snr_db"
        typical, unit = np.median(values), stated_unit(heading)
        if -250 < typical < -20:
            is_power = re.search(_RECEIVED, name) or (unit and unit.dimension == "power")
            return "rssi_dbm" if is_power else "gain_db"
        if 30 < typical < 250 or 0 < typical < 1e-3:
            return "path_loss_db" if typical > 1 else "gain"
    return None


def how_to_name(table: Table, candidates: Sequence[int]) -> str:
    """The option for the likeliest of the `candidates`. Places and distances tend to come first."""
    guesses = {at: _guess(table, at) for at in candidates[:_MOST_PEEKED]}

    def likelihood(at: int) -> tuple[float, ...]:
        size = math.prod(table.shapes[at]) if table.shapes else 0
        return bool(guesses[at]) + 1.5 * looks_measured(table.header[at]), size, at

    at = max(guesses, key=likelihood)
    theirs, ours = key_of(table, at), guesses[at] or "path_loss_db"
    which = f"column {theirs}" if theirs.isdigit() else repr(theirs)
    return f"If {which} is the channel, add {option(theirs, ours)}. {OURS}"


def no_channel(table: Table, free: Sequence[int]) -> InputError:
    """`free` are the columns without a meaning."""
    if not table.has_names:
        found = f"it has no header, but {len(table.header)} columns of numbers"
    elif table.shapes:
        found = f"choose one of its variables: {table.listed()}"
    else:
        found = f"no column is named as a channel. It has {table.listed()}"
    if any("\ufffd" in heading for heading in table.header):
        found = f"{OLD_ENCODING}. It reads {table.listed()}"
    advice = how_to_name(table, free) if free else OURS
    if not table.shapes and len(free) > 1 and all(_guess(table, at) for at in free[:_MOST_PEEKED]):
        ours = _guess(table, free[0]) or ""
        advice += f". If each row is a cell and each column a client, add {option(ARRAY, ours)}"
    return InputError(f"{found}. {advice}")


def on_range(name: str, value: float, theirs: str) -> str:
    """What a value that is out of range probably is."""
    if name in ("gain", "path_loss_db") and value < 0:
        return f". For a gain in decibels, name the column gain_db: {option(theirs, 'gain_db')}"
    if name in ("gain", "gain_db", "amplitude") and value > 0:
        passive = ". A passive channel has a gain under 1, or 0 dB"
        if name == "amplitude" or (name == "gain" and value < 20):
            return f"{passive}. If this is fading alone, multiply it by the path's gain"
        return (
            f"{passive}, and this looks like a loss in dB: if so, name the column path_loss_db: "
            f"{option(theirs, 'path_loss_db')}"
        )
    if name in ("gain_db", "path_loss_db", "rssi_dbm", "snr_db"):
        return f". For a blocked link, write {'-' * (name != 'path_loss_db')}inf"
    return ""
