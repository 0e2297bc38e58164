"""Each against its published definition in NumPy, on the uploads that are present."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jdtfl
from jdtfl import Settings
from jdtfl.learning.attacks import attack_of
from jdtfl.learning.defences import defence_of
from jdtfl.learning.uploads import Server, Uploads
from tests.helpers import TOY, long, toy_data

OWN_UPDATE = np.linspace(-1, 2, 6, dtype=np.float32)
MASKS = st.lists(st.booleans(), min_size=8, max_size=8).map(np.array)


def uploads_of(seed, present, size=6):
    rng = np.random.default_rng(seed)
    updates = rng.normal(size=(len(present), size)) * rng.uniform(0.2, 3, (len(present), 1))
    return Uploads(
        np.float32(updates * present[:, None]),
        np.float32(rng.integers(5, 50, len(present)) * present),
        present,
    )


def bowl(update, among=None):
    return ((update - OWN_UPDATE) ** 2).mean()


@functools.partial(jax.jit, static_argnums=0)
def verdict(defence, uploads):
    server = Server(None, None, bowl, lambda: jnp.asarray(OWN_UPDATE), None)
    settings = Settings(defence=defence, assumed_poisoners=0.25)
    accepted, update = defence_of(settings)(jax.random.key(0), uploads, server, settings)
    return accepted, uploads.mean(accepted) if update is None else update


def median(x, _):
    return np.median(x, 0)


def trimmed_mean(x, _):
    cut = min(math.ceil(len(x) / 4), (len(x) - 1) // 2)
    return np.sort(x, 0)[cut : len(x) - cut].mean(0)


def multi_krum(x, _):
    n, f = len(x), math.ceil(len(x) / 4)
    scores = [
        sum(sorted(((own - other) ** 2).sum() for other in np.delete(x, i, 0))[: max(n - f - 2, 1)])
        for i, own in enumerate(x)
    ]
    return x[np.argsort(scores, kind="stable")[: max(n - f, 1)]].mean(0)


def fltrust(x, _):
    norms = np.linalg.norm(x, axis=1)
    trust = np.maximum(x @ OWN_UPDATE / norms / np.linalg.norm(OWN_UPDATE), 0)
    return (
        np.average(x * (np.linalg.norm(OWN_UPDATE) / norms)[:, None], 0, trust)
        if trust.any()
        else 0 * x[0]
    )


def roni(x, weights):
    def mean(among):
        return np.average(x[among], 0, weights[among]) if among.any() else 0 * x[0]

    everyone = np.arange(len(x))
    return mean(
        np.array([bowl(mean(everyone >= 0)) - bowl(mean(everyone != n)) <= 0.02 for n in everyone])
    )


@pytest.mark.parametrize("definition", [median, trimmed_mean, multi_krum, fltrust, roni])
@given(st.integers(0, 1000), MASKS)
def test_defences(while_optimising, definition, seed, present):
    uploads = uploads_of(seed, present)
    with while_optimising(with_default_generator=True):
        accepted, update = verdict(definition.__name__, uploads)
    assert not (accepted & ~present).any()
    expected = (
        definition(uploads.updates[present], uploads.weights[present]) if present.any() else 0
    )
    np.testing.assert_allclose(update, expected, atol=1e-5)


def test_the_median_of_many():
    uploads = uploads_of(0, np.arange(50) % 7 > 0)
    np.testing.assert_allclose(
        verdict("median", uploads)[1], np.median(uploads.updates[uploads.present], 0), atol=1e-6
    )


@given(st.integers(0, 1000), MASKS.filter(np.any))
def test_the_geometric_median_minimises_the_summed_distance(seed, present):
    uploads = uploads_of(seed, present)

    def distance(point):
        return np.linalg.norm(uploads.updates[present] - np.asarray(point, float), axis=1).sum()

    best = optimize.minimize(distance, np.full(6, 0.1)).fun
    assert distance(verdict("geometric_median", uploads)[1]) <= best * (1 + 1e-3) + 1e-5


def attacked(attack, uploads, poisoned):
    settings = Settings(attack=attack, attack_scale=1.5)
    sent = np.asarray(attack_of(settings)(jax.random.key(0), uploads, poisoned, settings))
    untouched = ~(poisoned & uploads.present)
    np.testing.assert_array_equal(sent[untouched], uploads.updates[untouched])
    return sent[~untouched]


@given(st.integers(0, 1000), MASKS, MASKS)
def test_attacks(seed, present, poisoned):
    uploads = uploads_of(seed, present)
    own, honest = uploads.updates[present & poisoned], uploads.updates[present & ~poisoned]
    np.testing.assert_allclose(attacked("sign_flip", uploads, poisoned), -1.5 * own)
    ipm, alie = (attacked(name, uploads, poisoned) for name in ("ipm", "alie"))
    assert np.isfinite([ipm, alie]).all()
    if len(own) and len(honest):
        n = present.sum()
        z = stats.norm.ppf((n - max(math.floor(n / 2 + 1) - len(own), 1)) / n)
        np.testing.assert_allclose(ipm, [-1.5 * honest.mean(0)] * len(own), atol=1e-5)
        np.testing.assert_allclose(
            alie, [honest.mean(0) - 1.5 * z * honest.std(0)] * len(own), atol=1e-5
        )


def test_the_gaussian_attack_sends_noise():
    noise = attacked(
        "gaussian",
        uploads_of(0, np.array([True, True, False]), 100_000),
        np.array([False, True, True]),
    )
    assert stats.kstest(noise.ravel(), stats.norm(0, 1.5).cdf).statistic < 0.01


@pytest.mark.long
def test_poisoners_can_behave_well_at_first_and_the_oracle_knows_when_they_stop():
    data, settings = (
        jdtfl.load_data("custom", toy_data()),
        Settings(**TOY, defence="oracle", selection="round_robin"),
    )
    _, clean = jdtfl.simulate(jax.random.key(0), settings, data)
    _, late = jdtfl.simulate(
        jax.random.key(0), settings.replace(poisoners=0.75, attack_start_round=4), data
    )
    np.testing.assert_array_equal(late.loss[:3], clean.loss[:3])
    assert late.poisoned.any(1).tolist() == [False] * 3 + [True] * 3
    np.testing.assert_array_equal(late.rejected, late.poisoned & ~late.straggled)


@pytest.mark.long
def test_class_check_tells_wrong_labels_from_rare_ones():
    data = jdtfl.load_data("custom", toy_data())
    settings = Settings(
        **TOY, partition="non_iid", poisoners=0.4, defence="class_check", selection="round_robin"
    )
    for seed in range(3):
        _, records = jdtfl.simulate(jax.random.key(seed), settings, data)
        assert records.poisoned.any()
        np.testing.assert_array_equal(records.rejected, records.poisoned & ~records.straggled)


HUGE = [1e9, -1e15, 1e20, 3e38, np.inf, np.nan]


def sending_huge(key, uploads, poisoned, settings):
    return jnp.full_like(uploads.updates, jnp.array(HUGE)[settings.attack_scale.astype(int)])


@pytest.mark.parametrize("defence", ["roni", long("class_check"), long("multi_krum")])
def test_a_huge_upload_counts_as_if_it_were_not_there(defence):
    """The round screens these for every defence. The rules' own tests have absent uploads."""
    settings = Settings(**TOY, defence=defence, attack=sending_huge, selection="round_robin")
    data, runs = jdtfl.load_data("custom", toy_data()), []
    for entry in range(len(HUGE)):
        attacked = settings.replace(poisoners=0.4, attack_scale=entry)
        runs.append(jdtfl.simulate(jax.random.key(0), attacked, data)[1])
    for records in runs:
        assert records.rejected[records.poisoned & ~records.straggled].all()
        np.testing.assert_array_equal(records.loss, runs[-1].loss)
        assert (records.accuracy[-1] > 0.9, records.diverged.any()) == (True, False)


