"""Whether the installed packages work together, and mending those that do not.

A hosted notebook comes with hundreds of packages whose stated requirements all hold, and some of
which fail all the same. So each need is tried out, and no version is named here.

This file imports only the standard library and runs as a script, since a clash can also keep jdtfl
itself from being imported.
"""

import argparse
import importlib
import json
import os
import re
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

# Built for this machine's drivers, or loaded already. Mending never replaces them.
_HELD = re.compile(r"jax|jaxlib|jax-(cuda|rocm).*|libtpu|numpy|protobuf|tensorflow(-[cg]pu)?")
_MOST_SUSPECTS, _MOST_STEPS_BACK = 2, 6


def _game() -> None:
    importlib.import_module("jdtfl.grids.run")


def _figures() -> None:
    importlib.import_module("matplotlib.figure").Figure().subplots()


def _raw() -> None:
    importlib.import_module("pyarrow.parquet")


def _training() -> None:
    jax, nn, optax = map(importlib.import_module, ("jax", "flax.linen", "optax"))
    importlib.import_module("chex")
    nnx = importlib.import_module("flax.nnx")

    def step() -> object:
        layer, inputs, optimiser = nn.Dense(1), jax.numpy.ones((1, 1)), optax.sgd(0.1)
        weights = layer.init(jax.random.key(0), inputs)
        slopes = jax.grad(lambda weights: layer.apply(weights, inputs).sum())(weights)
        return optimiser.update(slopes, optimiser.init(weights), weights)

    def nnx_weights() -> object:
        return nnx.to_pure_dict(nnx.split(nnx.Linear(1, 1, rngs=nnx.Rngs(0)))[1])

    jax.eval_shape(step)
    jax.eval_shape(nnx_weights)


def _downloads() -> None:
    for part in ("image_classification", "proto"):
        importlib.import_module(f"tensorflow_datasets.{part}")


# Each with its trial, and the package to suspect if the failure points at none.
NEEDS = {
    "game": (_game, "jaxtyping"),
    "figures": (_figures, "matplotlib"),
    "raw": (_raw, "pyarrow"),
    "training": (_training, "flax"),
    "downloads": (_downloads, "tensorflow-datasets"),
}


class Clash(NamedTuple):
    need: str
    error: str
    suspects: list[str]  # packages that may be replaced, the nearest to the error first
    against: str | None  # the held package in which it failed

    def __str__(self) -> str:
        suspect = f"{self.suspects[0]} {_version(self.suspects[0])}"
        where = f"with {self.against} {_version(self.against)}" if self.against else "here"
        return f"{suspect} does not work {where}, which breaks {self.need} ({self.error})"

    @property
    def advice(self) -> str:
        return (
            "To find a version that works, and keep JAX, NumPy, protobuf and TensorFlow, run: "
            f"python -m jdtfl doctor --mend {self.need}"
        )


def _version(package: str) -> str:
    importlib.invalidate_caches()
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _name(package: metadata.Distribution) -> str:
    return re.sub(r"[-_.]+", "-", package.metadata["Name"] or "").lower()


def _packages_behind(error: BaseException) -> list[str]:
    """Those whose code led to `error`, the nearest first."""
    files = [frame.filename for frame in reversed(traceback.extract_tb(error.__traceback__))]
    owners: dict[str, str] = {}
    for package in metadata.distributions():
        listed, root = package.read_text("RECORD") or "", str(package.locate_file(""))
        for file in files:
            if file.startswith(root) and f"{Path(file).relative_to(root).as_posix()}," in listed:
                owners.setdefault(file, _name(package))
    return list(dict.fromkeys(owners[file] for file in files if file in owners))


def clash_in(need: str) -> Clash | None:
    """Try a need out in this process."""
    trial, usual_suspect = NEEDS[need]
    try:
        trial()
    except Exception as error:
        packages = _packages_behind(error)
        suspects = [name for name in packages if name != "jdtfl" and not _HELD.fullmatch(name)]
        against = next(filter(_HELD.fullmatch, packages), None)
        said = f"{type(error).__name__}: {error}".strip().splitlines()[0][:200]
        return Clash(need, said, suspects or [usual_suspect], against)
    return None


def _clash_elsewhere(need: str) -> Clash | None:
    """In a new process, which sees what pip has just changed and takes no accelerator."""
    script = [sys.executable, "-P", __file__, "--try", need]
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "NO_GCE_CHECK": "true"}
    child = subprocess.run(script, capture_output=True, env=variables)
    if child.returncode:
        return Clash(need, f"Python died with code {child.returncode}", [NEEDS[need][1]], None)
    found = json.loads(child.stdout.splitlines()[-1])
    return found and Clash(*found)


def _install(*requirement: str) -> str | None:
    """Why pip failed, if it did."""
    held = {_name(package) for package in metadata.distributions()}
    with tempfile.TemporaryDirectory() as folder:
        pins = "".join(f"{name}=={_version(name)}\n" for name in held if _HELD.fullmatch(name))
        (constraints := Path(folder, "held.txt")).write_text(pins, "utf-8")
        command = [sys.executable, "-m", "pip", "install", "-q", "-c", str(constraints)]
        pip = subprocess.run([*command, *requirement], capture_output=True)
    lines = pip.stderr.decode(errors="replace").strip().splitlines()
    return (lines or ["pip failed"])[-1] if pip.returncode else None


def _other_versions(package: str) -> Iterator[str]:
    """Install the newest that the held packages allow, and then ever older ones."""
    below = first = _version(package)
    if failure := _install("--upgrade", package):
        print(f"  {failure}", flush=True)
    elif _version(package) != first:
        yield _version(package)
    for _ in range(_MOST_STEPS_BACK):
        if _install(f"{package}<{below}"):
            return
        yield (below := _version(package))


def _mend(clash: Clash) -> bool:
    for package in clash.suspects[:_MOST_SUSPECTS]:
        before = _version(package)
        for version in _other_versions(package):
            print(f"  trying {package} {version}", flush=True)
            if not _clash_elsewhere(clash.need):
                print(f"  mended: {package} {version} works")
                return True
        if _version(package) != before:
            _install(f"{package}=={before}")
    return False


def examine(needs: Sequence[str], mend: bool) -> bool:
    """Print the state of each need, and return whether all work."""
    healthy = True
    for need in needs:
        clash = _clash_elsewhere(need)
        print(clash or f"{need}: works", flush=True)
        if clash and not (mend and _mend(clash)):
            print(f"  {'no version that was tried works' if mend else clash.advice}")
            healthy = False
    return healthy


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("needs", nargs="+", choices=NEEDS)
    parser.add_argument("--try", dest="only_try", action="store_true")
    given = parser.parse_args()
    if given.only_try:
        print("\n" + json.dumps(clash_in(given.needs[0])))
    else:
        sys.exit(not examine(given.needs, mend=True))
