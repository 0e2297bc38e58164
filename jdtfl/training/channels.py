"""Channels as training takes them: a row for each round, and a column for each client."""

import collections
import functools
from collections.abc import Sequence

import numpy as np

from jdtfl.data.channels.channels import Channels
from jdtfl.data.channels.checks import AS_POOL
from jdtfl.data.dataset import Dataset
from jdtfl.data.tables.table import listed
from jdtfl.settings import SPECS, InputError, Settings, located
from jdtfl.settings.client_ids import ClientIds
from jdtfl.settings.parts import Plugin

_UNPAIRED = "To leave the names unused, set the channels' column client to ignore"


def client_names_of(
    settings: Settings, data: Dataset, channels: Channels | None
) -> Sequence[str] | None:
    """Return the names that the partition gives the clients, if it gives any.

    A function numbers its clients, which counts only if the channels have those numbers too.
    """
    if not isinstance(settings.partition, Plugin):
        return data.client_names if settings.partition == "natural" else None
    if isinstance(settings.partition.part, ClientIds):
        return list(map(str, settings.partition.part.ids.tolist()))
    numbers = list(map(str, range(settings.clients)))
    return numbers if channels and set(_names(channels) or ()) == set(numbers) else None


def _names(channels: Channels) -> Sequence[str] | None:
    """Return the clients of a pool, or those of the first round, if a column names them."""
    if channels.client_names is None or "client" not in channels.source["columns"].values():
        return None
    return channels.client_names[: channels.starts[1]]


def first_names(channels: Channels) -> Sequence[str] | None:
    """Return the clients' names in a trace's own order. A pool's differ from run to run."""
    return None if channels.sizes is None else _names(channels)


def links_of_clients(
    channels: Channels, data_clients: Sequence[str] | None, clients: int
) -> tuple[int, ...] | None:
    """Return the place in the channels of each of the first `clients` of the data's `data_clients`.

    That is None if either side has no names, or if a trace has them in the same order already.
    """
    if data_clients is None or (names := _names(channels)) is None:
        return None
    can_ignore_case = all(
        len(set(map(str.casefold, own))) == len(set(own)) for own in (names, data_clients)
    )
    key = str.casefold if can_ignore_case else str
    places, known = {key(name): at for at, name in enumerate(names)}, set(map(key, data_clients))
    if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(
            f"{channels.called} has several links for {listed(twice)}, so they cannot be paired "
            f"with the data's clients. A column cell gives each link its round. {_UNPAIRED}"
        )
    absent = [name for name in data_clients[:clients] if key(name) not in places]
    unknown = [name for name in names if key(name) not in known]
    if absent or unknown:
        causes = [f"it lacks {listed(absent)}"] if absent else []
        causes += [f"the data lacks {listed(unknown)}"] if unknown else []
        raise InputError(
            f"{channels.called} and the data name different clients: {', and '.join(causes)}. "
            f"{_UNPAIRED}"
        )
    order = tuple(places[key(name)] for name in data_clients[:clients])
    return None if channels.sizes is not None and order == tuple(range(clients)) else order


def _aligned(channels: Channels, shape: tuple[int, int]) -> np.ndarray:
    """Return the indices of each round's links, with the clients in the first round's order."""
    links, names = np.arange(len(channels)).reshape(shape), channels.client_names
    if names is None:
        return links
    numbers = {name: number for number, name in enumerate(names[: shape[1]])}
    clients = np.array([numbers.get(name, -1) for name in names]).reshape(shape)
    order = clients.argsort(axis=1, kind="stable")
    wrong = np.take_along_axis(clients, order, 1) != np.arange(shape[1])
    if wrong.any():
        number = wrong.any(1).argmax()
        raise InputError(
            f"the round that starts in {channels.place_of(links[number, 0])} must name each of the "
            "first round's clients once"
        )
    return np.take_along_axis(links, order, 1)


@functools.lru_cache(maxsize=1)
def for_training(channels: Channels, order: tuple[int, ...] | None) -> dict[str, np.ndarray]:
    """Return recorded cells as (rounds, M), with the clients in any `order`.

    A pool stays as it is. With an `order` it is one row, which holds for all rounds.
    """
    if (sizes := channels.sizes) is None:
        links = channels.links
        return {name: own[None, list(order)] for name, own in links.items()} if order else links
    with located(channels.called):
        if sizes.min() < sizes.max():
            raise InputError(
                f"in training each recorded cell gives one round, and needs all {sizes.max()} "
                f"clients: give an absent one a gain of 0. {AS_POOL}"
            )
        places = _aligned(channels, (len(sizes), sizes[0]))[: int(SPECS["rounds"].high)]
        places = places[:, list(order)] if order else places
        rounds = {name: values[places] for name, values in channels.links.items()}
        if "samples" in rounds and (changed := rounds["samples"] != rounds["samples"][0]).any():
            place = channels.place_of(places[changed][0])
            raise InputError(f"{place}: a client's samples cannot change from round to round")
    return rounds
