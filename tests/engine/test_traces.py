"""A later run compiles from the trace of an earlier one, unless anything has changed."""

from pathlib import Path

import jax
import numpy as np
import pytest

from jdtfl.engine import cache
from jdtfl.numerics.precision import precision_scope


@pytest.fixture
def run(monkeypatch):
    """Run a new function as a new process would. Returns whether it was traced."""
    monkeypatch.setattr(cache, "cache_in_use", Path)

    def run(name="double", values=(1.0, 2.0)):
        seen = []

        def double(tree):
            seen.append(tree)
            return {"twice": (2 * tree["x"],)}

        found = jax.jit(cache.with_cached_trace(double, name))({"x": np.float32(values)})
        np.testing.assert_array_equal(found["twice"][0], 2 * np.float32(values))
        return bool(seen)

    return run


def test_only_the_same_program_is_remembered(run, monkeypatch):
    assert [run(), run(), run(values=(3.0, 4.0))] == [True, False, False]
    assert [run("other"), run(values=(1.0,)), run(None), run(None)] == [True] * 4
    with precision_scope("float64"):
        assert run()
    monkeypatch.setattr(cache, "source_digest", lambda: "edited")
    assert [run(), run()] == [True, False]


@pytest.mark.parametrize("kept_bytes", [0, 100])
def test_a_damaged_trace_is_made_anew(run, kept_bytes):
    run()
    (path,) = Path().glob("*-trace")
    path.write_bytes(path.read_bytes()[:kept_bytes])
    assert [run(), run()] == [True, False]


def test_a_folder_that_cannot_be_written_only_costs_time(run, monkeypatch):
    monkeypatch.setattr(cache, "cache_in_use", lambda: Path("gone"))
    assert [run(), run()] == [True, True]
