"""What the GPU's and TPU's compilers make of the kernels: benchmarks/devices.sh [PART...]

That installs those compilers, which need no device. This exits with 1 if a count is past its
bound. Counts rank two versions of a program, and say nothing of speed.
"""

from benchmarks.device_profile import GPUS, compiled_for  # isort: skip

import functools
import importlib.util
import itertools
import math
import os
import subprocess
import sys
import tempfile
from unittest import mock

import jax
import numpy as np

import jdtfl
from benchmarks.studies import STUDY, sweep
from benchmarks.timing import report_time
from jdtfl import Settings
from jdtfl.benchmark.traffic import Counts, counts_of
from jdtfl.cost import batch, kernel, programs
from jdtfl.cost.sampling import sampler_of
from jdtfl.data.dataset import Dataset
from jdtfl.engine.devices import on_every_device, shapes_of
from jdtfl.grids.jobs import prepare_job
from jdtfl.grids.sources import load_grids
from jdtfl.learning.round import run_round
from jdtfl.numerics.platforms import force_path
from jdtfl.numerics.streams import words_of
from jdtfl.training.experiment import Experiment
from jdtfl.training.run_batch import bytes_per_run, rounds_of_many

CELLS, RUNS = 65_536, 16
ANY = Counts(math.inf, math.inf, math.inf)
# A little above what the kernels reach, so that a change for the worse shows.
BOUNDS = {
    "closed_form": Counts(100, 300, 4),
    "dinkelbach": Counts(100, 620, 4),
    "optimal": Counts(100, 4400, 4),
}
MOST_WAITS_A_ROUND, BATTERY_WAITS = 10, 2
broken = []


def cpu_s():
    """Return the CPU time of this process, and of those that it has started, such as ptxas."""
    return sum(os.times()[:4])


def report(name, target, function, *arguments, bound=ANY, is_round=False):
    if target not in GPUS and not importlib.util.find_spec("libtpu"):
        print(f"{name:44}{target:6}not compiled, since libtpu is missing")
        return None
    began = cpu_s()
    compiled = compiled_for(target, function, *arguments)
    line = f"{name:43} {target:6}{cpu_s() - began:9.1f}"
    if target in GPUS and (text := compiled.as_text()):  # JAX 0.7 gives none without a device
        launches, moved, waits = counts_of(text)
        # A round's bytes would mostly be cuBLAS's workspace. Fetching its record is a wait too.
        found = Counts(launches, 0 if is_round else round(moved / CELLS), waits + is_round)
        line += f"{found.launches:10,}{found.bytes or '':>8}{found.waits:12}"
        if any(count > most for count, most in zip(found, bound, strict=True)):
            broken.append(f"{name} on {target}: {found} is past {bound}")
    print(line, flush=True)
    return compiled


def on_path_of(target, function):
    """jdtfl's own programs trace only the path of their device."""

    def traced(*arguments):
        with force_path("gpu" if target in GPUS else "tpu"):
            return function(*arguments)

    return traced


def costs(keys, settings):
    solved = jax.vmap(lambda key: jdtfl.solve(jdtfl.draw(key, settings), settings))(keys)
    return solved.cost, solved.status


def report_vmap(target, solver, clients=5, bound=ANY):
    keys, settings = jax.random.split(jax.random.key(0), CELLS), Settings(solver=solver)
    name = f"vmap(solve(draw)), {solver}, N = {clients}"
    report(name, target, costs, keys, settings.replace(selected=clients), bound=bound)


def report_kernel(target, solver, bound=ANY, sampling="random", gains=None, **values):
    structure, quantities = kernel.structure_of(Settings(solver=solver, **values), None, None)
    channels = None if gains is None else jdtfl.load_channels(gains)
    sampler, table = sampler_of(sampling, Settings(), channels=channels)
    table = jax.device_get(table)
    arguments = kernel.Arguments(words_of(0), quantities, np.int32([5, 5]), table)
    tally = functools.partial(kernel.tally_block, structure._replace(sampler=sampler), CELLS)
    tally = on_path_of(target, tally)
    name = f"the sweep's kernel, {solver}" + f", {sampling}" * (sampling != "random")
    name += "" if gains is None else ", pool" if gains.ndim == 1 else ", cells"
    name = ", ".join([name, *map(str, values.values())])
    return report(name, target, tally, arguments, words_of(0), np.int32(CELLS), bound=bound)


def report_round(target, runs=1, **values):
    """On data of MNIST's shape, or of CIFAR-10's for the CNN."""
    shape = (32, 32, 3) if values.get("model") == "cnn" else (28, 28, 1)
    images, labels = np.zeros((60_000, *shape), np.uint8), np.arange(60_000, dtype=np.int32) % 10
    scaling = np.ones(shape[-1], np.float32)
    data = Dataset(
        images, labels, images[:10_000], labels[:10_000], np.bincount(labels), scaling, scaling
    )
    experiment = Experiment(Settings(**values), 0, data, "")
    arguments = (*experiment.shapes, jax.tree.map(np.float32, experiment.round_settings))
    if runs > 1:
        arguments = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((runs, *a.shape), a.dtype), arguments
        )
    function = on_path_of(target, rounds_of_many if runs > 1 else run_round)
    name = ", ".join([f"a round of {runs} run{'s' * (runs > 1)}", *map(str, values.values())])
    bound = ANY._replace(waits=MOST_WAITS_A_ROUND + BATTERY_WAITS * ("battery_j" in values))
    compiled = report(name, target, function, *arguments, data, bound=bound, is_round=True)
    if runs > 1 and compiled is not None and (memory := compiled.memory_analysis()):
        needed = (memory.temp_size_in_bytes + 2 * memory.output_size_in_bytes) / runs
        allowed = bytes_per_run(experiment, data)
        print(f"  needs {needed / 1e6:.0f} MB a run, and is allowed {allowed / 1e6:.0f} MB")
        if needed > 2 * allowed:  # batches are sized for half of the free memory
            broken.append(f"{name} on {target} would not fit")


