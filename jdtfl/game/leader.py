"""Algorithm 2: the clients' powers and frequencies, from the last decoded to the first.

One pass reaches the fixed point of the paper's alternation. Its last step, the lowest frequency
that meets the deadline, is left to `settle`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.dinkelbach import USUAL_STEPS, Iterate, first_iterate, next_iterate, project
from jdtfl.game.dual import SinrBounds
from jdtfl.game.feasibility import least_resources
from jdtfl.game.problem import Clients, Problem
from jdtfl.game.result import Decision, Status
from jdtfl.numerics.batching import along_clients, each, total
from jdtfl.numerics.chains import Chain, settle_clients
from jdtfl.numerics.derivatives import with_slopes_of
from jdtfl.numerics.elementary import larger
from jdtfl.numerics.loops import only_if
from jdtfl.numerics.storing import stored_on_cpu
from jdtfl.radio.rates import required_sinr


class _Start(NamedTuple):
    """A pass from one starting point, so far."""

    interference: Scalar
    shortfall_w: Scalar  # positive once a client would need more than p_max even at f_max


def _aim(problem: Problem, client: Clients, scale: Scalar, freq_ghz: Scalar) -> Scalar:
    """Return the SINR that meets the deadline after computing at this frequency."""
    local = client.gigacycles * (1 - scale * client.ratio_max)
    return required_sinr(problem.deadline_s - local / freq_ghz, problem.nat_s_of(client))


def _closed_form(problem: Problem, scale: Scalar) -> tuple[tuple[_Start, _Start], tuple]:
    """The passes from full speed and from full power: their ends and their powers.

    From full speed a client aims for the SINR that meets the deadline at f_max. From full power
    it takes the lowest frequency that p_max allows, which is to aim for the SINR of f_min and
    stop at p_max. Since p / log(1 + pF) rises with p, the least power for that aim is the best.
    """

    def serve(starts: tuple[_Start, _Start], client: Clients) -> tuple[tuple, tuple]:
        limits_ghz = client.freq_max_ghz, client.freq_min_ghz
        aims = stored_on_cpu([_aim(problem, client, scale, freq_ghz) for freq_ghz in limits_ghz])

        def advance(start: _Start, aim: Array) -> tuple[_Start, Array]:
            w_per_sinr = start.interference / client.snr_per_w
            power_w = jnp.clip(aim * w_per_sinr, client.power_min_w, client.power_max_w)
            shortfall_w = problem.if_uploading(client, aims[0] * w_per_sinr - client.power_max_w, 0)
            interference = problem.after(start.interference, client, power_w)
            return _Start(interference, larger(start.shortfall_w, shortfall_w)), power_w

        starts, powers = zip(*map(advance, starts, aims), strict=True)
        return starts, powers

    first = _Start(jnp.ones_like(scale), jnp.zeros_like(scale))
    return along_clients(serve, (first, first), problem.clients, reverse=True)


def _dinkelbach(problem: Problem, aims: Float[Array, "N"]) -> tuple[Float[Array, "N"], Scalar]:
    """Powers by Algorithm 1, and the most steps that a client took."""

    def begin(interference: Scalar, one: tuple, guess_w: Scalar, steps_taken: Scalar) -> tuple:
        client, aim = one
        sinr_per_w = client.snr_per_w / interference
        most = client.power_max_w * sinr_per_w
        least = problem.if_uploading(client, client.power_min_w * sinr_per_w, most)
        bounds = SinrBounds(jnp.minimum(aim, most), least, most)
        return bounds, first_iterate(bounds, guess_w * sinr_per_w, steps_taken)

    def power_w(interference: Scalar, one: tuple, bounds: SinrBounds, last: Iterate) -> Scalar:
        client, _ = one
        found_w = project(last.sinr, bounds) / (client.snr_per_w / interference)
        return jnp.clip(found_w, client.power_min_w, client.power_max_w)

    def hand_on(interference: Scalar, one: tuple, power_w: Scalar) -> Scalar:
        return problem.after(interference, one[0], power_w)

    chain, clients = Chain(begin, next_iterate, power_w, hand_on, USUAL_STEPS), problem.clients
    noise = jnp.ones_like(problem.deadline_s)
    return settle_clients(chain, noise, (clients, aims), clients.power_max_w)


def _answer(start: str, iterate: bool, problem: Problem) -> Decision:
    clients = problem.clients
    wanted = total(lambda c: c.gigacycles * c.ratio_max, clients, problem.deadline_s)
    spare = jnp.maximum(problem.spare_gigacycles, 0)
    shrunk = wanted > spare
    scale = jnp.where(shrunk, spare / jnp.where(shrunk, wanted, 1), 1)

    (from_speed, from_power), powers = _closed_form(problem, scale)
    served = from_speed.shortfall_w <= 0
    fell_back = served & (from_power.shortfall_w > 0) & (start == "full_power")

    def chosen(at_full_speed: Scalar, at_full_power: Scalar) -> Scalar:
        if start == "full_speed":
            return at_full_speed
        return jnp.where(fell_back, at_full_speed, at_full_power)

    def aim(client: Clients) -> Scalar:
        return _aim(problem, client, scale, chosen(client.freq_max_ghz, client.freq_min_ghz))

    if iterate:
        power_w, steps = _dinkelbach(problem, each(aim, clients))
    else:
        # Along the clients, so that an accelerator joins this to the chains before and after it.
        _, power_w = along_clients(lambda _, pair: (None, chosen(*pair)), None, powers)
        steps = jnp.int32(0)

    def why_unserved(problem: Problem) -> Array:
        # Twins that shrink unevenly may still serve the cell, unless this rules it out.
        cause, _ = least_resources(problem)
        return jnp.where(cause == int(Status.FEASIBLE), jnp.int32(Status.NOT_FOUND), cause)

    status = only_if(shrunk & ~served, why_unserved, problem, jnp.int32(Status.FEASIBLE))
    ratio = each(lambda most: scale * most, clients.ratio_max)
    return Decision(power_w, None, ratio, status, fell_back, steps)


def algorithm_2(problem: Problem, start: str, iterate: bool) -> Decision:
    """The paper's answer to (19), with Algorithm 1 if `iterate`, or else its closed form.

    Every twin takes v_max, or all shrink by one factor until the server's budget holds. Where
    `start="full_power"` leaves a client unserved, the whole cell starts from full speed.
    Algorithm 1 converges to the closed form, and so has its derivatives.
    """
    exact = functools.partial(_answer, start, False)
    if not iterate:
        return exact(problem)
    return with_slopes_of(exact, functools.partial(_answer, start, True), problem)
