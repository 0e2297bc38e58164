from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdtfl.numerics.work_queue import FINISHED, Step, run_steps


class Collatz(NamedTuple):
    number: jax.Array
    halvings: jax.Array


def halvings_to_one(number, factor):
    def next_step(state):
        return jnp.where(state.number == 1, FINISHED, state.number % 2)

    halve = Step(lambda _, s: {"number": s.number // 2, "halvings": s.halvings + 1})
    multiply = Step(lambda factor, s: {"number": factor * s.number + 1}, width=16)
    return run_steps((halve, multiply), next_step, factor, Collatz(number, jnp.int32(0))).halvings


def by_hand(number, factor):
    halvings = 0
    while number > 1:
        number, halvings = (
            (factor * number + 1, halvings) if number % 2 else (number // 2, halvings + 1)
        )
    return halvings


def test_each_cell_of_a_nested_batch_takes_its_own_steps_however_many():
    """There are more cells than lanes, and they take from 0 to over 100 steps."""
    numbers, factors = np.arange(1, 701, dtype=np.int32), np.int32([1, 3])
    nested = jax.jit(jax.vmap(jax.vmap(halvings_to_one, (0, None)), (None, 0)))
    expected = [[by_hand(n, factor) for n in numbers.tolist()] for factor in factors.tolist()]
    assert nested(numbers, factors).tolist() == expected
    assert nested.eval_shape(numbers[:0], factors).shape == (2, 0)
