"""What the GPU's and TPU's compilers make of the kernels: benchmarks/devices.sh [PART...]

That installs those compilers, which need no device. This exits with 1 if a count is past its
bound. Counts rank two versions of a program, and say nothing of speed.
"""

from benchmarks.device_profile import GPUS, Profile, compiled_for, gpu_profile  # isort: skip

import functools
import importlib.util
import itertools
import math
import sys
import time

import jax
import numpy as np

import jdtfl
from jdtfl import Settings
from jdtfl.cost import kernel
from jdtfl.cost.sampling import sampler_of
from jdtfl.data.dataset import Dataset
from jdtfl.learning.round import run_round
from jdtfl.learning.workload import workload_of
from jdtfl.numerics.paths import tuned
from jdtfl.numerics.streams import words_of
from jdtfl.training.rounds import bytes_per_run, rounds_of_many
from jdtfl.training.trainer import Trainer

CELLS, RUNS = 65_536, 16
ANY = Profile(math.inf, math.inf, math.inf)
BOUNDS = {
    "closed_form": Profile(40, 600, 4),
    "dinkelbach": Profile(40, 600, 4),
    "optimal": Profile(116, 3142, 4),
}
# The sweep's kernel also stores four measures, and reads them for their means and their spread.
REDUCTIONS = Profile(8, 80, 0)
MOST_WAITS_A_ROUND, BATTERY_WAITS = 10, 2
broken = []


def report(name, target, function, *arguments, bound=ANY, is_round=False):
    if target not in GPUS and not importlib.util.find_spec("libtpu"):
        print(f"{name:44}{target:6}not compiled, since libtpu is missing")
        return None
    began = time.perf_counter()
    compiled = compiled_for(target, function, *arguments)
    line = f"{name:44}{target:6}{time.perf_counter() - began:9.0f}"
    if target in GPUS:
        launches, moved, waits = gpu_profile(compiled.as_text())
        # A round's bytes would mostly be cuBLAS's workspace. Fetching its record is a wait too.
        found = Profile(launches, 0 if is_round else round(moved / CELLS), waits + is_round)
        line += f"{found.launches:10,}{found.bytes or '':>8}{found.waits:12}"
        if any(count > most for count, most in zip(found, bound, strict=True)):
            broken.append(f"{name} on {target}: {found} is past {bound}")
    print(line, flush=True)
    return compiled


def costs(keys, settings):
    solved = jax.vmap(lambda key: jdtfl.solve(jdtfl.draw(key, settings), settings))(keys)
    return solved.cost, solved.status


def report_vmap(target, solver, clients=5, bound=ANY):
    keys, settings = jax.random.split(jax.random.key(0), CELLS), Settings(solver=solver)
    name = f"vmap(solve(draw)), {solver}, N = {clients}"
    report(name, target, costs, keys, settings.replace(selected=clients), bound=bound)


def report_kernel(target, solver, bound=ANY, sampling="random", gains=None):
    structure, quantities = kernel.structure_of(Settings(solver=solver), None, None)
    channels = None if gains is None else jdtfl.load_channels(gains)
    sampler, table = sampler_of(sampling, Settings(), channels=channels)
    table = jax.device_get(table)
    arguments = kernel.Arguments(words_of(0), quantities, np.int32([5, 5]), table)
    tally = functools.partial(kernel.tally_block, structure._replace(sampler=sampler), CELLS)
    name = f"the sweep's kernel, {solver}" + f", {sampling}" * (sampling != "random")
    name += "" if gains is None else ", pool" if gains.ndim == 1 else ", cells"
    report(name, target, tally, arguments, words_of(0), np.int32(CELLS), bound=bound)


def report_compared(target, solver):
    """A compared point is played once, and then tallied on its own cells and on the common ones."""
    structure, quantities = kernel.structure_of(Settings(solver=solver), None, None)
    given = (
        kernel.Arguments(words_of(0), quantities, np.int32([5, 5])),
        words_of(0),
        np.int32(CELLS),
    )
    play = functools.partial(kernel.play_block, structure, CELLS)
    report(f"a compared point's play, {solver}", target, play, *given, bound=ANY)
    tally = functools.partial(kernel.tally_played, structure, CELLS, None)
    report("one of its tallies", target, tally, given[2], jax.eval_shape(play, *given), bound=ANY)


