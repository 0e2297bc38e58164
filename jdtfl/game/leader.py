"""The leaders of the Stackelberg game: the clients, which solve problem (19) by Algorithm 2.

The algorithm sets each client's twin ratio by (31), then alternates between its frequency (34) and
its power (35), from the last decoded client to the first. One pass reaches the fixed point. The
last step, the lowest frequency that meets the deadline, is left to `evaluate_costs`.

The paper names no starting point, and the result depends on it. From full speed, a client aims for
the SINR that meets the deadline at f_max. From full power, it takes the lowest frequency that p_max
allows, which is to aim for the SINR that f_min needs, and to stop at p_max.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jdtfl.game.clients import Clients
from jdtfl.game.dinkelbach import USUAL_STEPS, DinkelbachState, first_iterate, next_iterate, project
from jdtfl.game.dual import SinrBounds
from jdtfl.game.equations import compute_time_s
from jdtfl.game.feasibility import check_feasibility
from jdtfl.game.problem import Problem
from jdtfl.game.result import Decision, Status
from jdtfl.numerics.batching import map_clients, scan_clients, sum_by_scan
from jdtfl.numerics.derivatives import with_derivatives_of
from jdtfl.numerics.fusion import materialise_on_cpu, running_maximum
from jdtfl.numerics.loops import compute_if
from jdtfl.numerics.sequential import ClientIteration, solve_sequentially
from jdtfl.radio.rates import required_sinr


class _LeaderPass(NamedTuple):
    """The state of a pass over the clients from one starting point."""

    interference: Scalar
    shortfall_w: Scalar  # This is positive once a client needs more than p_max even at f_max.


def _target_sinr(problem: Problem, client: Clients, twin_scale: Scalar, freq_ghz: Scalar) -> Scalar:
    """Return the SINR that meets the deadline after computing at this frequency."""
    local = client.gigacycles * (1 - twin_scale * client.twin_max_ratio)
    window_s = problem.deadline_s - compute_time_s(local, freq_ghz)
    return required_sinr(window_s, problem.uplink.unit_upload_s_of(client))


def _closed_form_powers(
    problem: Problem, twin_scale: Scalar
) -> tuple[tuple[_LeaderPass, _LeaderPass], tuple]:
    """Run the passes from full speed and from full power, and return their ends and their powers.

    The upload energy p / log(1 + pF) of (35) rises with p, so the minimum power that reaches the
    target SINR is the best.
    """

    def solve_client(
        passes: tuple[_LeaderPass, _LeaderPass], client: Clients
    ) -> tuple[tuple, tuple]:
        frequencies_ghz = client.freq_max_ghz, client.freq_min_ghz
        targets = materialise_on_cpu(
            [_target_sinr(problem, client, twin_scale, freq_ghz) for freq_ghz in frequencies_ghz]
        )
        minimum_sinr = targets[0]

        def advance(so_far: _LeaderPass, target_sinr: Array) -> tuple[_LeaderPass, Array]:
            w_per_sinr = so_far.interference / client.snr_per_w
            power_w = jnp.clip(target_sinr * w_per_sinr, client.power_min_w, client.power_max_w)
            shortfall_w = client.if_uploading(minimum_sinr * w_per_sinr - client.power_max_w, 0)
            interference = problem.uplink.next_interference(so_far.interference, client, power_w)
            shortfall_w = running_maximum(so_far.shortfall_w, shortfall_w)
            return _LeaderPass(interference, shortfall_w), power_w

        passes, powers_w = zip(*map(advance, passes, targets), strict=True)
        return passes, powers_w

    first = _LeaderPass(jnp.ones_like(twin_scale), jnp.zeros_like(twin_scale))
    return scan_clients(solve_client, (first, first), problem.clients, reverse=True)


def _dinkelbach_powers(
    problem: Problem, target_sinr: Float[Array, "N"]
) -> tuple[Float[Array, "N"], Scalar]:
    """Return each client's power by Algorithm 1, and the most steps that any client took."""

    def begin(interference: Scalar, step: tuple, guess_w: Scalar, steps_taken: Scalar) -> tuple:
        client, target = step
        sinr_per_w = client.snr_per_w / interference
        max_sinr = client.power_max_w * sinr_per_w
        min_sinr = client.if_uploading(client.power_min_w * sinr_per_w, max_sinr)
        bounds = SinrBounds(jnp.minimum(target, max_sinr), min_sinr, max_sinr)
        return bounds, first_iterate(bounds, guess_w * sinr_per_w, steps_taken)

    def power_of(
        interference: Scalar, step: tuple, bounds: SinrBounds, last: DinkelbachState
    ) -> Scalar:
        client, _ = step
        power_w = project(last.sinr, bounds) / (client.snr_per_w / interference)
        return jnp.clip(power_w, client.power_min_w, client.power_max_w)

    def next_interference(interference: Scalar, step: tuple, power_w: Scalar) -> Scalar:
        client, _ = step
        return problem.uplink.next_interference(interference, client, power_w)

    iteration = ClientIteration(begin, next_iterate, power_of, next_interference, USUAL_STEPS)
    clients, noise = problem.clients, jnp.ones_like(problem.deadline_s)
    return solve_sequentially(iteration, noise, (clients, target_sinr), clients.power_max_w)


