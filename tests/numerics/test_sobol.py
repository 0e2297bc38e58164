import jax
import numpy as np
import pytest
from scipy import stats

from jdtfl.numerics import sobol
from jdtfl.numerics.streams import words_of

DIMENSIONS = 12


@jax.jit
def words(seed, first, offsets):
    def of_trial(offset):
        point, rows = sobol.point_of(seed, first, offset), np.arange(DIMENSIONS, dtype=np.uint32)
        return jax.vmap(sobol.coordinate, (None, 0, 0))(point, rows, sobol.directions(DIMENSIONS))

    return jax.vmap(of_trial)(offsets)


def points(first, step=sobol.SCRAMBLES, seed=0):
    return np.asarray(words(words_of(seed), words_of(first), step * np.arange(1024))) / 2**32


def counts_in_boxes(points, one, other, bits):
    boxes = np.floor(points[:, one] * 2**bits) * 1024 + np.floor(
        points[:, other] * 2 ** (10 - bits)
    )
    return sorted(np.unique(boxes, return_counts=True)[1])


@pytest.mark.parametrize("first", [0, 17, 5 * 2**15 + 3, 2**25, 2**36 + 2**24])
def test_a_scramble_fills_boxes_as_evenly_as_scipys_points(first):
    ours, scipys = points(first), stats.qmc.Sobol(DIMENSIONS, scramble=False).random(1024)
    for one, other in ((0, 1), (1, 4), (2, 11), (6, 7)):
        for bits in range(11):
            assert counts_in_boxes(ours, one, other, bits) == counts_in_boxes(
                scipys, one, other, bits
            )


@pytest.mark.parametrize("number", [0, 777])
def test_one_point_is_uniform_and_independent_across_scrambles(number):
    firsts = [number * sobol.SCRAMBLES + n * 2**25 for n in range(200)]
    values = np.concatenate([points(first, step=1)[: sobol.SCRAMBLES] for first in firsts])
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-5
    neighbours = np.corrcoef(np.hstack([values[1:], values[:-1]]).T) - np.eye(2 * DIMENSIONS)
    assert np.abs(neighbours).max() < 5.5 / np.sqrt(len(values))


def test_the_scramble_is_nested_and_not_only_a_shift():
    """Then the error of a smooth integral falls as n^−1.5, and is close to normal."""
    errors = np.array([points(0, seed=seed).mean(0) - 0.5 for seed in range(60)])
    assert errors.std() == pytest.approx(1024**-1.5 / 12**0.5, rel=0.3)
    assert stats.kurtosis(errors.ravel()) < 3
