"""A task without any physics: π from darts. As a program, it is one of two hosts."""

import itertools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp

from jdtfl.engine import devices, hosts
from jdtfl.engine.execute import execute
from jdtfl.engine.plan import PointProgress, UnitSizes
from jdtfl.numerics.streams import client_uniforms, trial_key, words_of

POINT, CUTS = "pi", UnitSizes(first=256, largest=1024)


def is_hit(seed_words, first_words, offset):
    (x,), (y,) = client_uniforms(trial_key(seed_words, first_words, offset), 1, jnp.float32)
    return x**2 + y**2 < 1


def count_hits(seed_words, first_words, trials):
    offsets = jnp.arange(CUTS.largest)
    hits = jax.vmap(is_hit, (None, None, 0))(seed_words, first_words, offsets)
    return (hits & (offsets < trials)).sum()


class Darts:
    threads = 2

    def __init__(self):
        self.thrown = []
        self._count = jax.jit(devices.on_every_device(count_hits))

    def preparations(self, points):
        return []

    def batches(self, missing, workers):
        units = itertools.chain(*missing)
        return iter(lambda: list(itertools.islice(units, 2)), [])

    def compute(self, units, context):
        return list(map(self._throw, units))

    def _throw(self, unit):
        hits = self._count(words_of(0), *devices.device_rows(unit.start, unit.stop))
        self.thrown.append(unit)
        return {"hits": hits.tolist(), "darts": unit.trials}

    def is_intact(self, unit, result, context):
        return True


def hits_in(results):
    return sum(sum(result["hits"]) for result in results)


def throw(task, darts, folder=Path(), rule=None, remote=()):
    track = PointProgress(POINT, darts, CUTS, rule)
    execute(task, [track], folder, remote, lambda settled, skipped: None)
    return track


if __name__ == "__main__":
    darts, folder, address, process = sys.argv[1:]
    hosts.join(address, 2, int(process), slurm=False)
    host_group = hosts.HostGroup(Darts.threads)
    if hosts.is_leader():
        throw(Darts(), int(darts), Path(folder), remote=host_group.workers)
        host_group.dismiss()
    else:
        darts = Darts()
        host_group.serve(lambda folder, units: (darts, folder))
