import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdtfl.engine.identity import code_digest
from jdtfl.numerics.paths import tuned


@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("inside", [lambda function: function, tuned, jax.jit])
def test_one_entry_of_a_large_captured_array_changes_the_digest(kind, inside):
    def digest(entry):
        table = kind(np.float32(np.arange(100_000) == entry))

        def looked_up(x):
            return jax.lax.fori_loop(0, 2, lambda _, total: total + (x * table).max(), x)

        return code_digest(inside(looked_up), np.float32(1))

    assert digest(50_000) == digest(50_000) != digest(50_001)
