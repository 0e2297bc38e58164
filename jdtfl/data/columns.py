"""The columns of a file of clients, and which of them a header names."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from jdtfl.game.cell import RANGES
from jdtfl.settings import InputError
from jdtfl.settings.errors import suggestion
from jdtfl.settings.notes import note
from jdtfl.settings.schema import CLIENT_LIMITS
from jdtfl.settings.units import stem_of

# A passive channel has a gain under 1. Where a file has several, the first of these counts.
CHANNELS = {
    "gain": (0.0, 1.0),
    "gain_db": (-300.0, 0.0),
    "path_loss_db": (0.0, 300.0),
    "distance_m": (1.0, 1e7),
}
NUMBERS = {**CHANNELS, **{name: RANGES[name] for name in ("samples", *CLIENT_LIMITS, "subchannel")}}
LABELS = ("cell", "client")
COLUMNS = (*NUMBERS, *LABELS)
# Files have columns such as "channel" and "model_name", which are no slips for these.
_PLAIN_WORDS = ("subchannel", "model_bits")

_OTHER_LOSSES = re.compile(r"(packet|pkt|frame|train(ing)?|test|val(idation)?)_?loss")
_MEASURED = re.compile(
    r"loss|gain|atten|channel|fading|shadow|rss|rsrp|rscp|si?nr|signal|receiv|dämpfung|损|損|增益"
    r"|(^|_)(pl|pg|g|h|h2|csi|cqi|s21|pr|p?rx[a-z]*|db[mw]?)(_|\d|$)|db$"
)
_TRANSMITTED = re.compile(r"(^|_)(p?tx[a-z]*|transmit[a-z]*|eirp|noise)(_|$)")
_HOW_TO_NAME = (
    "Name a loss in dB path_loss_db, a gain in dB gain_db, and a linear gain |h|² gain. From a "
    "received power in dBm, subtract the transmit power to get gain_db"
)


def column_name(heading: str) -> str:
    """ "Gain (dB)" is gain_db. Letters of any script count, and so does a percent sign."""
    text = unicodedata.normalize("NFKC", heading).lower().replace("%", " percent ")
    return re.sub(r"[\W_]+", "_", text).strip("_")


def _looks_measured(name: str) -> bool:
    return bool(_MEASURED.search(_OTHER_LOSSES.sub("", name))) and not _TRANSMITTED.search(name)


def _nearest(name: str) -> str | None:
    """The column that `name` misspells, or gives in another unit."""
    # A path loss is often an extra column beside the gain, under any name.
    known = [column for column in COLUMNS if column not in ("path_loss_db", *_PLAIN_WORDS)]
    limits = [column for column in known if column in CLIENT_LIMITS]
    limits = [column for column in limits if name.startswith(stem_of(column) + "_")]
    return next(iter(limits or difflib.get_close_matches(name, known, n=1, cutoff=0.72)), None)


def positions_in(header: Sequence[str]) -> dict[str, int]:
    """Where each column that is read stands. Of the channels, exactly one is."""
    positions: dict[str, int] = {}
    unknown = {}
    for position, heading in enumerate(header):
        name = column_name(heading)
        if name in positions:
            raise InputError(f"the column {name} stands twice")
        if name in COLUMNS:
            positions[name] = position
        elif nearest := _nearest(name):
            # Passing over a misspelt limit would give a wrong answer without a word.
            raise InputError(
                f"unknown column {heading!r}. {suggestion(name, nearest)} If it is something "
                "else, remove it"
            )
        elif heading:
            unknown[heading] = name
    channels = [name for name in CHANNELS if name in positions]
    measured = [heading for heading, name in unknown.items() if _looks_measured(name)]
    if measured and channels in ([], ["distance_m"]):
        raise InputError(
            f"the column {measured[0]!r} looks like a measured channel. {_HOW_TO_NAME}. If it is "
            "something else, remove it"
        )
    if not channels or channels[:2] == ["gain", "gain_db"] or "samples" not in positions:
        raise InputError(
            f"the header needs samples and exactly one of {', '.join(CHANNELS)}; it has "
            f"{', '.join(filter(None, header))}"
        )
    for heading in unknown:
        near = difflib.get_close_matches(unknown[heading], _PLAIN_WORDS, n=1, cutoff=0.72)
        note(f"ignoring the column {heading!r}" + "".join(f", which is not {n}" for n in near))
    for name in channels[1:]:
        note(f"ignoring the column {header[positions.pop(name)]!r}: {channels[0]} is the channel")
    return positions


def advice_on(name: str, value: float) -> str:
    """What a value that is out of range probably is."""
    if name == "subchannel":
        return ". They count from 0, and the setting subchannels says how many there are"
    if name in ("gain", "path_loss_db") and value < 0:
        return ". For a gain in decibels, name the column gain_db"
    if name in ("gain", "gain_db") and value > 0:
        return (
            ". A passive channel has a gain under 1, or 0 dB, and this looks like a loss in dB: "
            "if so, name the column path_loss_db"
        )
    return ""
