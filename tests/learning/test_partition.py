import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jdtfl import Settings, load_data
from jdtfl.learning.local_training import Shuffle
from jdtfl.learning.state import make_scenario
from tests.helpers import TOY, long, toy_data

DATA = load_data("custom", toy_data())
scenarios = jax.jit(jax.vmap(make_scenario, (0, None, None)))


def with_labels(labels):
    """The toy images, and so the same compiled programs where the classes are as many."""
    images, _, test_images, test_labels = toy_data()
    return load_data("custom", (images, labels, test_images, test_labels % (max(labels) + 1)))


def label_counts(seeds, data=DATA, **values):
    """(seeds, clients, classes), once each partition has been checked."""
    settings = Settings(**TOY | values)
    made = jax.device_get(scenarios(jax.random.split(jax.random.key(0), seeds), settings, data))
    counts = []
    for order, first, sizes, validation, shortfall in zip(*made.partition, strict=True):
        held = [order[a : a + n] for a, n in zip(first, sizes, strict=True)]
        used = np.concatenate([*held, validation])
        assert shortfall == 0
        assert len(set(used)) == len(used) == sizes.sum() + settings.validation_samples
        assert used.max() < len(DATA.train_labels)
        assert settings.samples_min <= sizes.min() <= sizes.max() <= settings.samples_max
        counts.append([np.bincount(data.train_labels[own], minlength=10) for own in held])
    return np.array(counts)


def test_iid_clients_see_all_labels_alike():
    counts = label_counts(20).sum(0)
    np.testing.assert_allclose(counts / counts.sum(1, keepdims=True), 0.1, atol=0.05)


@pytest.mark.parametrize("labels", [1, 5])
def test_non_iid_clients_have_their_few_labels_and_share_the_classes_evenly(labels):
    held = label_counts(5, partition="non_iid", labels_per_client=labels, clients=10) > 0
    assert (held.sum(2) == labels).all()
    assert (held.sum(1) == labels).all()


@pytest.mark.parametrize("alpha", [1e-9, 0.01, 0.5, 100])
def test_dirichlet_shares_have_their_second_moment_and_no_client_is_empty(alpha):
    counts = label_counts(150, partition="dirichlet", dirichlet_alpha=alpha, clients=4)
    shares = counts / counts.sum(2, keepdims=True)
    assert (shares**2).sum(2).mean() == pytest.approx((alpha + 1) / (10 * alpha + 1), abs=0.03)


def test_dirichlet_fills_every_client_when_classes_run_out():
    counts = label_counts(
        5, partition="dirichlet", dirichlet_alpha=1e-9, clients=4, samples_min=300, samples_max=450
    )
    assert counts.sum(2).min() >= 300


def test_dirichlet_draws_around_the_datas_own_shares_whatever_a_clients_number():
    data = with_labels((np.arange(2000) % 10 == 0).astype(int))
    values = {"partition": "dirichlet", "clients": 10, "samples_min": 150, "samples_max": 150}
    alike = label_counts(300, data, dirichlet_alpha=1e6, **values)[..., 1] / 150
    np.testing.assert_allclose(alike, 0.1, atol=0.02)
    # Here the positives often run out. The standard error of a client's mean share is 0.009.
    skewed = label_counts(300, data, dirichlet_alpha=0.5, **values)[..., 1] / 150
    assert skewed.std() > 0.1
    np.testing.assert_allclose(skewed.mean(0), skewed.mean(), atol=0.045)


def test_non_iid_passes_over_classes_that_are_too_rare():
    data = with_labels(np.repeat(range(10), [900, 700, 379, *[3] * 7]))
    counts = label_counts(5, data, partition="non_iid", labels_per_client=1, clients=10)
    assert ((counts > 0).sum(2) == 1).all()
    assert ((counts > 0).sum(1)[:, :3] >= 2).all()


@pytest.mark.parametrize("labels", [1, 2])
def test_non_iid_can_deal_out_every_sample(labels):
    """As in MNIST's 200 × 300 and 100 × 600, where the classes are no multiples of a part."""
    whole = {"clients": 100 // labels, "samples_min": 20 * labels, "samples_max": 20 * labels}
    counts = label_counts(
        5, partition="non_iid", labels_per_client=labels, validation_samples=0, **whole
    )
    assert (counts.sum(1) == DATA.class_counts).all()
    assert ((counts > 0).sum(2) > labels).sum(1).max() < 10


@pytest.mark.parametrize(("share", "expected"), [(0, 0), (0.3, 2), (0.45, 4), (1, 8)])
def test_the_share_of_poisoners_is_rounded(share, expected):
    made = scenarios(
        jax.random.split(jax.random.key(0), 20), Settings(**TOY, poisoners=share), DATA
    )
    assert (made.poisoner.sum(1) == expected).all()


_draw_shuffle = jax.jit(Shuffle.draw)


@given(st.integers(1, 3000) | st.integers(2**21, 2**22), st.integers(0, 100))
def test_an_epoch_visits_each_sample_once(size, seed):
    shuffle, places = (
        _draw_shuffle(jax.random.key(seed), size),
        np.arange(max(size - 3000, 0), max(size, 3000)),
    )
    visited = np.asarray(shuffle(places))
    np.testing.assert_array_equal(
        visited, (int(shuffle.offset) + int(shuffle.stride) * places) % size
    )
    assert len(set(visited[:size])) == min(size, 3000)


@pytest.mark.parametrize(
    "values",
    [{}, long({"partition": "dirichlet"}), long({"partition": "non_iid", "labels_per_client": 5})],
)
def test_the_twins_slice_is_as_fair_as_a_random_one(values):
    settings = Settings(**TOY | {"clients": 4, "samples_min": 150, "samples_max": 200} | values)
    made = jax.device_get(scenarios(jax.random.split(jax.random.key(0), 100), settings, DATA))
    rng, distances = np.random.default_rng(0), []

    def distance(labels):
        whole, part = (np.bincount(x, minlength=10) / len(x) for x in (labels, labels[:50]))
        return np.abs(whole - part).sum() / 2

    for order, first, sizes, *_ in zip(*made.partition, strict=True):
        for start, size in zip(first, sizes, strict=True):
            labels = DATA.train_labels[order[start : start + size]]
            distances.append((distance(labels), distance(rng.permutation(labels))))
    own, fair = np.mean(distances, 0)
    assert own == pytest.approx(fair, abs=0.015)  # five standard errors


@pytest.mark.parametrize("spare", [0, 120, 500])
def test_a_given_partition_is_kept_but_for_the_validation_set(spare):
    """Clients of 1 to 1,500 samples, and some samples that belong to nobody."""
    sizes = np.array([1, 1, 2, 5, 40, 150, 301, 1500 - spare])
    ids = np.random.default_rng(0).permutation(np.repeat([*range(10, 90, 10), -1], [*sizes, spare]))
    made = scenarios(jax.random.split(jax.random.key(0), 20), Settings(**TOY, partition=ids), DATA)
    for order, first, held, validation, shortfall in zip(
        *jax.device_get(made.partition), strict=True
    ):
        assert (shortfall, len({*order, *validation}), held.min()) == (0, 2000, 1)
        assert (ids[validation] < 0).sum() == min(spare, 200)
        assert held.sum() == sizes.sum() - max(200 - spare, 0)
        for client in range(8):
            assert set(ids[order[first[client] :][: held[client]]]) == {10 * client + 10}
