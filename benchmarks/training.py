"""Training against a PyTorch loop: python -m benchmarks.training [DATA]

PyTorch gets the same model, starting weights, batches and threads, and data that is already
scaled. With a GPU, both use it.
"""

import functools
import operator
import subprocess
import sys
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import torch
from flax import linen
from torch import nn

import jdtfl
from benchmarks.timing import print_machine, race, report, report_time
from jdtfl.learning.local_training import Shuffle
from jdtfl.learning.network import make_network
from jdtfl.learning.round import run_round
from jdtfl.learning.round_context import RoundContext, SampleSplit, add_flat
from jdtfl.learning.state import initial_state, make_scenario
from jdtfl.numerics.platforms import on_cpu, tuned_jit
from jdtfl.numerics.streams import Purpose, subkey
from jdtfl.system.threads import core_count

DEVICE = "cpu" if on_cpu() else "cuda"
# A child's peak starts at the size of its parent, and this one holds PyTorch.
SMALL_PARENT = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class SameLayers(linen.Module):
    """The built-in CNN, as a user would write it."""

    classes: int

    @linen.compact
    def __call__(self, x):
        x = linen.relu(linen.max_pool(linen.Conv(32, (4, 4), 2, 1)(x), (2, 2), (2, 2)))
        x = linen.relu(linen.Conv(64, (4, 4), 2, 1)(x))
        return linen.Dense(self.classes)(x.reshape(len(x), -1))


class LeNet(linen.Module):
    classes: int

    @linen.compact
    def __call__(self, x):
        for channels, padding in ((6, "SAME"), (16, "VALID")):
            x = linen.relu(linen.Conv(channels, (5, 5), padding=padding)(x))
            x = linen.max_pool(x, (2, 2), (2, 2))
        x = linen.relu(linen.Dense(120)(x.reshape(len(x), -1)))
        x = linen.relu(linen.Dense(84)(x))
        return linen.Dense(self.classes)(x)


def torch_weights(parameters, model):
    """Flax's parameters in the order and layout of the PyTorch model's."""
    weights = []
    kernels = list(model.parameters())[::2]
    for layer, like in zip(parameters.values(), kernels, strict=True):
        kernel = np.array(layer["kernel"]).reshape(*like.shape[2:], like.shape[1], -1)
        weights += [np.moveaxis(kernel, (-1, -2), (0, 1)), np.array(layer["bias"])]
    return [torch.tensor(weight.copy(), device=DEVICE) for weight in weights]


class ChannelsLast(nn.Module):
    def forward(self, images):
        return images.permute(0, 2, 3, 1).flatten(1)


def torch_model(name):
    pool = [nn.MaxPool2d(2), nn.ReLU()]
    layers = {
        "mlp": [nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10)],
        "cnn": [
            *(nn.Conv2d(3, 32, 4, 2, 1), *pool, nn.Conv2d(32, 64, 4, 2, 1), nn.ReLU()),
            *(ChannelsLast(), nn.Linear(1024, 10)),
        ],
        "lenet": [
            *(nn.Conv2d(1, 6, 5, padding=2), *pool, nn.Conv2d(6, 16, 5), *pool, ChannelsLast()),
            *(nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
        ],
    }
    return nn.Sequential(*layers[name]).to(DEVICE, memory_format=torch.channels_last)


class TorchPeer:
    def __init__(self, name, settings, data, parameters):
        self.model = torch_model(name)
        self.start = torch_weights(parameters, self.model)
        self.optimiser = torch.optim.SGD(self.model.parameters(), settings.learning_rate)
        self.images, self.test_images = (
            torch.tensor(
                (images / np.float32(255) - data.pixel_mean) / data.pixel_std, device=DEVICE
            )
            for images in (data.train_images, data.test_images)
        )
        self.labels = torch.tensor(data.train_labels, dtype=torch.long, device=DEVICE)

    @torch.no_grad()
    def load(self, weights):
        for parameter, weight in zip(self.model.parameters(), weights, strict=True):
            parameter.copy_(weight)

    def fit(self, batches, noise=0.0):
        self.load(self.start)
        for batch in batches:
            images = self.images[batch]
            if noise:
                images = images + torch.empty_like(images).uniform_(-noise, noise)
            self.optimiser.zero_grad()
            nn.functional.cross_entropy(
                self.model(images.permute(0, 3, 1, 2)), self.labels[batch]
            ).backward()
            self.optimiser.step()
        return [parameter.detach().clone() for parameter in self.model.parameters()]

    @torch.no_grad()
    def evaluate(self, models, images):
        self.load([torch.stack(weights).mean(0) for weights in zip(*models, strict=True)])
        return float(
            torch.cat([self.model(part.permute(0, 3, 1, 2)) for part in images.split(250)])
            .logsumexp(1)
            .mean()
        )

    def round(self, clients, twin, validation):
        """The same training, RONI and test as a round. It plays no game, which is in its favour."""
        uploads = [self.fit(batches) for batches in clients]
        images = self.images[validation]
        for left_out in range(len(uploads) + 1):
            self.evaluate(uploads[:left_out] + uploads[left_out + 1 :], images)
        return self.evaluate([*uploads, self.fit(twin, noise=0.3)], self.test_images)


def batches_of(key, samples, settings):
    """The batches that jdtfl takes from `samples` with this key."""
    shuffles = (
        Shuffle.draw(jax.random.fold_in(key, n), len(samples)) for n in range(settings.local_epochs)
    )
    epochs = (samples[np.asarray(shuffle(jnp.arange(len(samples))))] for shuffle in shuffles)
    return [
        batch
        for epoch in epochs
        for batch in torch.tensor(epoch, dtype=torch.long, device=DEVICE).split(settings.batch_size)
    ]


