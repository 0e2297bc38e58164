"""Finding and mending a clash, with made-up packages and a stand-in for pip."""

import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jdtfl
from jdtfl import environment
from jdtfl.system.installation import require_packages
from tests.helpers import FIXTURES, TOY, toy_data


def install(name, version, **modules):
    for old in Path("site").glob(f"{name}-*.dist-info"):
        shutil.rmtree(old)
    (info := Path(f"site/{name}-{version}.dist-info")).mkdir(parents=True)
    (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    (info / "RECORD").write_text("".join(f"{name}/{module}.py,,\n" for module in modules))
    Path("site", name).mkdir(exist_ok=True)
    for module, code in modules.items():
        Path("site", name, f"{module}.py").write_text(code)


@pytest.fixture
def index(monkeypatch, tmp_path):
    """A made-up TFDS, and the package that it clashes through. Its version 1.21 is installed."""
    working, constraints, run = set(), [], subprocess.run

    def release(version):
        code = "" if version in working else "import protobuf; protobuf.refuse()"
        install("tensorflow_metadata", version, __init__=code)

    def pip(command, **options):
        if command[1:3] != ["-m", "pip"]:
            return run(command, **options)
        constraints.append(Path(command[command.index("-c") + 1]).read_text().split())
        asked = command[-1].removeprefix("tensorflow-metadata")
        release({"<1.18": "1.17", "==1.21": "1.21"}[asked])
        return subprocess.CompletedProcess(command, 0, b"", b"")

    modules = {"__init__": "", "image_classification": "", "proto": "import tensorflow_metadata"}
    install("tensorflow_datasets", 9, **modules)
    install("pyarrow", 9, __init__="", parquet="raise OSError('no such library')")
    install("protobuf", 7, __init__="def refuse():\n    raise TypeError('too new')")
    release("1.21")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.setattr(subprocess, "run", pip)
    return working, constraints


def test_a_clash_is_named_with_its_cure_and_nothing_is_changed_unasked(index, cli):
    code, output, _ = cli("doctor", "downloads")
    assert "downloads does not work with the installed packages (TypeError: too new)" in output
    assert "tensorflow-metadata 1.21 with protobuf 7" in output
    assert (code, "python -m jdtfl doctor --mend downloads" in output, index[1]) == (1, True, [])


@pytest.mark.parametrize(("working", "ends_at"), [({"1.17"}, "1.17"), (set(), "1.21")])
def test_mending_installs_the_known_repair_or_puts_the_old_version_back(
    index, cli, working, ends_at
):
    index[0].update(working)
    assert cli("doctor", "--mend", "downloads")[0] == (0 if working else 1)
    assert environment._version("tensorflow-metadata") == ends_at
    assert index[1]
    for held in index[1]:
        assert {"jax", "jaxlib", "numpy", "protobuf"} <= {pin.partition("==")[0] for pin in held}


def test_an_unknown_clash_is_reported_and_nothing_is_installed(index, cli):
    code, output, _ = cli("doctor", "--mend", "raw")
    assert (code, "(OSError: no such library). Upgrade" in output, index[1]) == (1, True, [])


@pytest.mark.parametrize("need", environment.FEATURES)
def test_what_is_installed_here_works(need):
    assert environment.failure_of(need) is None


@pytest.mark.parametrize(
    ("need", "work"),
    [
        ("training", lambda: jdtfl.train()),
        ("training", lambda: jdtfl.run_grid({"task": "train"})),
        ("downloads", jdtfl.load_data),
    ],
)
def test_the_package_names_a_clash_before_it_works(monkeypatch, need, work):
    require_packages.cache_clear()
    monkeypatch.setitem(environment.FEATURES, need, lambda: 1 / 0)
    with pytest.raises(jdtfl.InputError, match=f"{need} does not work .* doctor --mend {need}"):
        work()


def test_training_does_not_work_without_nnx(monkeypatch):
    monkeypatch.setitem(sys.modules, "flax.nnx", None)
    assert "flax.nnx" in environment.failure_of("training")


@pytest.mark.parametrize(
    "work",
    [
        lambda: jdtfl.solve(jdtfl.Cell([1e-12] * 13, 900), jdtfl.Settings()),
        lambda: jdtfl.solve_many(jdtfl.Cell([[1e-12] * 13], 900), jdtfl.Settings()),
        lambda: jdtfl.draw(jax.random.key(0), jdtfl.Settings(selected=13)),
        lambda: jdtfl.run_grid({"trials": 10}),
        lambda: jdtfl.train(jdtfl.Settings(**TOY | {"clients": 13}), toy_data()),
    ],
)
def test_nothing_is_computed_on_a_cpu_with_the_jaxlib_that_miscompiles(monkeypatch, work):
    monkeypatch.setattr("jaxlib.__version__", "0.10.2")
    with pytest.raises(jdtfl.InputError, match=r'pip install "jax!=0\.10\.2"'):
        work()
    assert not Path("results").exists()


def test_with_that_jaxlib_doctor_says_so_and_folders_still_open(monkeypatch, cli):
    monkeypatch.setattr("jaxlib.__version__", "0.10.2")
    code, output, _ = cli("doctor", "raw")
    assert (code, "jaxlib 0.10.2 computes some sums wrongly" in output) == (1, True)
    assert len(jdtfl.load(FIXTURES / "format_2/cost").rows) == 2