def report_round(target, runs=1, **values):
    """On data of MNIST's shape, or of CIFAR-10's for the CNN."""
    shape = (32, 32, 3) if values.get("model") == "cnn" else (28, 28, 1)
    images, labels = np.zeros((60_000, *shape), np.uint8), np.arange(60_000, dtype=np.int32) % 10
    scaling = np.ones(shape[-1], np.float32)
    data = Dataset(
        images, labels, images[:10_000], labels[:10_000], np.bincount(labels), scaling, scaling
    )
    trainer = Trainer(Settings(**values), 0, data, "")
    arguments = (*trainer.shapes, jax.tree.map(np.float32, trainer.round_settings))
    if runs > 1:
        arguments = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((runs, *a.shape), a.dtype), arguments
        )
    function = tuned(rounds_of_many if runs > 1 else run_round)
    function = functools.partial(function, workload=workload_of(trainer.settings))
    name = ", ".join([f"a round of {runs} run{'s' * (runs > 1)}", *map(str, values.values())])
    bound = ANY._replace(waits=MOST_WAITS_A_ROUND + BATTERY_WAITS * ("battery_j" in values))
    compiled = report(name, target, function, *arguments, data, bound=bound, is_round=True)
    if runs > 1 and compiled is not None:
        memory = compiled.memory_analysis()
        needed = (memory.temp_size_in_bytes + 2 * memory.output_size_in_bytes) / runs
        allowed = bytes_per_run(trainer, data)
        print(f"  needs {needed / 1e6:.0f} MB a run, and is allowed {allowed / 1e6:.0f} MB")
        if needed > 2 * allowed:  # batches are sized for half of the free memory
            broken.append(f"{name} on {target} would not fit")


def solvers():
    for solver, bound in BOUNDS.items():
        for target in GPUS:
            report_vmap(target, solver, bound=bound)
            report_kernel(target, solver, Profile(*map(sum, zip(bound, REDUCTIONS, strict=True))))
    report_compared("t4", "dinkelbach")


def options():
    """The optimum's other Newton steps, each with a variable end."""

    def coupled(key, links, settings):
        return links.scatter_power, 0.01 * links.scatter_power[None] * np.ones((5, 1), np.float32)

    keys, weighted = jax.random.split(jax.random.key(0), CELLS), {"latency_weight": 1}
    for name, values in {
        "fdma": {"scheme": "fdma"},
        "2 sub-channels": {"subchannels": 2},
        "coupled": {"fading": coupled},
    }.items():
        settings = Settings(solver="optimal", **weighted, **values)
        for target in ("a100", "v5e"):
            report(f"vmap(solve(draw)), weighted, {name}", target, costs, keys, settings)


def channels():
    for shape, target in itertools.product([(10**6,), (CELLS, 5)], ("a100", "v5e")):
        report_kernel(target, "closed_form", ANY._replace(waits=0), gains=np.full(shape, 1e-12))


def many_clients():
    for solver in BOUNDS:
        report_vmap("a100", solver, clients=64)


def training():
    report_round("t4")
    report_round("a100", RUNS)


def variants():
    for sampling in ("sobol", "rare"):
        report_kernel("a100", "closed_form", ANY._replace(waits=0), sampling)
    report_round("a100", RUNS, model="cnn")
    report_round("a100", solver="optimal")
    report_round("a100", RUNS, compressor="top_k", error_feedback=True, battery_j=100)
    for defence in ("class_check", "fltrust", "geometric_median", "multi_krum"):
        report_round("a100", defence=defence)


def tpu():
    for solver in BOUNDS:
        report_kernel("v5e", solver)
    report_round("v5e", RUNS)


if __name__ == "__main__":
    print(f"JAX {jax.__version__}. Bytes are for each of {CELLS:,} cells.")
    print(f"{'':50}compile s  launches   bytes  host waits")
    for part in sys.argv[1:] or (
        "solvers",
        "options",
        "channels",
        "many_clients",
        "training",
        "variants",
        "tpu",
    ):
        globals()[part]()
    sys.exit("\n".join(broken) or None)
