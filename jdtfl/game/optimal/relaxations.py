"""Relaxations of a cell that hold under all of its arrangements at once."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from jdtfl.game.arrangement import Arrangement, Search, arrangement_of, by_tolerance, rearranged
from jdtfl.game.feasibility import check_feasibility
from jdtfl.game.problem import Problem
from jdtfl.game.result import Status
from jdtfl.game.uplinks.oma import Oma
from jdtfl.numerics.ranking import descending_rank


def without_interference(problem: Problem) -> Problem:
    """Return the relaxation in which each client has its band to itself, all of the time."""
    clients = dataclasses.replace(problem.clients, shares_subchannel=None)
    uplink = Oma(problem.uplink.band_share, problem.uplink.unit_upload_s, None, None)
    return dataclasses.replace(problem, clients=clients, uplink=uplink)


def _in_most_tolerant_order(problem: Problem, subchannel: Int[Array, "N"] | None) -> Problem:
    """Return the relaxation with perfect SIC and p_min = 0, in the order that is then exact."""
    clients = dataclasses.replace(
        problem.clients, power_min_w=jnp.zeros_like(problem.clients.power_min_w)
    )
    uplink = dataclasses.replace(problem.uplink, sic_residual=None)
    rank = descending_rank(by_tolerance(problem), clients.uploading)
    return rearranged(
        dataclasses.replace(problem, clients=clients, uplink=uplink),
        arrangement_of(clients, rank, subchannel),
    )


def may_be_feasible(problem: Problem, search: Search, default: Arrangement) -> Scalar:
    """Return False if a relaxation shows that no arrangement serves the cell."""
    if problem.uplink.has_time_slots:  # The default order serves whatever any order serves.
        relaxed = rearranged(problem, default)
    elif search.pairing:
        relaxed = without_interference(problem)
    else:
        relaxed = _in_most_tolerant_order(problem, default.subchannel)
    return check_feasibility(relaxed)[0] == int(Status.FEASIBLE)
