"""The solver "optimal" for one cell."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from jdtfl.game.arrangement import rearranged
from jdtfl.game.clients import Clients
from jdtfl.game.costs import evaluate_costs
from jdtfl.game.equations import local_gigacycles
from jdtfl.game.feasibility import check_feasibility
from jdtfl.game.optimal.bandwidth import BandwidthBlock
from jdtfl.game.optimal.candidates import Candidates
from jdtfl.game.optimal.dense import DenseBlock
from jdtfl.game.optimal.interior import GAP_TOLERANCES, Solution, minimise
from jdtfl.game.optimal.iterate import Constraints, band_shares_of, end_of, value_of
from jdtfl.game.optimal.program import CYCLES, LOG_POWER, Program, make_program, program_data
from jdtfl.game.optimal.riccati import RiccatiBlock
from jdtfl.game.optimal.search import Solved, best_arrangement
from jdtfl.game.optimal.sensitivity import slack_at_optimum
from jdtfl.game.optimal.start import tight_deadline_s
from jdtfl.game.optimal.uplink_block import UplinkBlock
from jdtfl.game.optimal.upload_bound import Reference
from jdtfl.game.problem import Problem
from jdtfl.game.result import Decision, Status, first_status
from jdtfl.game.uplinks.base import MinimumResources, Uplink
from jdtfl.numerics.batching import batch_last, unify_varying_axes
from jdtfl.numerics.derivatives import differentiable_if, straight_through
from jdtfl.numerics.elementary import exp


def _block_for(uplink: Uplink) -> UplinkBlock:
    """Return the cheapest solver that suits the structure of this uplink."""
    if uplink.allocates_bandwidth:
        return BandwidthBlock()
    return RiccatiBlock(interferes=uplink.uses_sic) if uplink.is_sequential else DenseBlock()


def _decision_at(clients: Clients, program: Program, slack: Constraints) -> Decision:
    """Return the powers, twin ratios and band shares that these slacks stand for."""
    power_w = exp(value_of(program, slack.lower, LOG_POWER))
    twin_ratio = program.width[CYCLES] * slack.upper[CYCLES] / program.gigacycles
    # Near 1 a ratio is coarse, and must not leave more local cycles than the certificate counts.
    local_share = value_of(program, slack.lower, CYCLES) / program.gigacycles
    rounded_up = 1 - local_share + jnp.finfo(local_share.dtype).eps
    twin_ratio = jnp.where(twin_ratio > 0.9, rounded_up, twin_ratio)
    twin_ratio = straight_through(twin_ratio, jnp.minimum(twin_ratio, clients.twin_max_ratio))
    return Decision(
        power_w=straight_through(
            power_w, jnp.clip(power_w, clients.power_min_w, clients.power_max_w)
        ),
        freq_hz=None,
        twin_ratio=jnp.where(program.budget_may_bind, twin_ratio, clients.twin_max_ratio),
        band_share=band_shares_of(program, slack.lower),
    )


def _solve_program(
    problem: Problem, guess_s: Scalar | None, is_needed: Any
) -> tuple[Solution, MinimumResources]:
    """Return the solution of the convex program, and the lower bounds of its variables."""
    feasibility, minimum = check_feasibility(problem)
    has_senders = problem.clients.uploading.any()
    is_solved = (feasibility == int(Status.FEASIBLE)) & has_senders & is_needed
    block = _block_for(problem.uplink)
    solve_batch = batch_last(functools.partial(minimise, block, problem.common_start))
    solution = solve_batch(program_data(problem, minimum, guess_s), is_solved)
    status = first_status((~is_solved, feasibility), (True, solution.status))
    return solution._replace(status=status, gap=jnp.where(has_senders, solution.gap, 0)), minimum


def _solve_arrangement(problem: Problem, guess_s: Scalar | None) -> tuple[Solved, Reference]:
    """Solve the program for a search, and add what that reads of the solution."""
    solution, minimum = _solve_program(problem, guess_s, True)
    program = make_program(program_data(problem, minimum, guess_s))
    slack, multiplier, _ = solution.iterate
    decision = _decision_at(problem.clients, program, slack)._replace(end_s=solution.end_s)
    allocation = evaluate_costs(problem, decision)
    reference = Reference(
        allocation.sinr,
        local_gigacycles(problem.clients.gigacycles, allocation.twin_ratio),
        compute_price=multiplier.deadline if multiplier.ready is None else multiplier.ready,
        end_s=end_of(program, slack),
        start_s=allocation.compute_s.max(),
        budget_price=jnp.where(program.budget_may_bind, multiplier.budget, 0),
    )
    # Only a latency with a weight makes the end a variable.
    end_s = problem.deadline_s if solution.end_s is None else solution.end_s
    objective = problem.objective(allocation.energy_j, end_s)
    outcome = solution.status, solution.iterations, solution.gap, objective
    return Solved((solution, minimum), *outcome), reference


def _minimise_objective(
    problem: Problem, candidates: Candidates | None, is_needed: Any = True
) -> Decision:
    """Solve the program once, or once for each candidate that needs it.

    Unless the result `is_needed`, no step is taken.
    """
    # The solver works with weights of at most 1, and this scale turns its gap back.
    scale = jax.lax.stop_gradient(jnp.maximum(problem.energy_weight, problem.latency_weight))
    problem = dataclasses.replace(
        problem,
        energy_weight=problem.energy_weight / scale,
        latency_weight=problem.latency_weight / scale,
    )
    guess_s = None
    if problem.weighs_latency:
        # What bounds the end under one arrangement bounds that of the best too.
        default = problem if candidates is None else rearranged(problem, candidates.default)
        deadline_s, guess_s = tight_deadline_s(default)
        problem = dataclasses.replace(problem, deadline_s=deadline_s)

    constant, places, subchannel = jax.lax.stop_gradient(problem), None, None
    if candidates is None:
        solution, minimum = _solve_program(constant, guess_s, is_needed)
    else:
        arrangement, best = best_arrangement(
            _solve_arrangement, constant, candidates, guess_s, is_needed
        )
        solution, minimum = best.solution
        solution = solution._replace(status=best.status, iterations=best.iterations, gap=best.gap)
        places = arrangement.places
        subchannel = arrangement.subchannel if candidates.search.pairing else None
        problem = rearranged(problem, arrangement)

    # The program is built again, this time so that derivatives reach it.
    is_solved = (
        (solution.status == int(Status.FEASIBLE)) & problem.clients.uploading.any() & is_needed
    )
    problem = differentiable_if(is_solved, problem)
    program = make_program(program_data(problem, minimum, guess_s))
    slack = slack_at_optimum(_block_for(problem.uplink), program, solution.iterate)
    end_s = None
    if solution.end_s is not None:
        # Time that costs nothing is all used, wherever the iterate's own end lies.
        end_s = jnp.where(problem.latency_weight > 0, slack.end[0], problem.deadline_s)
        end_s = straight_through(end_s, solution.end_s)
    return _decision_at(problem.clients, program, slack)._replace(
        status=solution.status,
        iterations=solution.iterations,
        gap_j=solution.gap * scale,
        end_s=end_s,
        decoding_rank=places,
        subchannel=subchannel,
    )


def _minimise_with_tie_break(problem: Problem, candidates: Candidates | None) -> Decision:
    """Minimise the objective, and if energy has no weight, then the energy at that latency.

    Both solves are iterations of one loop, so that the solver is compiled once.
    """
    dtype = problem.deadline_s.dtype
    # The second solve needs an interior to start in, and takes half of the first one's gap for it.
    margin = 1 + GAP_TOLERANCES[dtype.name].aim / 2

    def solve_once(best: Decision, is_second: Scalar) -> tuple[Decision, None]:
        assert best.end_s is not None
        breaks_tie = (
            is_second & (problem.energy_weight == 0) & (best.status == int(Status.FEASIBLE))
        )
        end_s = jnp.minimum(best.end_s * margin, problem.deadline_s)
        this_problem = dataclasses.replace(
            problem,
            deadline_s=jnp.where(breaks_tie, end_s, problem.deadline_s),
            energy_weight=jnp.where(breaks_tie, 1, problem.energy_weight),
            latency_weight=jnp.where(breaks_tie, 0, problem.latency_weight),
        )
        these = None if candidates is None else candidates.including(best, is_second)
        decision = _minimise_objective(this_problem, these, breaks_tie | ~is_second)
        added_gap = jax.lax.stop_gradient(problem.latency_weight * (end_s - best.end_s))
        decision = decision._replace(
            iterations=decision.iterations + best.iterations,
            gap_j=jnp.where(is_second, best.gap_j + added_gap, decision.gap_j),
        )
        is_better = ~is_second | (breaks_tie & (decision.status == int(Status.FEASIBLE)))
        return jax.tree.map(functools.partial(jnp.where, is_better), decision, best), None

    zeros, zero = jnp.zeros_like(problem.clients.snr_per_w), jnp.zeros((), dtype)
    empty = Decision(
        power_w=zeros,
        freq_hz=None,
        twin_ratio=zeros,
        status=jnp.int32(0),
        fell_back=jnp.array(False),
        iterations=jnp.int32(0),
        gap_j=zero,
        band_share=zeros if problem.uplink.allocates_bandwidth else None,
        end_s=zero,
    )
    if candidates is not None:
        places = jnp.zeros(zeros.shape, jnp.int32)
        empty = empty._replace(
            decoding_rank=places, subchannel=places if candidates.search.pairing else None
        )
    empty, _ = unify_varying_axes((empty, problem))
    return jax.lax.scan(solve_once, empty, jnp.array([False, True]))[0]


def global_optimum(problem: Problem, candidates: Candidates | None = None) -> Decision:
    """Minimise the objective over all clients' variables together, and over any `candidates`.

    Returns:
        The decision, whose `gap_j` certifies how far it can lie above the optimum.
    """
    if problem.weighs_latency:
        return _minimise_with_tie_break(problem, candidates)
    return _minimise_objective(problem, candidates)
