"""Algorithm 1 step by step for every client of a cell, as the paper's Fig. 4 shows it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.cell import Cell
from jdtfl.game.dinkelbach import dinkelbach_power
from jdtfl.game.ordering import in_decoding_order
from jdtfl.game.problem import problem_of
from jdtfl.game.solve import play
from jdtfl.radio.rates import required_sinr, upload_time_s
from jdtfl.settings import Settings


class Convergence(NamedTuple):
    """Clients are in decoding order."""

    feasible: Scalar
    q_per_j: Float[Array, "N steps"]  # from its start at 0
    best_q_per_j: Float[Array, "N"]  # at the least feasible power, without iterating


def convergence(cell: Cell, settings: Settings, iterations: int) -> Convergence:
    """Each client's power problem (35) in Algorithm 2's last pass, under NOMA with the twin."""
    ordered, settings, _ = in_decoding_order(cell, settings)
    outcome, problem = play(ordered, settings), problem_of(ordered, settings, "noma", twin=True)
    sinr_per_w = problem.clients.snr_per_w / problem.interference(outcome.power_w)
    window_s, nat_s = problem.deadline_s - outcome.compute_s, problem.nat_s_of(problem.clients)
    algorithm_1 = functools.partial(
        dinkelbach_power,
        bandwidth_hz=settings.bandwidth_hz * problem.band_share,
        trace=iterations,
    )
    needed_w = required_sinr(window_s, nat_s) / sinr_per_w
    low_w, high_w = problem.clients.power_min_w, problem.clients.power_max_w
    least_w = jnp.clip(needed_w, low_w, high_w)
    bits = ordered.limit("model_bits", settings)
    iterated = jax.vmap(algorithm_1)(
        sinr_per_w, window_s, model_bits=bits, power_min_w=low_w, power_max_w=high_w
    )
    return Convergence(
        outcome.feasible,
        iterated.q_trace,
        1 / (least_w * upload_time_s(least_w * sinr_per_w, nat_s)),
    )
