"""What flipped labels in the twin cost a robust rule: python -m benchmarks.twin_in_rule [DATA]

The median rejects nobody, so the twin trains on the poisoners' labels too. This compares the twin
among the median's inputs with the twin averaged in afterwards. A twin that is told which clients
are honest shows the whole harm.
"""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jdtfl
from benchmarks.twin_pooling import shown
from jdtfl.learning import aggregation
from jdtfl.learning.robust import median
from jdtfl.learning.state import make_scenario

SEEDS = 10
SETTINGS = jdtfl.Settings(selection="uniform", rounds=20)
pooling_all = aggregation._train_twin


def pooling_the_honest(context, split, pooled):
    return pooling_all(context, split, pooled & ~split.poisoned)


def one_large_poisoner(key, data):
    """Five clients, of whom the poisoner has 4,000 samples and the others 1,000 each."""
    settings = SETTINGS.replace(clients=5, poisoners=0.2)
    poisoner = int(make_scenario(key, settings, data).poisoner.argmax())

    def partition(key, labels, settings):
        place = jnp.arange(len(labels)) // 1000
        return jnp.where(place < 5, place, jnp.where(place < 8, poisoner, -1))

    return settings.replace(partition=partition)


CASES = {
    "no poisoners": lambda key, data: SETTINGS,
    "30% poisoners": lambda key, data: SETTINGS.replace(poisoners=0.3),
    "one large poisoner": one_large_poisoner,
}


def late_percent(data, defence, twin=pooling_all):
    """(cases, seeds): the mean accuracy of the last ten rounds."""

    def of_run(case, key):
        _, records = jdtfl.simulate(key, case(key, data).replace(defence=defence), data)
        return 100 * float(records.accuracy[-10:].mean())

    keys = [jax.random.key(seed) for seed in range(SEEDS)]
    jax.clear_caches()
    with mock.patch.object(aggregation, "_train_twin", twin):
        return np.array([[of_run(case, key) for key in keys] for case in CASES.values()])


if __name__ == "__main__":
    data = jax.device_put(jdtfl.load_data("mnist", sys.argv[1] if len(sys.argv) > 1 else None))
    afterwards = late_percent(data, median)
    print(f"{'':32}", *(f"{name:27}" for name in CASES))
    print(
        f"{'twin averaged in afterwards':32}", *(f"{shown(x):27}" for x in afterwards), flush=True
    )
    for label, arguments in {
        "the same, with an honest twin": [median, pooling_the_honest],
        "twin among the median's inputs": ["median"],
    }.items():
        percent = late_percent(data, *arguments)
        cells = (f"{shown(a)} ({shown(a - b)})" for a, b in zip(percent, afterwards, strict=True))
        print(f"{label:32}", *cells, flush=True)
