"""The processes that run the benchmark on one device, with an empty cache of compiled programs.

The calling process starts no device, since a second process could not then use a TPU, or most of a
GPU's memory. Run as a program, this module measures the named parts into a file.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jdtfl.benchmark import kernels, workflows
from jdtfl.benchmark.timing import Measurement, stopwatch
from jdtfl.engine.devices import describe_devices
from jdtfl.engine.files import read_csv
from jdtfl.engine.progress import say
from jdtfl.numerics.platforms import current_path, is_tuned_for_accelerator, on_cpu
from jdtfl.settings import InputError

PARTS = ("closed_form", "dinkelbach", "optimal", "training", "long", "resume", "grid")
ON_CPU = {"JAX_PLATFORMS": "cpu", "JDTFL_TUNE_FOR": "cpu"}

_BY_NAME = {
    "training": kernels.training,
    "long": workflows.long_sweep,
    "resume": workflows.resuming,
}


class DeviceResults(NamedTuple):
    """The rows of one device. `is_plain_cpu` says that there is nothing to compare it with."""

    device: str
    is_plain_cpu: bool
    rows: list[Measurement]


def _python(variables: Mapping[str, str], cache: Path, *arguments: str | Path) -> None:
    inherited = {n: v for n, v in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"}
    own = inherited | {"JDTFL_CACHE": str(cache), **variables}
    if subprocess.run(
        [sys.executable, "-m", *arguments], env=own, stdout=subprocess.DEVNULL
    ).returncode:
        raise InputError("the benchmark stopped with the error above")


def _default_grid(variables: Mapping[str, str], scratch: Path) -> Iterator[Measurement]:
    for cache in ("cold", "warm"):
        command = "jdtfl.sweep", "--grid", "--quiet", "--out", scratch / cache
        took_s, _ = stopwatch(functools.partial(_python, variables, scratch / "grid", *command))
        rows = [
            row for path in sorted(scratch.glob(f"{cache}/*/summary.csv")) for row in read_csv(path)
        ]
        answers = {name: [row[name] for row in rows] for name in ("feasible", "cost_mean")}
        say(f"  the bare --grid, {cache}")
        yield Measurement(f"the bare --grid, {cache}", took_s, answers)


def measure(parts: Sequence[str], variables: Mapping[str, str]) -> DeviceResults:
    """Return the `parts` as measured under these further environment `variables`."""
    with tempfile.TemporaryDirectory() as folder:
        scratch, own = Path(folder), [part for part in parts if part != "grid"]
        _python(variables, scratch / "cache", __name__, scratch / "measured.json", *own)
        device, is_plain_cpu, rows = json.loads((scratch / "measured.json").read_bytes())
        commands = _default_grid(variables, scratch) if "grid" in parts else ()
        return DeviceResults(
            device, is_plain_cpu, [*(Measurement(*row) for row in rows), *commands]
        )


def measure_here(parts: Sequence[str]) -> DeviceResults:
    """Measure the `parts` in this process."""
    device, rows = f"{describe_devices()}, on the {current_path()} path", []
    say(f"Compiling and timing on {device}. Keep the machine otherwise idle.")
    for part in parts:
        for row in _BY_NAME[part]() if part in _BY_NAME else kernels.solving(part):
            say(f"  {row.work}")
            rows.append(row)
    return DeviceResults(device, on_cpu() and not is_tuned_for_accelerator(), rows)


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(measure_here(sys.argv[2:])), "utf-8")