@pytest.mark.parametrize("entry", [2e3, -1e7, 1e20])
@given(st.integers(0, 1000), MASKS)
def test_roni_judges_the_others_as_if_huge_uploads_were_not_there(entry, seed, huge):
    uploads = uploads_of(seed, np.ones(8, bool))
    # Two of opposite sign cancel in the average, which would frame everybody else.
    signs = np.float32([1, -1] * 4)[:, None]
    sent = uploads._replace(updates=np.where(huge[:, None], entry * signs, uploads.updates))
    alone = Uploads(uploads.updates * ~huge[:, None], uploads.weights * ~huge, ~huge)
    np.testing.assert_array_equal(verdict("roni", sent)[0], verdict("roni", alone)[0])


def test_roni_sets_aside_uploads_that_overflow_a_deep_model():
    uploads = uploads_of(0, np.ones(8, bool))
    uploads.updates[[2, 5]] = [[500], [600]]

    def accepted(uploads):
        server = Server(None, None, lambda u, _: bowl(u) + 0 * (u**30).sum(), None, None)
        return defence_of(Settings())(jax.random.key(0), uploads, server, Settings())[0].tolist()

    others = np.isin(np.arange(8), [2, 5], invert=True)
    expected = accepted(
        uploads._replace(
            weights=uploads.weights * others,
            present=others,
            updates=uploads.updates * others[:, None],
        )
    )
    assert (accepted(uploads), any(expected)) == (expected, True)
