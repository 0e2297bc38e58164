"""What channels mean for a cost grid and for training."""

import functools
from typing import Any

import numpy as np

from jdtfl.data.channels.channels import AS_RECORDED, Channels
from jdtfl.data.channels.checks import AS_POOL, check_cell_size
from jdtfl.settings import SPECS, InputError, Settings, located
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


def _aligned(channels: Channels, shape: tuple[int, int]) -> np.ndarray:
    """Each round's links, with the clients in the first round's order."""
    links, names = np.arange(len(channels)).reshape(shape), channels.client_names
    if names is None:
        return links
    numbers = {name: number for number, name in enumerate(names[: shape[1]])}
    clients = np.array([numbers.get(name, -1) for name in names]).reshape(shape)
    order = clients.argsort(axis=1, kind="stable")
    wrong = np.take_along_axis(clients, order, 1) != np.arange(shape[1])
    for number in np.flatnonzero(wrong.any(1))[:1]:
        raise InputError(
            f"the round that starts in {channels.place_of(links[number, 0])} must name each of the "
            "first round's clients once"
        )
    return np.take_along_axis(links, order, 1)


@functools.lru_cache(maxsize=1)
def for_training(channels: Channels) -> dict[str, np.ndarray]:
    """A pool as it is, and recorded cells as (rounds, M)."""
    if (sizes := channels.sizes) is None:
        return channels.links
    with located(channels.called):
        if sizes.min() < sizes.max():
            raise InputError(
                f"in training a cell is a round, and each needs all {sizes.max()} clients: give an "
                f"absent one a gain of 0. {AS_POOL}"
            )
        links = _aligned(channels, (len(sizes), sizes[0]))[: int(SPECS["rounds"].high)]
        rounds = {name: values[links] for name, values in channels.links.items()}
        if "samples" in rounds and (changed := rounds["samples"] != rounds["samples"][0]).any():
            place = channels.place_of(links[changed][0])
            raise InputError(f"{place}: a client's samples cannot change from round to round")
    return rounds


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
