"""Why the ideal scheme ends below the proposed one on non-IID MNIST.

python -m benchmarks.twin_pooling [DATA]

The server trains one twin model on the samples of all selected clients. This compares it with a
twin model for each client: the same samples, noise and weights, but never mixed in one batch.
"""

import sys
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp

import jdtfl
from jdtfl.engine.interval_warnings import mean_with_warning
from jdtfl.learning.round_context import RoundContext
from jdtfl.learning.uploads import weighted_mean

SEEDS = 5
pooled_update = RoundContext.train_twin


def separate_updates(context, split, pooled):
    alone = jnp.eye(len(pooled), dtype=bool) & pooled[None]
    each = jax.lax.map(lambda own: pooled_update(context, split, own), alone)
    return each._replace(update=weighted_mean(each.update, jnp.where(pooled, split.mapped, 0)))


def late_percent(data, scheme, twin_update=pooled_update):
    """(2, seeds): without poisoners, and with 30%."""
    grid = {
        "task": "train",
        "trials": SEEDS,
        "set": {"partition": "non_iid", "scheme": scheme},
        "axes": {"poisoners": [0, 0.3]},
    }
    jax.clear_caches()
    with (
        tempfile.TemporaryDirectory() as out,
        mock.patch.object(RoundContext, "train_twin", twin_update),
    ):
        results = jdtfl.run_grid(grid, data=data, out=out, progress=False, figures=False)
    return 100 * results.runs["late_accuracy"].reshape(2, SEEDS)


def shown(values):
    interval, _ = mean_with_warning(values)
    return f"{interval.mean:5.1f} ± {interval.half:4.1f}"


if __name__ == "__main__":
    data = jdtfl.load_data("mnist", sys.argv[1] if len(sys.argv) > 1 else None)
    ideal = late_percent(data, "ideal")
    print("accuracy of the last 20 rounds, and paired against ideal: no poisoners, then 30%")
    print(f"{'ideal':28}", *(f"{shown(runs):27}" for runs in ideal), flush=True)
    for label, arguments in {
        "no_twin": ["no_twin"],
        "proposed": ["proposed"],
        "proposed, twins not pooled": ["proposed", separate_updates],
    }.items():
        percent = late_percent(data, *arguments)
        cells = (f"{shown(a)} ({shown(a - b)})" for a, b in zip(percent, ideal, strict=True))
        print(f"{label:28}", *cells, flush=True)
