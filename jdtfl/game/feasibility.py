"""Which clients can meet the deadline at all. Exact while the server's budget is slack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdtfl.game.problem import Clients, Problem
from jdtfl.game.result import Status, first_cause
from jdtfl.radio.rates import required_sinr


class Admission(NamedTuple):
    status: Array  # of the cell: a cause only where no allocation can exist
    client_status: Array  # (N,) FEASIBLE, RADIO or CLIENT_CPU
    least_power_w: Array  # (N,) no feasible allocation gives a client less


def admit(problem: Problem) -> Admission:
    """Admit clients from the last decoded to the first, at v_max, f_max and least power.

    One that cannot make it stays silent, and so disturbs nobody.
    """

    def admit_client(
        state: tuple[Array, Array, Array], client: Clients
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        interference, worst, least_offload = state
        local = client.gigacycles * (1 - client.ratio_max)
        window_s = problem.deadline_s - local / client.freq_max_ghz
        needed_w = required_sinr(window_s, problem.nat_s) * interference / client.snr_per_w
        power_w = jnp.maximum(needed_w, client.power_min_w)
        status = first_cause(
            (~client.uploading, Status.FEASIBLE),
            (window_s <= 0, Status.CLIENT_CPU),
            (needed_w > client.power_max_w, Status.RADIO),
        )
        sent_w = jnp.where(status == int(Status.FEASIBLE), power_w, 0)
        beyond_reach = client.gigacycles - client.freq_max_ghz * problem.deadline_s
        return (
            problem.after(interference, client, sent_w),
            jnp.maximum(worst, status),
            least_offload + jnp.maximum(beyond_reach, 0),
        ), (status, power_w)

    zero = jnp.zeros_like(problem.deadline_s)
    (_, worst, least_offload), (client_status, power_w) = jax.lax.scan(
        admit_client, (zero + 1, jnp.int32(0), zero), problem.clients, reverse=True
    )
    status = first_cause(
        (worst != int(Status.FEASIBLE), worst),
        (least_offload > problem.spare_gigacycles, Status.SERVER),
    )
    return Admission(status, client_status, power_w)
