import copy
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jdtfl
from jdtfl import InputError, Settings
from jdtfl.data.dataset import dataset_from
from jdtfl.training.channels import client_names_of, links_of_clients
from tests import reference
from tests.helpers import TOY, interrupted_after, sweep, toy_data

RNG = np.random.default_rng(0)
GAINS, SAMPLES = 10 ** RNG.uniform(-12.5, -10, (4, 6)), RNG.integers(40, 90, 6)
VALUES = {name: value for name, value in TOY.items() if name not in ("clients", "rounds")}
VALUES |= {"selection": "best_channel", "defence": "none", "selected": 3}


def train(channels, out="run", **values):
    settings = copy.deepcopy(Settings(**VALUES | values))
    return jdtfl.train(
        settings, toy_data(), out=out, figures=False, progress=False, channels=channels
    )


def selected_in(run):
    return [sorted(map(int, each.split())) for each in run["selected"]]


def test_a_row_is_the_channel_of_a_round():
    power_max_w = RNG.uniform(0.02, 0.2, GAINS.shape)
    rounds, clients = np.indices(GAINS.shape).reshape(2, -1)
    frame = pd.DataFrame({"cell": rounds, "client": clients, "gain": GAINS.ravel()})
    frame = frame.assign(samples=SAMPLES[clients], power_max_w=power_max_w.ravel())
    mixed = pd.concat([frame[:6], frame[6:].sample(frac=1, random_state=0)])
    with interrupted_after(2):
        train(mixed)
    run = train(mixed)
    assert selected_in(run) == np.sort(GAINS.argsort(1)[:, 3:]).tolist()
    for number, own in enumerate(selected_in(run)):
        cell = {
            "gain": GAINS[number, own],
            "samples": SAMPLES[own],
            "power_max_w": power_max_w[number, own],
        }
        expected = reference.algorithm_2(cell, Settings())
        assert run["latency_s"][number] == pytest.approx(expected.latency_s, rel=1e-4)
        assert run["energy_j"][number] == pytest.approx(expected.energy_j, rel=1e-4)
    grid = sweep(task="train", trials=1, set=VALUES, channels=mixed, data=toy_data())
    assert grid["energy_j_mean"][0] == pytest.approx(run.summary["energy_j"])


@pytest.mark.long
def test_each_run_draws_its_clients_from_a_pool_and_a_blocked_one_straggles():
    pool = {"gain": [0, *GAINS[0]], "distance_m": np.arange(1, 8)}
    run = train(pool, clients=7, rounds=3)
    places = run.clients["distance_m"].astype(int) - 1
    assert sorted(places) == list(range(7))
    assert selected_in(run) == [sorted(np.take(pool["gain"], places).argsort()[4:])] * 3
    faded = train(pool, "faded", clients=7, rounds=3, selected=7, fading="rayleigh")
    assert (len(set(run["energy_j"])), len(set(faded["energy_j"]))) == (1, 3)
    assert all(str(places.argmin()) in each.split() for each in faded["straggled"])


@pytest.mark.long
def test_the_datas_clients_get_the_channels_of_their_names():
    """Whatever order the channels list them in, it is east whose link is blocked."""
    names = ["north", "south", "east", "west", "up", "down"]
    images, labels, *test_set = toy_data()
    data = dataset_from(images[:600], labels[:600], *test_set, np.repeat(names, 100))
    listed = ["East", "north", "down", "south", "up", "west"]
    pool = pd.DataFrame({"client": listed, "gain": [0, *[1e-10] * 5]})
    trace = pd.concat([pool.assign(cell=1), pool[::-1].assign(cell=2)])
    settings = Settings(**VALUES | {"selected": 6, "rounds": 2})

    def train(channels, out):
        return jdtfl.train(
            settings, data, out=out, figures=False, progress=False, channels=channels
        )

    for out, channels in {"trace": trace, "pool": pool}.items():
        clients = train(channels, out).clients
        assert (clients["id"].tolist(), clients["straggled"].tolist()) == (
            names,
            [0, 0, 2, 0, 0, 0],
        )
    with pytest.raises(InputError, match="it lacks up, and the data lacks top"):
        train(trace.replace("up", "top"), "other")
    with pytest.raises(InputError, match="several links for"):
        train(trace.drop(columns="cell"), "other")
    numbered = jdtfl.load_channels({"cell": [1] * 3, "client": [2, 0, 1], "gain": [0] * 3})
    holders = client_names_of(Settings(clients=3, partition=lambda *_: 0), data, numbered)
    assert links_of_clients(numbered, holders, 3) == (1, 2, 0)


def test_simulate_adds_a_fading_that_is_named_and_keeps_natural_clients():
    def traced(settings, data=None):
        arguments = (
            jax.random.key(0),
            settings,
            jdtfl.load_data("custom", data or toy_data()),
            GAINS,
        )
        return jax.make_jaxpr(jdtfl.simulate)(*arguments)

    with mock.patch(
        "jdtfl.training.simulate.make_scenario", side_effect=LookupError
    ) as make_scenario:
        for values in ({}, {"fading": "rayleigh"}):
            with pytest.raises(LookupError):
                traced(Settings(**VALUES, **values))
        images, labels, *test_set = toy_data()
        with pytest.raises(LookupError):
            traced(
                Settings(**VALUES),
                dataset_from(images, labels, *test_set, (labels % 6).astype(str)),
            )
    given = [(call.args[1].fading, call.args[1].partition) for call in make_scenario.call_args_list]
    assert given == [("none", "iid"), ("rayleigh", "iid"), ("none", "natural")]
    with pytest.raises(InputError, match=r"needs \(rounds, clients\) = \(4, 20\)"):
        traced(Settings(**VALUES, clients=20))


@pytest.mark.long
def test_simulate_takes_amplitudes():
    settings, data = Settings(**VALUES), jdtfl.load_data("custom", toy_data())
    _, records = jdtfl.simulate(jax.random.key(0), settings, data, 1j * GAINS**0.5)
    np.testing.assert_array_equal(np.sort(records.selected), np.sort(GAINS.argsort(1)[:, 3:]))
    with pytest.raises(InputError, match=r"needs \(rounds, clients\) = \(5, 6\)"):
        jdtfl.simulate(jax.random.key(0), settings.replace(rounds=5), data, GAINS)


@pytest.mark.parametrize(
    ("channels", "values", "message"),
    [
        (GAINS, {"rounds": 5}, "rounds is 5, but it has 4 rounds of 6 clients"),
        (GAINS, {"clients": 20}, "clients is 20, but it has"),
        (GAINS[:, :2], {}, r"selected \(3\) is above clients \(2\)"),
        (GAINS[0], {}, "clients is 20, but it is a pool of 6"),
        ({"gain": GAINS, "samples": 900}, {}, "short of 6 clients with the channels' samples"),
        (
            {"gain": GAINS, "samples": np.arange(1, 25).reshape(4, 6)},
            {},
            "row 2, column 1: .* cannot change",
        ),
        ({"gain": GAINS[0, :5], "cell": [0, 0, 0, 1, 1]}, {}, "needs all 3 clients"),
        (
            {"gain": GAINS[0], "cell": [0, 0, 0, 1, 1, 1], "client": [*"abcabb"]},
            {},
            "entry 4 must name each",
        ),
    ],
)
def test_what_contradicts_the_channels_is_refused(channels, values, message):
    with pytest.raises(InputError, match=message):
        train(channels, **values)
