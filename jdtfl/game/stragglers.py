"""The game in a round of training, where a client that cannot make it is left out, not the cell."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.costs import constraint_tolerance, twins_s, upload_starts_s
from jdtfl.game.feasibility import straggler_causes
from jdtfl.game.ordering import in_decoding_order
from jdtfl.game.problem import GIGA, Problem, problem_of
from jdtfl.game.result import Allocation, Status
from jdtfl.game.schemes import scheme_of
from jdtfl.game.solve import play
from jdtfl.game.support import note_unused_coupling
from jdtfl.numerics.loops import first_accepted
from jdtfl.radio.order import to_callers_order
from jdtfl.settings import SPECS, Settings


class Service(NamedTuple):
    """How a round's selected clients fared, in the caller's order."""

    arrived: Bool[Array, "N"]  # the upload met the deadline
    twin_ratio: Float[Array, "N"]
    energy_j: Scalar
    latency_s: Scalar
    invalid: Scalar  # the scheme broke a limit


def _ready_s(problem: Problem, outcome: Allocation) -> Float[Array, "N"]:
    """A common start does not wait for a client that is cut off."""
    ready_s = outcome.compute_s
    if problem.common:
        ready_s = jnp.full_like(ready_s, jnp.where(ready_s < problem.deadline_s, ready_s, 0).max())
        ready_s = jnp.maximum(ready_s, outcome.compute_s)
    return ready_s


def serve(cell: CellArrays, settings: Settings) -> Service:
    """Silence the stragglers, play the game for the rest, and cut off at the deadline.

    Where the server's budget cannot be met, the twins run past the deadline and the round waits.
    """
    zero = jnp.zeros((), cell.gain.dtype)
    if settings.scheme == "ideal":
        return Service(cell.selected, jnp.zeros_like(cell.gain), zero, zero, jnp.array(False))
    scheme = scheme_of(settings)
    note_unused_coupling(cell, settings)
    ordered, settings, rank = in_decoding_order(cell, settings)
    if settings.scheme != "random":
        causes = straggler_causes(problem_of(ordered, settings, scheme.access, scheme.twin))
        ordered = ordered.replace(silent=causes != int(Status.FEASIBLE))
    problem = problem_of(ordered, settings, scheme.access, scheme.twin)

    def refused(outcome: Allocation) -> Array:
        return (outcome.status == int(Status.SERVER)) | (outcome.status >= int(Status.NOT_FOUND))

    outcome = first_accepted(
        lambda server_hz: play(ordered, settings.replace(server_freq_hz=server_hz)),
        refused,
        zero + settings.server_freq_hz,
        zero + SPECS["server_freq_hz"].high,
    )

    deadline_s, clients = problem.deadline_s, problem.clients
    starts_s = upload_starts_s(problem, _ready_s(problem, outcome), outcome.upload_s)
    ends_s = jnp.where(clients.uploading, starts_s + outcome.upload_s, 0)
    arrived = clients.uploading & (ends_s <= deadline_s * (1 + constraint_tolerance(zero.dtype)))
    computing_w = problem.energy_coefficient * (outcome.freq_hz / GIGA) ** 3
    computing_j = computing_w * jnp.minimum(outcome.compute_s, deadline_s)
    uploading_j = outcome.power_w * jnp.clip(deadline_s - starts_s, 0, outcome.upload_s)
    clients_s = jnp.where(
        clients.uploading.any(), jnp.minimum(ends_s.max(), deadline_s), deadline_s
    )
    arrived, ratio = to_callers_order((arrived, outcome.twin_ratio), rank)
    return Service(
        arrived,
        ratio,
        energy_j=(computing_j + uploading_j).sum(),
        latency_s=jnp.maximum(clients_s, twins_s(problem, outcome.twin_ratio)),
        invalid=outcome.status == int(Status.INVALID),
    )
