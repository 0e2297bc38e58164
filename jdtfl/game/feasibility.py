"""Whether the clients can meet the deadline at all.

The test takes the maximum twin ratio, the maximum CPU frequency and the minimum power that serves.
It is exact as long as the server can train all twins by the deadline.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jdtfl.game.clients import ClientValue
from jdtfl.game.problem import Problem
from jdtfl.game.result import Status, first_status
from jdtfl.game.uplinks.base import MinimumResources


def upload_windows_s(
    problem: Problem, deadline_s: ClientValue
) -> tuple[Float[Array, "N"], Bool[Array, "N"]]:
    """Return the longest time that each client has to upload, and whether its CPU leaves none."""
    compute_s = problem.clients.fastest_compute_s
    is_too_slow = compute_s >= deadline_s
    if problem.common_start:
        compute_s = jnp.broadcast_to(jnp.where(is_too_slow, 0, compute_s).max(), compute_s.shape)
    return deadline_s - compute_s, is_too_slow


def check_feasibility(problem: Problem) -> tuple[Scalar, MinimumResources]:
    """Test whether a feasible allocation can exist.

    Returns:
        The `Status` that rules one out, or FEASIBLE; and lower bounds on every feasible allocation.
    """
    clients, uplink = problem.clients, problem.uplink
    window_s, is_too_slow = upload_windows_s(problem, problem.deadline_s)
    can_upload, minimum = uplink.minimum_resources(clients, clients.uploading, window_s)
    must_offload = jnp.maximum(clients.gigacycles - clients.freq_max_ghz * problem.deadline_s, 0)
    has_nan = jnp.isnan(
        clients.snr_per_w + clients.gigacycles + uplink.unit_upload_s_of(clients)
    ).any()
    status = first_status(
        (problem.invalid | has_nan, Status.INVALID),
        (is_too_slow.any(), Status.CLIENT_CPU),
        (~can_upload, Status.RADIO),
        (must_offload.sum() > problem.spare_gigacycles, Status.SERVER),
    )
    return status, minimum


def _causes_by(
    problem: Problem, asked: Bool[Array, "N"], deadline_s: ClientValue
) -> Int[Array, "N"]:
    """Return why each client that is `asked` cannot compute and upload in this time, if so."""
    window_s, is_too_slow = upload_windows_s(problem, deadline_s)
    candidates = asked & ~is_too_slow
    admitted = problem.uplink.admit(problem.clients, candidates, window_s)
    return first_status((is_too_slow, Status.CLIENT_CPU), (candidates & ~admitted, Status.RADIO))


def straggler_causes(problem: Problem) -> Int[Array, "N"]:
    """Return FEASIBLE for each client that is admitted, and RADIO or CLIENT_CPU for a straggler.

    Clients are admitted one at a time, in the uplink's order. One that does not fit beside those
    already admitted stays silent, and interferes with nobody. With a downlink, each must first fit
    after its own download, and then after the broadcast to all those that do.
    """
    uploading, downlink = problem.clients.uploading, problem.downlink
    if downlink is None:
        return _causes_by(problem, uploading, problem.deadline_s)
    left_s = downlink.deadline_s - downlink.client_s
    is_unreached = left_s <= 0
    alone = _causes_by(problem, uploading & ~is_unreached, left_s)
    fits = uploading & (alone == int(Status.FEASIBLE))
    together = _causes_by(problem, fits, jnp.where(fits, left_s, downlink.deadline_s).min())
    return first_status((is_unreached, Status.RADIO), (fits, together), (uploading, alone))
