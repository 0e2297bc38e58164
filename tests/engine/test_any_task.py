import contextlib
import inspect
import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jdtfl.engine import task
from jdtfl.engine.stats import proportion_interval
from jdtfl.numerics.streams import words_of
from tests.engine.pi import Darts, hits_in, is_hit, throw
from tests.helpers import host_flags

DARTS = 50_003


@pytest.fixture(scope="module")
def hits():
    """Of every dart, without the engine."""
    each = jax.jit(jax.vmap(is_hit, (None, None, 0)))
    return np.asarray(each(words_of(0), words_of(0), np.arange(DARTS)))


def test_the_toy_has_all_that_the_protocol_asks_and_no_more():
    def members(kind):
        return {name for name in {*vars(kind), *inspect.get_annotations(kind)} if name[0] != "_"}

    assert members(Darts) == members(task.Task)
    assert "Any" not in inspect.getsource(task)


def test_it_finds_pi_and_resumes_after_a_failure(hits):
    class Failing(Darts):
        def compute(self, units, context):
            if units[0].start > 20_000:
                raise OSError("the power is out")
            return super().compute(units, context)

    first, second = Failing(), Darts()
    with pytest.raises(OSError, match="the power is out"):
        throw(first, DARTS)
    track = throw(second, DARTS)
    assert sorted(first.thrown + second.thrown) == list(track.results)
    assert hits_in(track.results.values()) == hits.sum()
    assert 4 * hits.mean() == pytest.approx(math.pi, abs=0.04)  # over 5 standard errors


def test_it_stops_by_a_rule_and_tops_up(hits):
    def narrow(results):
        share = proportion_interval(hits_in(results), sum(result["darts"] for result in results))
        return "narrow" if share.high - share.low < 0.02 else None

    darts = Darts()
    short = throw(darts, DARTS, rule=narrow)
    # 1.96² · 4 · π/4 · (1 − π/4) / 0.02² is 6,500 darts, and checks are a quarter apart.
    assert (short.stop_reason, 6000 < short.counted < 10_000) == ("narrow", True)
    assert hits_in(throw(darts, DARTS).results.values()) == hits.sum()
    assert sum(unit.trials for unit in darts.thrown) == DARTS


@pytest.mark.long
def test_it_shards_over_hosts_and_their_devices(hits):
    address = host_flags(2)[0][1]
    with contextlib.ExitStack() as stack:
        host_group = []
        for process, devices in enumerate("23"):
            call = [sys.executable, "-m", "tests.engine.pi", DARTS, Path.cwd(), address, process]
            own = os.environ | {"JAX_NUM_CPU_DEVICES": devices}
            host = subprocess.Popen(list(map(str, call)), cwd=Path(__file__).parents[2], env=own)
            stack.enter_context(host)
            stack.callback(host.kill)
            host_group.append(host)
        assert [host.wait(240) for host in host_group] == [0, 0]
    here = Darts()
    results = throw(here, DARTS).results
    assert not here.thrown
    assert {len(result["hits"]) for result in results.values()} == {2, 3}
    for unit, result in results.items():
        assert sum(result["hits"]) == hits[unit.start : unit.stop].sum()
