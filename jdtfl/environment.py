"""Checks that the installed packages work together, and repairs the clashes that are known.

A hosted notebook comes with hundreds of packages whose stated requirements all hold, and some of
which fail all the same. So each feature is tried out.

This file is an entry point, like `__main__.py`: a notebook's first cell runs it by its path. It
imports only the standard library, since a clash can keep jdtfl itself from being imported.
"""

import argparse
import importlib
import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

# These are built for the machine's drivers, or are loaded already, so a repair never replaces them.
_PINNED = re.compile(r"jax|jaxlib|jax-(cuda|rocm).*|libtpu|numpy|protobuf|tensorflow(-[cg]pu)?")


def _try_game() -> None:
    for module in ("jax", "jaxtyping", "filelock", "rich.progress"):
        importlib.import_module(module)


def _try_figures() -> None:
    importlib.import_module("matplotlib.figure").Figure().subplots()


def _try_raw_trials() -> None:
    importlib.import_module("pyarrow.parquet")


def _try_training() -> None:
    jax, nn, optax = map(importlib.import_module, ("jax", "flax.linen", "optax"))
    importlib.import_module("chex")
    nnx = importlib.import_module("flax.nnx")

    def linen_step() -> object:
        layer, inputs, optimiser = nn.Dense(1), jax.numpy.ones((1, 1)), optax.sgd(0.1)
        weights = layer.init(jax.random.key(0), inputs)
        gradient = jax.grad(lambda weights: layer.apply(weights, inputs).sum())(weights)
        return optimiser.update(gradient, optimiser.init(weights), weights)

    def nnx_weights() -> object:
        return nnx.to_pure_dict(nnx.split(nnx.Linear(1, 1, rngs=nnx.Rngs(0)))[1])

    jax.eval_shape(linen_step)
    jax.eval_shape(nnx_weights)


def _try_downloads() -> None:
    for part in ("image_classification", "proto"):
        importlib.import_module(f"tensorflow_datasets.{part}")


FEATURES = {
    "game": _try_game,
    "figures": _try_figures,
    "raw": _try_raw_trials,
    "training": _try_training,
    "downloads": _try_downloads,
}


class KnownClash(NamedTuple):
    """Two packages that can break a feature, and the requirement that makes pip repair it."""

    feature: str
    package: str
    against: str
    repair: str


KNOWN_CLASHES = (
    # Flax uses JAX's internals. Flax 0.11.2 fails with JAX 0.11.1, and 0.12.12 works.
    KnownClash("training", "flax", "jax", "flax"),
    # tensorflow-metadata 1.21.0 needs a newer protobuf than 5.29.6, and 1.17.3 works.
    KnownClash("downloads", "tensorflow-metadata", "protobuf", "tensorflow-metadata<1.18"),
)


def _version(package: str) -> str:
    importlib.invalidate_caches()
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _known_clashes(feature: str) -> list[KnownClash]:
    return [clash for clash in KNOWN_CLASHES if clash.feature == feature]


def failure_of(feature: str) -> str | None:
    """Try a feature in this process, and return the first line of its error if it fails."""
    try:
        FEATURES[feature]()
    except Exception as error:
        return f"{type(error).__name__}: {error}".strip().splitlines()[0][:200]
    return None


def describe_failure(feature: str, failure: str) -> str:
    """Return a message on a feature's `failure`, with its likely cause and what to do."""
    message = f"{feature} does not work with the installed packages ({failure})."
    if not (clashes := _known_clashes(feature)):
        return f"{message} Upgrade the package that failed, or use a fresh virtual environment"
    causes = (
        f"{clash.package} {_version(clash.package)} with {clash.against} {_version(clash.against)}"
        for clash in clashes
    )
    return (
        f"{message} The likely cause is {' or '.join(causes)}. To repair it, and keep JAX, NumPy, "
        f"protobuf and TensorFlow, run: python -m jdtfl doctor --mend {feature}"
    )


def _failure_in_new_process(feature: str) -> str | None:
    """Try a feature in a new process, which sees what pip has changed and takes no accelerator."""
    script = [sys.executable, "-P", __file__, "--try", feature]
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "NO_GCE_CHECK": "true"}
    child = subprocess.run(script, capture_output=True, env=variables)
    if child.returncode:
        return f"Python died with code {child.returncode}"
    return json.loads(child.stdout.splitlines()[-1])


def _pip_install(requirement: str) -> None:
    """Install the newest version that meets `requirement` and suits the pinned packages."""
    installed = {
        re.sub(r"[-_.]+", "-", package.metadata["Name"] or "").lower()
        for package in metadata.distributions()
    }
    pins = [f"{name}=={_version(name)}" for name in installed if _PINNED.fullmatch(name)]
    with tempfile.TemporaryDirectory() as folder:
        constraints = Path(folder, "pinned.txt")
        constraints.write_text("\n".join(pins), "utf-8")
        command = [sys.executable, "-m", "pip", "install", "-q", "-U", "-c", str(constraints)]
        pip = subprocess.run([*command, requirement], capture_output=True)
    if pip.returncode:
        print(f"  pip failed: {pip.stderr.decode(errors='replace').strip()[-300:]}", flush=True)


def _repair(clash: KnownClash) -> bool:
    """Return whether the known repair works. If it does not, put the old version back."""
    before = _version(clash.package)
    _pip_install(clash.repair)
    after = _version(clash.package)
    if not _failure_in_new_process(clash.feature):
        # Notebooks look for the word "mended", to ask for a restart.
        print(f"  mended: {clash.package} {after} works")
        return True
    print(f"  {clash.package} {after} does not work either", flush=True)
    if after != before:
        _pip_install(f"{clash.package}=={before}")
    return False


def check_features(features: Sequence[str], repair: bool) -> bool:
    """Print the state of each feature, `repair` known clashes, and return whether all work."""
    all_work = True
    for feature in features:
        failure = _failure_in_new_process(feature)
        print(describe_failure(feature, failure) if failure else f"{feature}: works", flush=True)
        if failure and not (repair and any(map(_repair, _known_clashes(feature)))):
            all_work = False
    return all_work


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("features", nargs="+", choices=FEATURES)
    parser.add_argument("--try", dest="only_try", action="store_true")
    arguments = parser.parse_args()
    if arguments.only_try:
        print("\n" + json.dumps(failure_of(arguments.features[0])))
    else:
        sys.exit(not check_features(arguments.features, repair=True))
