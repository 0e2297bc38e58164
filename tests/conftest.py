import atexit
import contextlib
import gc
import importlib.metadata
import logging
import os
import shutil
import socket
import tempfile

# Before JAX or TFDS load: no cloud look-ups, and nothing read from the user's own cache.
os.environ["NO_GCE_CHECK"] = "true"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["NO_PROXY"] = os.environ["no_proxy"] = "127.0.0.1,localhost"
if "JDTFL_TEST_CACHE" not in os.environ:  # parallel workers inherit it, and share compilations
    os.environ["JDTFL_TEST_CACHE"] = tempfile.mkdtemp(prefix="jdtfl-tests-")
    atexit.register(shutil.rmtree, os.environ["JDTFL_TEST_CACHE"], ignore_errors=True)
os.environ["JDTFL_CACHE"] = os.environ["JDTFL_TEST_CACHE"]
REAL_DATA = os.environ.setdefault("JDTFL_TEST_DATA", os.environ.pop("JDTFL_DATA", ""))
os.environ.pop("JDTFL_DATA", None)
# Most of the tests' time is compiling. That takes a fifth as long without optimisation and with
# XLA's older code generator, on which later versions abort. `default_flags` undoes both.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
_GENERATOR = (
    "--xla_flags_reset=true --xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters="
)
_HAS_OLDER_GENERATOR = importlib.metadata.version("jaxlib").startswith("0.10.")
if _HAS_OLDER_GENERATOR:
    os.environ["XLA_FLAGS"] = _GENERATOR + "false"
# Tracing the accelerators' paths as well takes twice as long. `every_path` undoes this.
os.environ["JDTFL_TUNE_FOR"] = "cpu"

import hypothesis  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from jdtfl.cli.main import main  # noqa: E402
from jdtfl.cost import programs  # noqa: E402
from jdtfl.data import load  # noqa: E402
from jdtfl.engine.cache import persistent_cache  # noqa: E402
from jdtfl.numerics.precision import precision_scope  # noqa: E402
from tests.helpers import toy_data  # noqa: E402

jax.config.update("jax_numpy_rank_promotion", "raise")
# A failed download's threads go on logging, into the notes that later tests look at.
logging.getLogger("urllib3").setLevel(logging.ERROR)
_cache = persistent_cache()
_cache.__enter__()  # for the whole session
gc.set_threshold(50_000, 20, 100)  # tracing makes objects by the million
hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=60, database=None
)
hypothesis.settings.load_profile("quick")
# Without contexts of their own, JAX would reuse what it has traced or compiled for other tests.
_generator, _every_path = jax.make_user_context(None), jax.make_user_context(False)
_optimised_programs = {False: {}, True: {}}
# Of all tests together, with those in both workers and those that JAX reads from its cache.
MOST_COMPILATIONS = 2700
_compilations = [0]


def _count_compilation(event, *_, **__):
    _compilations[0] += event.endswith("backend_compile_duration")


jax.monitoring.register_event_duration_secs_listener(_count_compilation)


def pytest_runtest_logfinish():
    """Spare later collections the walk through all that JAX has cached, which takes seconds."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    _compilations[0] += getattr(node, "workeroutput", {}).get("compilations", 0)


def pytest_sessionfinish(session):
    if hasattr(session.config, "workeroutput"):
        session.config.workeroutput["compilations"] = _compilations[0]
    elif _compilations[0] > MOST_COMPILATIONS:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    terminalreporter.line(f"{_compilations[0]:,} compilations, of {MOST_COMPILATIONS:,} allowed")


@pytest.fixture
def compilations():
    """Return the names of the programs that are compiled from here on."""
    names = []

    def record(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    return names


@pytest.fixture(autouse=True)
def _own_folder_and_loopback_only(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    look_up = socket.getaddrinfo

    def loopback_only(host, *rest, **more):
        if host not in ("127.0.0.1", "localhost", "::1"):
            pytest.fail(f"a test tried to reach {host}")
        return look_up(host, *rest, **more)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


@pytest.fixture
def no_programs(monkeypatch):
    """Start without the cost programs that other tests have compiled, and leave them none."""
    monkeypatch.setattr(programs, "_executables", {})


@contextlib.contextmanager
def optimising(with_default_generator=False):
    """Compile with optimisation, here and in the processes that are started."""
    with pytest.MonkeyPatch.context() as patch, _generator(with_default_generator):
        patch.setattr(programs, "_executables", _optimised_programs[with_default_generator])
        patch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
        if with_default_generator and _HAS_OLDER_GENERATOR:
            patch.setenv("XLA_FLAGS", _GENERATOR + "true")
        jax.config.update("jax_disable_most_optimizations", False)
        try:
            yield
        finally:
            jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def optimised():
    """For a test that computes for longer than it compiles."""
    with optimising():
        yield


@pytest.fixture
def every_path(monkeypatch):
    """Trace the paths of all platforms, as a user's own `jit` does."""
    monkeypatch.delenv("JDTFL_TUNE_FOR")
    with _every_path(True):
        yield


@pytest.fixture
def default_flags(every_path):
    """Compile as users do, for a comparison with an independent reference."""
    with optimising(with_default_generator=True):
        yield


@pytest.fixture(scope="session")
def while_optimising():
    """Return `optimising`, for a fixture that outlives a test."""
    return optimising


@pytest.fixture
def toy_shapes(monkeypatch):
    """Let the toy images pass under the built-in data sets' names."""
    monkeypatch.setattr(load, "_SHAPES", dict.fromkeys(load._SHAPES, (6, 6, 1)))


@pytest.fixture
def toy_mnist(monkeypatch, toy_shapes):
    """Enough toy images for the default settings, where examples look for MNIST."""
    images, labels, test_images, test_labels = toy_data()
    picks = np.random.default_rng(0).integers(0, len(labels), 32_000)
    np.savez(
        "data.npz",
        x_train=images[picks],
        y_train=labels[picks],
        x_test=test_images,
        y_test=test_labels,
    )
    monkeypatch.setenv("JDTFL_DATA", "data.npz")


@pytest.fixture
def x64():
    with precision_scope("float64"):
        yield


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its exit code, output and messages."""

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as leaving:
            code = leaving.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA:
        pytest.skip("set JDTFL_DATA to a folder with MNIST and CIFAR-10")
    return REAL_DATA


@pytest.fixture
def tune_for(monkeypatch):
    """Choose a path. JAX keeps what it has lowered, so use functions or settings of your own."""
    return lambda path: monkeypatch.setenv("JDTFL_TUNE_FOR", path)
