"""Parts with a state: what they are told, and that it survives an interruption."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jdtfl
from jdtfl import Settings, Stateful
from jdtfl.training import checkpoint
from jdtfl.training.run_batch import RunBatch
from tests.helpers import TOY, interrupted_after, sweep, toy_data
from tests.learning.by_hand import (
    DATA,
    ONE_STEP,
    flat,
    loss_and_gradient,
    one_round,
    samples_of,
    start,
)


def counting(answer):
    """A part that counts its calls, and answers by that count."""
    return Stateful(lambda settings: 0, lambda count, *rest: (count + 1, answer(count, *rest)))


def by_own_draws(key_now, key, candidates, settings):
    key_now, drawn = jax.random.split(key_now)
    return key_now, jax.random.uniform(drawn, candidates.gain.shape)


def summing(total, key, uploads, server, settings):
    return total.at[uploads.clients].add(uploads.updates), (
        uploads.present,
        total.mean(0) / 9 + uploads.mean(),
    )


EVERYTHING = {
    "selection": Stateful(lambda settings: jax.random.key(7), by_own_draws),
    "fading": counting(lambda n, key, links, settings: links.scatter_power * (n + 1)),
    "scheme": jdtfl.Scheme(
        counting(lambda n, key, cell, s: (cell.power_max_w / (1 + n), None, cell.twin_max_ratio)),
        access="oma",
    ),
    "attack": jdtfl.Attack(counting(lambda n, key, uploads, *_: uploads.updates / (n + 2))),
    "compressor": counting(lambda n, key, uploads, _: (uploads.updates.round(3), 1e4 * (n + 1))),
    "defence": Stateful(lambda s: jnp.zeros((s.clients, s.parameter_count)), summing),
    "optimiser": optax.sgd(optax.linear_schedule(0.1, 0.01, 60)),
    "server_optimiser": "fedavgm",
    "accounting": "actual",
    "error_feedback": True,
    "battery_j": 0.4,
    "poisoners": 0.25,
    "server_freq_hz": 1e7,  # too slow, so that the scheme is asked again within a round
}


@pytest.mark.long
def test_every_state_moves_once_a_round_and_resumes_to_the_same_bytes(monkeypatch):
    settings, next_round = Settings(**TOY | EVERYTHING), RunBatch.next_round
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # the parts stay as they are

    def train(out):
        return jdtfl.train(settings, toy_data(), out=out, progress=False, figures=False)

    with interrupted_after(3):
        train("out")
    played = []
    monkeypatch.setattr(RunBatch, "next_round", lambda own: played.append(1) or next_round(own))
    run = train("out")
    assert len(played) == 3
    train("unbroken")
    for name in ("rounds.csv", "clients.csv", "summary.csv"):
        assert Path("out", name).read_bytes() == Path("unbroken", name).read_bytes()
    with np.load(next(Path("out/work").glob("*.npz"))) as saved:
        counts = [saved[f"state/memory/{n}"] for n in ("fading", "scheme", "attack", "compressor")]
    assert counts == [6] * 4
    senders = [4 - len((row["sat_out"] + " " + row["straggled"]).split()) for row in run.rows]
    np.testing.assert_array_equal(run["upload_bits"], 1e4 * np.arange(1, 7) * senders)
    assert 0 < run.summary["sat_out_rate"] < 1
    clients = run.clients
    np.testing.assert_allclose(clients["energy_j"] + clients["energy_left_j"], 0.4, rtol=1e-5)


@pytest.mark.long
def test_runs_with_states_play_side_by_side_as_they_do_alone(tune_for):
    grid = {"task": "train", "trials": 2, "set": TOY | EVERYTHING, "data": toy_data()}
    alone = sweep("alone", **grid)
    tune_for("gpu")
    together = sweep(**grid)
    for name in ("loss", "energy_j", "sat_out_rate", "lifetime_rounds"):
        np.testing.assert_allclose(together.runs[name], alone.runs[name], rtol=5e-3)


def test_parts_are_told_each_clients_loss_norm_energy_and_number(x64):
    def noting(_, key, candidates, settings):
        names = ("last_loss", "last_update_norm", "energy_spent_j", "energy_left_j", "uploads")
        return jnp.stack([getattr(candidates, name) * 1.0 for name in names]), candidates.staleness

    def by_client(_, key, cell, settings):
        told = jnp.stack([cell.clients * 1.0, cell.gain, cell.energy_spent_j, cell.energy_left_j])
        return told, (cell.power_max_w, None, 0 * cell.gain)

    def receiving(_, key, uploads, server, settings):
        return (uploads.clients, (uploads.updates != 0).sum(1)), uploads.present

    settings = ONE_STEP.replace(
        selection=Stateful(lambda s: jnp.zeros((5, 8)), noting),
        scheme=Stateful(lambda s: jnp.zeros((4, 4)), by_client),
        defence=Stateful(lambda s: (jnp.zeros(4, int),) * 2, receiving),
        compressor="top_k",
        kept_share=0.01,
        battery_j=50,
    )
    scenario, state = start(settings)
    weights, records = flat(state.parameters), []
    for _ in range(2):
        state, record = one_round(state, scenario, settings, DATA)
        records.append(record)
    loss, norm, spent_j, left_j, uploads = state.memory["selection"]
    losses, gradients = zip(
        *(loss_and_gradient(weights, *samples_of(scenario, m)) for m in range(4)), strict=True
    )
    norms = 0.5 * np.linalg.norm(np.sort(np.abs(gradients))[:, -60:], axis=1)
    assert uploads.tolist() == [1] * 4 + [0] * 4
    np.testing.assert_allclose(loss, [*losses, *[max(losses)] * 4])
    np.testing.assert_allclose(norm, [*norms, *[max(norms)] * 4])
    np.testing.assert_allclose(
        [spent_j, 50 - left_j], [[*records[0].client_energy_j, 0, 0, 0, 0]] * 2
    )
    assert [part.tolist() for part in state.memory["defence"]] == [[4, 5, 6, 7], [60] * 4]

    state, _ = one_round(state, scenario, settings, DATA)
    clients, gain, own_j, own_left_j = state.memory["scheme"]
    order = np.argsort(-scenario.mean_gain[:4])
    assert clients.tolist() == order.tolist()
    np.testing.assert_allclose(
        [gain, own_j, own_left_j], np.array([scenario.mean_gain, spent_j, left_j])[:, order]
    )


def test_a_checkpoint_keeps_types_that_numpy_lacks():
    state = {"key": jax.random.key(3, impl="rbg"), "half": jnp.full(2, 1.5, jnp.bfloat16)}
    checkpoint.save(Path("run.npz"), state, {})
    restored, _ = checkpoint.restore(Path("run.npz"), state)
    assert (restored["key"] == state["key"], restored["half"].tolist()) == (True, [1.5, 1.5])
