"""A defence against wrong labels that does not mistake a skewed client for a poisoner.

RONI asks whether an upload helps on all classes, which an honest client with one label does not.
This asks whether the label that an upload teaches most was learnt from that label's own images.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jdtfl.learning.uploads import Server, Uploads, unit_length
from jdtfl.numerics.matrices import matmul, solver_in_loops
from jdtfl.settings import Settings

# The gradients of similar classes are nearly parallel. This keeps their fit from chasing noise.
_RIDGE = 0.03


def mislabelling(
    update: Float[Array, "P"], logits_before: Float[Array, "V C"], server: Server
) -> Scalar:
    """By how much another class's images explain `update` better than its label's own.

    The label is the one whose logit rises most. The update is fitted, by ridge regression, with
    the descent directions that each class's validation images would give under that label.
    """
    label = (server.logits(update) - logits_before).mean(0).argmax()
    directions = -unit_length(server.class_gradients(label))
    classes = jnp.arange(len(directions), dtype=label.dtype)
    identity = jnp.eye(len(classes), dtype=update.dtype)
    solve = solver_in_loops(matmul(directions, directions.T) + _RIDGE * identity)
    shares = solve(matmul(directions, unit_length(update)))
    return jnp.where(classes == label, -jnp.inf, shares).max() - shares[label]


def class_check(
    key: PRNGKeyArray, uploads: Uploads, server: Server, settings: Settings
) -> Bool[Array, "N"]:
    before = server.logits(jnp.zeros_like(uploads.updates[0]))
    scores = jax.lax.map(lambda update: mislabelling(update, before, server), uploads.updates)
    return scores <= settings.class_check_threshold
