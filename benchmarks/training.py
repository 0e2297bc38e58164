"""Training against a PyTorch loop: python -m benchmarks.training [DATA]

PyTorch gets the same model, starting weights, batches and threads, and data that is already
scaled. With a GPU, both use it.
"""

import resource
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import nn

import jdtfl
from benchmarks.timing import print_machine, race, report
from jdtfl.engine.devices import cores
from jdtfl.learning.local import Shuffle
from jdtfl.learning.round import run_round
from jdtfl.learning.trainers import Shares, Trainers
from jdtfl.learning.workload import workload_of
from jdtfl.learning.world import first_state, make_world
from jdtfl.numerics.platforms import on_cpu, tuned_jit
from jdtfl.numerics.streams import Purpose, subkey

DEVICE = "cpu" if on_cpu() else "cuda"


def torch_weights(parameters):
    """Flax's parameters in the order and layout of the PyTorch model's."""
    weights = []
    for layer in parameters.values():
        kernel = np.array(layer["kernel"])
        is_convolution = len(parameters) == 3 and len(weights) < 4
        weights += [
            kernel.reshape(4, 4, -1, kernel.shape[1]).transpose(3, 2, 0, 1)
            if is_convolution
            else kernel.T,
            np.array(layer["bias"]),
        ]
    return [torch.tensor(weight.copy(), device=DEVICE) for weight in weights]


class ChannelsLast(nn.Module):
    def forward(self, images):
        return images.permute(0, 2, 3, 1).flatten(1)


def torch_model(name):
    if name == "mlp":
        return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10)).to(
            DEVICE
        )
    layers = [
        nn.Conv2d(3, 32, 4, 2, 1),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(32, 64, 4, 2, 1),
        nn.ReLU(),
    ]
    return nn.Sequential(*layers, ChannelsLast(), nn.Linear(1024, 10)).to(
        DEVICE, memory_format=torch.channels_last
    )


class TorchPeer:
    def __init__(self, settings, data, parameters):
        self.model, self.start = torch_model(settings.resolved("model")), torch_weights(parameters)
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
    world = jax.jit(make_world)(jax.random.key(0), settings, data)
    return world, jax.jit(first_state)(world, settings, data)


def against_torch(dataset, path, target):
    # No fading, so that nobody straggles and both sides train the same clients.
    settings, loaded = (
        jdtfl.Settings(dataset=dataset, fading="none", roni_threshold=1000),
        jdtfl.load_data(dataset, path),
    )
    data = jax.device_put(loaded)
    world, state = start(settings, data)
    whole_round = tuned_jit(run_round)
    record = whole_round(state, world, settings, data)[1]
    assert not record.straggled.any()
    sizes = world.partition.sizes[record.selected]
    mapped = jnp.round(0.3 * sizes).astype(jnp.int32)
    shares = Shares(record.selected, mapped, sizes - mapped, record.poisoned)
    updates = tuned_jit(lambda trainers: trainers.client_updates(shares, ~record.straggled))
    trainers = Trainers(state.parameters, state.round, world, data, settings, workload_of(settings))

    order, key = np.asarray(world.partition.order), subkey(world.key, Purpose.BATCHES, 0)
    held = [
        order[first : first + size]
        for first, size in zip(world.partition.first[record.selected], sizes, strict=True)
    ]
    clients = [
        batches_of(subkey(key, c), own[m:], settings)
        for c, own, m in zip(record.selected, held, mapped, strict=True)
    ]
    twin = batches_of(
        key, np.concatenate([own[:m] for own, m in zip(held, mapped, strict=True)]), settings
    )
    peer, validation = (
        TorchPeer(settings, loaded, state.parameters),
        torch.tensor(np.array(world.partition.validation)).long(),
    )
    runs = {
        "ours": lambda: updates(trainers),
        "torch": lambda: [[weight.cpu() for weight in peer.fit(batches)] for batches in clients],
        "our round": lambda: whole_round(state, world, settings, data)[1].loss,
        "torch round": lambda: peer.round(clients, twin, validation),
    }
    seconds, results = race(runs, repeats=7 if dataset == "mnist" else 3)
    for update, theirs in zip(results["ours"], results["torch"], strict=True):
        ours, before = (
            torch.cat([w.cpu().ravel() for w in torch_weights(p)])
            for p in (trainers.moved(update), state.parameters)
        )
        # Rounding flips a ReLU now and then, and a hundred steps let that grow.
        assert (torch.cat([w.ravel() for w in theirs]) - ours).norm() < 0.05 * (
            ours - before
        ).norm()
    samples, name = int(shares.local.sum()) * settings.local_epochs, settings.resolved("model")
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


def many_clients(path):
    data, step, runs = jax.device_put(jdtfl.load_data("mnist", path)), tuned_jit(run_round), {}
    for clients in (20, 2000):
        settings = jdtfl.Settings(clients=clients, samples_min=10, samples_max=30)
        world, state = start(settings, data)
        runs[clients] = lambda arguments=(state, world, settings, data): step(*arguments)[1].loss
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
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(
        "Peak memory of a default run: "
        f"{resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20:.2f} GB\n"
    )


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else None
    default_run(path)
    torch.set_num_threads(cores())
    print_machine()
    against_torch("mnist", path, target=4)
    against_torch("cifar10", path, target=1)
    many_clients(path)
