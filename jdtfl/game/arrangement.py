"""An arrangement of the clients: their decoding order, and their pairing on sub-channels."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Real

from jdtfl.game.cell import CellArrays
from jdtfl.game.clients import Clients
from jdtfl.game.feasibility import upload_windows_s
from jdtfl.game.problem import Problem, shares_with_previous
from jdtfl.game.uplinks.base import Uplink
from jdtfl.numerics.ranking import descending_rank, pairs_to_ranked_order, to_ranked_order
from jdtfl.radio.rates import received_power, required_sinr
from jdtfl.settings import Settings


class Arrangement(NamedTuple):
    """A decoding order and a pairing, with the clients in the order of their problem.

    Attributes:
        rank: A permutation. Of two clients on one sub-channel, the lower rank is decoded first.
        subchannel: Each client's sub-channel, or None if the band is whole.
        places: Each client's place, sub-channel by sub-channel. Those without an upload go last.
    """

    rank: Int[Array, "N"]
    subchannel: Int[Array, "N"] | None
    places: Int[Array, "N"]


def arrangement_of(
    clients: Clients, rank: Int[Array, "N"], subchannel: Int[Array, "N"] | None = None
) -> Arrangement:
    """Return the arrangement with these ranks and sub-channels."""
    if subchannel is None and not clients.is_masked:
        return Arrangement(rank, None, rank)
    group = jnp.zeros_like(rank) if subchannel is None else subchannel
    return Arrangement(
        rank, subchannel, places_by_subchannel(rank, group, len(rank), clients.uploading)
    )


class Search(NamedTuple):
    """What "best" leaves the optimal solver to choose in a cell.

    Attributes:
        order: Whether it chooses the decoding order, or the order of TDMA's slots.
        pairing: Whether it assigns the sub-channels.
        subchannels: Their number.
    """

    order: bool
    pairing: bool
    subchannels: int


def search_for(cell: CellArrays | None, settings: Settings, uplink: type[Uplink]) -> Search | None:
    """Return what is left to choose, if anything is. The fields of any `cell` come first."""
    subchannels = uplink.subchannel_count(settings)
    order = settings.decoding_order == "best" and uplink.has_order()
    # After a common start, all orders of the slots take equally long.
    order &= not (uplink.has_time_slots and settings.timing == "common")
    pairing = settings.pairing == "best" and subchannels > 1
    if cell is not None:
        order &= cell.decoding_rank is None and uplink.has_order(coupled=cell.coupling is not None)
        pairing &= cell.subchannel is None
    return Search(order, pairing, subchannels) if order or pairing else None


def places_by_subchannel(
    rank: Int[Array, "N"], subchannel: Real[Array, "N"], subchannels: int, present: Bool[Array, "N"]
) -> Int[Array, "N"]:
    """Return each client's place, by sub-channel and then by rank. Absent clients go last."""
    groups_left = (subchannels - subchannel).astype(jnp.float32)
    return descending_rank(groups_left * len(rank) - rank.astype(jnp.float32), present)


def snake_pairing(clients: int, subchannels: int) -> list[int]:
    """Assign sub-channels by rank as 0, 1, 1, 0, 0, 1, which pairs strong clients with weak."""
    return [min(n % (2 * subchannels), -(n + 1) % (2 * subchannels)) for n in range(clients)]


def rearranged(problem: Problem, arrangement: Arrangement) -> Problem:
    """Return the problem with its clients at their places in this arrangement."""
    clients = dataclasses.replace(problem.clients, shares_subchannel=None)
    places, downlink = arrangement.places, problem.downlink
    clients, subchannel = to_ranked_order((clients, arrangement.subchannel), places)
    if downlink is not None:
        downlink = downlink._replace(client_s=to_ranked_order(downlink.client_s, places))
    if (coupling := problem.uplink.coupling) is not None:
        coupling = pairs_to_ranked_order(coupling, places)
    if subchannel is not None:
        shares = shares_with_previous(subchannel, clients.snr_per_w.dtype)
        clients = dataclasses.replace(clients, shares_subchannel=shares)
        if coupling is not None:
            coupling = jnp.where(subchannel[:, None] == subchannel[None], coupling, 0)
    uplink = dataclasses.replace(problem.uplink, coupling=coupling, has_given_order=True)
    return dataclasses.replace(problem, clients=clients, uplink=uplink, downlink=downlink)


def by_tolerance(problem: Problem) -> Float[Array, "N"]:
    """Return the total received power, its own included, that each client can be decoded in.

    That is p_max·|h|²·(1 + 1/γ), where γ is the SINR that meets the deadline at f_max and v_max. In
    the logarithm of the total, each client adds its own rate. So this is Jackson's rule of the
    earliest due date, and serves every cell that any order serves, if SIC is perfect and p_min = 0.
    """
    clients = problem.clients
    window_s, _ = upload_windows_s(problem, problem.deadline_s)
    sinr = required_sinr(window_s, problem.uplink.unit_upload_s_of(clients))
    return received_power(clients.power_max_w, clients.snr_per_w) * (1 + 1 / sinr)


def by_gain_per_cycle(problem: Problem) -> Float[Array, "N"]:
    """Return each client's gain over its work c·D, which spares busy clients some interference."""
    return problem.clients.snr_per_w / jnp.maximum(problem.clients.gigacycles, 1e-9)


# Each rule gives the clients a priority, and the highest is decoded first.
ORDER_RULES = {"tolerance": by_tolerance, "gain_per_cycle": by_gain_per_cycle}