def start(settings, data):
    scenario = jax.jit(make_scenario)(jax.random.key(0), settings, data)
    return scenario, jax.jit(initial_state)(scenario, settings, data)


def train_clients(run, shares):
    state, scenario, data, settings = run
    context = RoundContext(state, scenario, make_network(settings, data, jnp.float32), settings)
    return context.train_clients(shares, shares.local > 0).update


def against_torch(name, dataset, path, target, **model):
    # No fading, so that nobody straggles and both sides train the same clients.
    settings = jdtfl.Settings(dataset=dataset, fading="none", roni_threshold=1000, **model)
    loaded = jdtfl.load_data(dataset, path)
    data = jax.device_put(loaded)
    scenario, state = start(settings, data)
    whole_round, updates = tuned_jit(run_round), tuned_jit(train_clients)
    record = whole_round(state, scenario, settings, data)[1]
    assert not record.straggled.any()
    sizes = scenario.partition.sizes[record.selected]
    mapped = jnp.round(0.3 * sizes).astype(jnp.int32)
    shares = SampleSplit(record.selected, mapped, sizes - mapped, record.poisoned)
    run = state, scenario, data, settings

    order, key = np.asarray(scenario.partition.order), subkey(scenario.key, Purpose.BATCHES, 0)
    held = [
        order[first : first + size]
        for first, size in zip(scenario.partition.first[record.selected], sizes, strict=True)
    ]

    def clients_batches(counts):
        return [
            batches_of(subkey(key, client), own[first : first + count], settings)
            for client, own, first, count in zip(record.selected, held, mapped, counts, strict=True)
        ]

    clients = clients_batches(shares.local)
    twin = batches_of(
        key, np.concatenate([own[:m] for own, m in zip(held, mapped, strict=True)]), settings
    )
    peer, validation = (
        TorchPeer(name, settings, loaded, state.parameters),
        torch.tensor(np.array(scenario.partition.validation)).long(),
    )
    runs = {
        "ours": lambda: updates(run, shares),
        "torch": lambda: [[weight.cpu() for weight in peer.fit(batches)] for batches in clients],
        "our round": lambda: whole_round(state, scenario, settings, data)[1].loss,
        "torch round": lambda: peer.round(clients, twin, validation),
    }
    if name == "cnn":
        theirs = settings.replace(model=SameLayers)
        own = start(theirs, data)[1], scenario, data, theirs
        runs["nn.Conv"] = lambda: updates(own, shares)
        with mock.patch("jdtfl.learning.network.with_fast_layers", operator.call):
            by_xla = tuned_jit(functools.partial(train_clients)).lower(own, shares).compile()
        runs["XLA"] = lambda: by_xla(own, shares)
    seconds, _ = race(runs, repeats=15 if name == "mlp" else 7)
    # Over a few steps only. Rounding flips a ReLU now and then, and a hundred let that grow.
    short = shares._replace(local=jnp.minimum(shares.local, 40))
    for update, batches in zip(updates(run, short), clients_batches(short.local), strict=True):
        ours, theirs, before = (
            torch.cat([weight.cpu().ravel() for weight in weights])
            for weights in (
                torch_weights(add_flat(state.parameters, update), peer.model),
                peer.fit(batches),
                peer.start,
            )
        )
        assert (theirs - ours).norm() < 0.02 * (ours - before).norm()
    samples = int(shares.local.sum()) * settings.local_epochs
    report(
        f"{name}, clients' training / PyTorch",
        samples / seconds["ours"],
        samples / seconds["torch"],
        "samples/s",
        target,
    )
    report(
        f"{name}, whole rounds / PyTorch",
        60 / seconds["our round"],
        60 / seconds["torch round"],
        "rounds/min",
    )
    if name == "cnn":
        report_time(
            "the same layers with nn.Conv / built in", seconds["nn.Conv"], seconds["ours"], "s", 1.3
        )
        report(
            "nn.Conv / XLA's own convolutions",
            samples / seconds["nn.Conv"],
            samples / seconds["XLA"],
            "samples/s",
            4,
        )


def many_clients(path):
    data, step, runs = jax.device_put(jdtfl.load_data("mnist", path)), tuned_jit(run_round), {}
    for clients in (20, 2000):
        settings = jdtfl.Settings(clients=clients, samples_min=10, samples_max=30)
        scenario, state = start(settings, data)
        runs[clients] = lambda arguments=(state, scenario, settings, data): step(*arguments)[1].loss
    seconds, _ = race(runs, repeats=30)
    print(
        f"\nA round with 10 to 30 samples a client: {seconds[20] * 1e3:.1f} ms at M = 20, "
        f"{seconds[2000] * 1e3:.1f} ms at M = 2,000"
    )


def default_run(path):
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "jdtfl",
            "train",
            "--quiet",
            "--out",
            out,
            *(["--data", path] if path else []),
        ]
        peak_kb = int(subprocess.check_output([sys.executable, "-c", SMALL_PARENT, *command]))
    print(f"Peak memory of a default run: {peak_kb / 2**20:.2f} GB\n")


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else None
    default_run(path)
    torch.set_num_threads(core_count())
    print_machine()
    against_torch("mlp", "mnist", path, target=5)
    against_torch("cnn", "cifar10", path, target=2)
    against_torch("lenet", "mnist", path, target=1, model=LeNet)
    many_clients(path)
