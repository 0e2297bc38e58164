"""What channels mean for a cost grid and for training."""

from typing import Any

from jdtfl.data.channels.channels import AS_RECORDED, Channels
from jdtfl.data.channels.checks import check_cell_size
from jdtfl.settings import SPECS, InputError, Settings
from jdtfl.settings.implied import with_implied

CELLS_CAVEAT = "the intervals take the cells as independent, which a trace's neighbours may not be"
TRACE_CAVEAT = (
    "every run has the same recorded channels, so the intervals leave out their variation"
)


def implied_by(channels: Channels | None, task: str) -> dict[str, Any]:
    """The settings that a user need not name."""
    if channels is None or channels.sizes is None:
        return dict(AS_RECORDED) if channels else {}
    clients = int(channels.sizes.max())
    if task == "cost":
        check_cell_size(channels)
        return AS_RECORDED | {"selected": clients}
    if clients > SPECS["clients"].high:
        raise InputError(
            f"{channels.called} has {clients:,} clients. An array is (rounds, clients)"
        )
    rounds = min(len(channels.sizes), int(SPECS["rounds"].high))
    return AS_RECORDED | {"clients": clients, "rounds": rounds}


def caveat_of(task: str) -> str:
    """What the intervals on recorded cells leave out."""
    return CELLS_CAVEAT if task == "cost" else TRACE_CAVEAT


def given_gains(settings: Settings, gains: Any) -> tuple[Settings, dict[str, Any]]:
    """For `simulate`, which sees no more of an array than its shape."""
    shape = dict(zip(("rounds", "clients"), gains.shape, strict=True)) if gains.ndim == 2 else {}
    settings = with_implied(settings, AS_RECORDED | shape)
    needed = settings.resolved("rounds"), settings.clients
    if shape:
        fits = shape["rounds"] >= needed[0] and shape["clients"] == needed[1]
    else:
        fits = gains.ndim == 1 and len(gains) >= settings.clients
    if not fits:
        raise InputError(
            f"channels has shape {gains.shape}, but needs (rounds, clients) = {needed}, or a pool "
            f"of at least {settings.clients} links"
        )
    return settings, {"gain": abs(gains) ** 2 if gains.dtype.kind == "c" else gains}
