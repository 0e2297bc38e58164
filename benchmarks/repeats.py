"""Independent repeats of one point of a cost grid, with no result folder."""

import itertools

from jdtfl.engine.grid import grid_from
from jdtfl.engine.task import Unit
from jdtfl.grids.jobs import prepare
from jdtfl.grids.sources import KINDS

# Every sampling starts afresh this many trials on: Sobol's with new scrambles.
APART = 2**25


class Repeats:
    def __init__(self, sampling, settings, baseline=None, chunk=None):
        contents = {"sampling": sampling, "set": settings, "baseline": baseline or {}}
        job = prepare(
            grid_from(contents | {"trials": APART, "seed": 2}, "grid", KINDS), chunk=chunk
        )
        self.task, self.settings = job.task, job.points[0].settings

    def tallies(self, repeat, *sizes):
        """A tally for each size, of the trials that it has more than the one before."""
        edges = itertools.pairwise(repeat * APART + size for size in (0, *sizes))
        return self.task.compute([Unit(self.task.ids[0], *pair) for pair in edges], None)