def solvers():
    for solver, bound in BOUNDS.items():
        for target in GPUS:
            report_vmap(target, solver, bound=bound)
            report_kernel(target, solver, bound)


def grid():
    """All programs of the bare `--grid`, beside that whole command on the CPU with no cache."""
    needed = {}

    def record(function, form, block, *like):
        needed[function, form, block] = like

    with force_path("gpu"), mock.patch.object(programs, "executable", record):
        for task in (prepare_job(each).task for each in load_grids("fig9", {}, {})[1]):
            for job in task.preparations(task.ids):
                job()
        began = cpu_s()
        for (function, *static), like in needed.items():
            compiled_for("t4", on_every_device(functools.partial(function, *static)), *like)
    compile_s, began = cpu_s() - began, cpu_s()
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            sys.executable,
            "-m",
            "jdtfl.sweep",
            "--grid",
            "--quiet",
            "--out",
            f"{scratch}/out",
        ]
        variables = {"JDTFL_CACHE": scratch, "PYTHONPATH": "", "XLA_FLAGS": ""}
        subprocess.run(command, env=os.environ | variables, stdout=subprocess.DEVNULL, check=True)
    name = f"--grid's {len(needed)} programs for a T4 / a cold CPU run"
    report_time(name, compile_s, cpu_s() - began, "CPU s", 1)


def studies():
    """The programs of a grid that compares two schemes, without and with metrics and histograms."""
    waits = []
    for sampling, more in (("random", {}), ("random", STUDY), ("rare", STUDY)):
        needed, executable = {}, programs.executable

        def record(function, form, block, *like, needed=needed, executable=executable, **options):
            needed[function, form, block] = shapes_of(like)
            return executable(function, form, block, *like, **options)

        grid = {"trials": 2**15, "sampling": sampling, "axes": {"scheme": ["proposed", "oma"]}}
        with (
            mock.patch.dict(os.environ, JDTFL_TUNE_FOR="gpu"),
            mock.patch.object(programs, "executable", record),
        ):
            sweep(grid | more)
            texts = [
                compiled_for(
                    "t4", on_every_device(functools.partial(function, *static)), *like
                ).as_text()
                for (function, *static), like in needed.items()
            ]
        launches, moved, waited = np.sum([counts_of(text) for text in texts], 0)
        name = f"2 schemes, {sampling}" + ", 2 metrics, 2 distributions" * bool(more)
        print(f"{name:50}{'':9}{launches:10,}{round(moved / 2**15):8}{waited:12}", flush=True)
        waits.append(waited)
    if max(waits) > waits[0]:
        broken.append(f"metrics or distributions add host waits: {waits}")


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


def orders():
    """The search for the best order, beside the one solve that it repeats."""
    report_kernel("t4", "optimal", selected=4)  # The first trace also imports.
    for target, clients in itertools.product(GPUS, (5, 20)):
        seconds = []
        for order in ("gain", "best"):
            jax.clear_caches()
            began = cpu_s()
            compiled = report_kernel(target, "optimal", selected=clients, decoding_order=order)
            seconds.append(cpu_s() - began)
        report_time(f"  best / gain, N = {clients}, {target}", *seconds[::-1], "CPU s", 2)
        if memory := compiled.memory_analysis():
            needed, allowed = (
                memory.temp_size_in_bytes / CELLS,
                batch.bytes_per_cell(clients, "search", 4),
            )
            print(f"  needs {needed:,.0f} bytes a cell, and is allowed {allowed:,}")
            if needed > allowed:
                broken.append(f"a search of {clients} clients on {target} would not fit")


def channels():
    for shape, target in itertools.product([(10**6,), (CELLS, 5)], ("a100", "v5e")):
        report_kernel(target, "closed_form", ANY._replace(waits=0), gains=np.full(shape, 1e-12))


def many_clients():
    for solver in BOUNDS:
        report_vmap("a100", solver, clients=64)


def training():
    report_round("t4")
    report_round("a100", RUNS)


def uplinks():
    """Neither losses nor sums over the air may make the host wait any more."""
    for values in (
        {"scheme": "over_the_air"},
        {"delivery": "packet_errors"},
        {"delivery": "finite_blocklength"},
    ):
        report_kernel("t4", "closed_form", ANY._replace(waits=0), **values)
    report_round("t4", delivery="packet_errors", downlink_power_w=1)
    report_round("a100", RUNS, scheme="over_the_air", subchannels=3)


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
    compiled_for("t4", lambda x: x + 1, np.ones(8))  # the compiler's own start does not count
    print(f"{'':50}    CPU s  launches   bytes  host waits")
    for part in sys.argv[1:] or (
        "solvers",
        "grid",
        "studies",
        "options",
        "orders",
        "channels",
        "many_clients",
        "training",
        "uplinks",
        "variants",
        "tpu",
    ):
        globals()[part]()
    sys.exit("\n".join(broken) or None)
