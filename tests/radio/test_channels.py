import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jdtfl import Settings
from jdtfl.game import ordering
from jdtfl.numerics.ranking import descending_rank
from jdtfl.radio import fading
from tests.helpers import draw_cells

# With 100,000 draws, a true distribution passes this Kolmogorov distance with p < 1e-8.
KS_LIMIT = 0.01
AT_100_M = {"min_distance_m": 100, "radius_m": 100, "selected": 1}
GAIN_AT_100_M = (299_792_458 / (4 * np.pi * 1e9)) ** 2 * 100**-3.76


def test_placement_is_uniform_over_the_ring_and_sizes_over_their_range():
    settings = Settings(
        fading="none",
        path_loss="distance",
        path_loss_exponent=1,
        min_distance_m=200,
        samples_min=3,
        samples_max=6,
    )
    cells = draw_cells(20_000, settings)
    area_share = (np.ravel(cells.gain) ** -2 - 200**2) / (500**2 - 200**2)
    assert stats.kstest(area_share, "uniform").statistic < KS_LIMIT
    sizes, counts = np.unique(cells.samples, return_counts=True)
    assert sizes.tolist() == [3, 4, 5, 6]
    np.testing.assert_allclose(counts / counts.sum(), 0.25, atol=0.01)
    assert abs(np.corrcoef(area_share, np.ravel(cells.samples))[0, 1]) < 0.02


@pytest.mark.parametrize(
    ("values", "distribution"),
    [
        ({}, stats.expon()),
        ({"fading": "rician", "rician_k": 4}, stats.ncx2(2, 8, scale=1 / 10)),
        ({"fading": "rician", "rician_k": 0}, stats.expon()),
        ({"fading": "nakagami", "nakagami_m": 0.5}, stats.gamma(0.5, scale=2)),
        ({"fading": "nakagami", "nakagami_m": 3.3}, stats.gamma(3.3, scale=1 / 3.3)),
        ({"fading": "none", "shadowing_db": 8}, stats.lognorm(0.8 * np.log(10))),
    ],
)
def test_fading_and_shadowing_follow_their_distributions(values, distribution):
    gains = np.ravel(draw_cells(100_000, Settings(**AT_100_M, **values)).gain) / GAIN_AT_100_M
    assert stats.kstest(gains, distribution.cdf).statistic < KS_LIMIT


@pytest.mark.parametrize("m", [0.5, 1, 7.5, 100])
def test_nakagami_is_exact_in_both_tails(default_flags, m):
    power = np.geomspace(1e-9, 17, 200, dtype=np.float32)
    gain = fading.nakagami(
        None, fading.Links(power, jnp.asarray(power), power), Settings(nakagami_m=m)
    )
    np.testing.assert_allclose(
        gain, stats.gamma(m, scale=1 / m).ppf(-np.expm1(-power.astype(float))), rtol=5e-4
    )


@pytest.mark.parametrize(
    ("law", "loss_db"),
    [("macro_cell", 128.1 - 37.6), ("distance", 75.2), ("free_space_1m", 32.448 + 75.2)],
)
def test_path_loss_at_100_m(law, loss_db):
    cells = draw_cells(1, Settings(**AT_100_M, fading="none", path_loss=law))
    assert -10 * np.log10(cells.gain[0, 0]) == pytest.approx(loss_db, abs=1e-3)


@pytest.mark.parametrize("correlation", [0, 0.6, 0.95])
def test_correlated_fading_keeps_its_distribution_and_decays_as_gauss_markov(correlation):
    keys = jax.random.split(jax.random.key(0), 3)
    links = [fading.draw_links(keys[0], jnp.ones(100_000))]
    for key in keys[1:]:
        links.append(fading.evolve_links(key, links[-1], correlation))
    powers = np.array([link.scatter_power for link in links])
    assert stats.kstest(powers[-1], "expon").statistic < KS_LIMIT
    np.testing.assert_allclose(
        np.corrcoef(powers)[0, 1:], [correlation**2, correlation**4], atol=0.025
    )


def test_a_client_is_the_same_in_a_larger_cell_and_in_float64(x64):
    small, large = (
        draw_cells(50, Settings(selected=n, precision=p))
        for n, p in ((3, "float32"), (7, "float64"))
    )
    assert (small.gain.dtype, large.gain.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(small.gain, large.gain[:, :3], rtol=1e-4)


@pytest.mark.parametrize("clients", [1, 4, 10, 11, 40, 300])
def test_ordering_matches_a_stable_sort(clients):
    gain = (
        np.random.default_rng(clients)
        .choice(np.geomspace(1e-15, 1e-6, clients // 2 + 1), clients)
        .astype(np.float32)
    )

    @jax.jit
    def there_and_back(gain):
        rank = descending_rank(gain, jnp.ones(clients, bool))
        ordered = ordering.to_decoding_order(jnp.arange(clients), rank)
        return ordered, ordering.to_callers_order(ordered, rank)

    ordered, restored = there_and_back(gain)
    np.testing.assert_array_equal(ordered, np.argsort(-gain, kind="stable"))
    np.testing.assert_array_equal(restored, np.arange(clients))
