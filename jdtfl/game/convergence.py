"""Algorithm 1 step by step for every client of a cell, as the paper's Fig. 4 shows it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.cell import Cell
from jdtfl.game.dinkelbach import dinkelbach_power
from jdtfl.game.equations import upload_energy_j
from jdtfl.game.ordering import in_decoding_order
from jdtfl.game.problem import make_problem
from jdtfl.game.solve import solve_ordered
from jdtfl.game.uplinks.noma import Noma
from jdtfl.radio.rates import required_sinr, upload_time_s
from jdtfl.settings import Settings


class Convergence(NamedTuple):
    """The course of Dinkelbach's parameter q, with the clients in decoding order.

    Attributes:
        feasible: Whether the cell is feasible.
        q_per_j: Each client's q after each step, from its start at 0.
        best_q_per_j: Each client's exact optimum, from the closed form.
    """

    feasible: Scalar
    q_per_j: Float[Array, "N steps"]
    best_q_per_j: Float[Array, "N"]


def convergence(cell: Cell, settings: Settings, iterations: int) -> Convergence:
    """Run Algorithm 1 on each client's power problem (35) at Algorithm 2's solution."""
    (ordered, settings, _), allocation = solve_ordered(in_decoding_order(cell, settings))
    problem = make_problem(ordered, settings, Noma, twin=True)
    clients, uplink = problem.clients, problem.uplink
    sinr_per_w = clients.snr_per_w / uplink.interference(clients, allocation.power_w)
    window_s = problem.deadline_s - allocation.compute_s

    algorithm_1 = functools.partial(
        dinkelbach_power, bandwidth_hz=settings.bandwidth_hz * uplink.band_share, trace=iterations
    )
    iterated = jax.vmap(algorithm_1)(
        sinr_per_w,
        window_s,
        model_bits=ordered.per_client("model_bits", settings),
        power_min_w=clients.power_min_w,
        power_max_w=clients.power_max_w,
    )

    unit_upload_s = uplink.unit_upload_s_of(clients)
    needed_w = required_sinr(window_s, unit_upload_s) / sinr_per_w
    best_w = jnp.clip(needed_w, clients.power_min_w, clients.power_max_w)
    best_j = upload_energy_j(best_w, upload_time_s(best_w * sinr_per_w, unit_upload_s))
    return Convergence(allocation.feasible, iterated.q_trace, 1 / best_j)