def _twin_scale(problem: Problem) -> tuple[Scalar, Scalar]:
    """Return the factor on all v_max that lets the twins finish in time, and whether it is < 1."""
    wanted = sum_by_scan(
        lambda client: client.gigacycles * client.twin_max_ratio,
        problem.clients,
        problem.deadline_s,
    )
    spare = jnp.maximum(problem.spare_gigacycles, 0)
    is_scaled = wanted > spare
    return jnp.where(is_scaled, spare / jnp.where(is_scaled, wanted, 1), 1), is_scaled


def _why_unserved(problem: Problem) -> Array:
    """Return NOT_FOUND, since unequal twin ratios may serve the cell, unless nothing can."""
    status, _ = check_feasibility(problem)
    return jnp.where(status == int(Status.FEASIBLE), jnp.int32(Status.NOT_FOUND), status)


def _decide(start: str, iterate: bool, problem: Problem) -> Decision:
    clients = problem.clients
    twin_scale, is_scaled = _twin_scale(problem)
    (from_full_speed, from_full_power), powers_w = _closed_form_powers(problem, twin_scale)
    is_served = from_full_speed.shortfall_w <= 0
    fell_back = is_served & (from_full_power.shortfall_w > 0) & (start == "full_power")

    def by_start(at_full_speed: Scalar, at_full_power: Scalar) -> Scalar:
        if start == "full_speed":
            return at_full_speed
        return jnp.where(fell_back, at_full_speed, at_full_power)

    def target_sinr(client: Clients) -> Scalar:
        freq_ghz = by_start(client.freq_max_ghz, client.freq_min_ghz)
        return _target_sinr(problem, client, twin_scale, freq_ghz)

    if iterate:
        power_w, steps = _dinkelbach_powers(problem, map_clients(target_sinr, clients))
    else:
        # As a scan, an accelerator fuses this with the scans before and after it.
        _, power_w = scan_clients(lambda _, pair: (None, by_start(*pair)), None, powers_w)
        steps = jnp.int32(0)

    status = compute_if(is_scaled & ~is_served, _why_unserved, problem, jnp.int32(Status.FEASIBLE))
    twin_ratio = map_clients(lambda max_ratio: twin_scale * max_ratio, clients.twin_max_ratio)
    return Decision(power_w, None, twin_ratio, status, fell_back, steps)


def algorithm_2(problem: Problem, start: str, iterate: bool) -> Decision:
    """Return the paper's solution of problem (19).

    Every twin takes v_max, or all ratios shrink by one factor until the server meets the deadline.

    Args:
        problem: The cell and its settings. The uplink must be sequential.
        start: "full_power" or "full_speed". Where the first leaves a client unserved, the whole
            cell falls back on the second.
        iterate: Whether the powers come from Algorithm 1, or from the closed form that it converges
            to. The derivatives are those of the closed form in both cases.
    """
    closed_form = functools.partial(_decide, start, False)
    if not iterate:
        return closed_form(problem)
    return with_derivatives_of(closed_form, functools.partial(_decide, start, True), problem)
