"""Slurm's layouts, drives without locks, and the cache of compiled programs."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src import clusters

from jdtfl import InputError
from jdtfl.engine import cache, hosts, slurm
from jdtfl.engine.cache import persistent_cache
from jdtfl.engine.folder import claim_folder
from tests.helpers import host_flags, slurm_variables

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": "4"}
FOLDER, LEAST_S = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


@pytest.mark.parametrize(
    ("tasks", "variables", "expected"),
    [
        ("4(x2)", FOUR, [[0], [1], [2], [3]]),
        ("4(x2)", FOUR | {"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, [[0]] * 4),
        ("4(x2)", FOUR | {"SLURM_GPUS_PER_TASK": "1"}, [[0], [1], [2], [3]]),  # --gpu-bind=none
        ("2,2", {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "a100:2"}, [[0, 1]] * 2),
        (
            "2,2",
            {"ROCR_VISIBLE_DEVICES": "0,1", "SLURM_TRES_PER_TASK": "cpu=8,gres/gpu=2"},
            [[0, 1]] * 2,
        ),
        ("2,2", FOUR | {"CUDA_VISIBLE_DEVICES": "GPU-a,GPU-b"}, [[0, 1]] * 2),  # --gpu-bind
        ("1(x2)", FOUR, [[0, 1, 2, 3]]),
        ("1(x2)", {}, [[]]),
        ("", FOUR | {"SLURM_STEP_NUM_NODES": "8"}, [[0, 1, 2, 3]]),
        ("", FOUR, [[0], [1]]),
        ("4,2", FOUR, [[0, 2], [1, 3]]),
        ("3(x2)", {"CUDA_VISIBLE_DEVICES": "0,1"}, [[0], [1], [0]]),
    ],
)
def test_each_slurm_task_takes_its_own_gpus(monkeypatch, tasks, variables, expected):
    """On the second node. JAX's own detection fills in whatever `join` leaves open."""
    taken = []

    def initialize(*given, local_device_ids, cluster_detection_method, **_):
        detect = clusters.ClusterEnv.auto_detect_unset_distributed_params
        taken.append(detect(*given, local_device_ids, cluster_detection_method, 1)[3])

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    for rank in range(len(expected)):
        step = slurm_variables(8, rank) | {"SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_NODEID": "1"}
        monkeypatch.setattr(os, "environ", step | variables)
        hosts.join(None, None, None, slurm=True)
    assert taken == expected


@pytest.mark.parametrize(
    ("tasks", "variables", "share"),
    [
        ("4", FOUR, None),
        ("8", FOUR, "0.375"),
        ("3", {"CUDA_VISIBLE_DEVICES": "0"}, "0.250"),
        ("4", FOUR | {"CUDA_VISIBLE_DEVICES": "0"}, None),  # each is shown its own
        ("8", FOUR | {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".1"}, ".1"),
        ("8", {}, None),
    ],
)
def test_slurm_tasks_on_one_gpu_divide_its_memory(monkeypatch, tasks, variables, share):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    step = slurm_variables(8, 0) | {"SLURM_STEP_TASKS_PER_NODE": tasks} | variables
    monkeypatch.setattr(os, "environ", step)
    hosts.join(None, None, None, slurm=True)
    assert step.get("XLA_PYTHON_CLIENT_MEM_FRACTION") == share


@pytest.mark.long
def test_processes_on_one_host_divide_its_gpu_unless_they_see_others():
    program = (
        "import os, sys; from jdtfl.engine import hosts; "
        "hosts.join(sys.argv[1], 3, int(sys.argv[2]), False); "
        "print(os.environ.get('XLA_PYTHON_CLIENT_MEM_FRACTION'), hosts.leaders_value(sys.argv[2]))"
    )
    address = host_flags(1)[0][1]

    def started(rank, gpu):
        command, own = (
            [sys.executable, "-c", program, address, str(rank)],
            {"CUDA_VISIBLE_DEVICES": gpu},
        )
        return subprocess.Popen(command, env=os.environ | own, stdout=subprocess.PIPE, text=True)

    host_group = [started(rank, gpu) for rank, gpu in enumerate("010")]
    printed = [process.communicate(timeout=120)[0].split() for process in host_group]
    assert printed == [["0.375", "0"], ["None", "0"], ["0.375", "0"]]


@pytest.mark.parametrize("nodes", ["n007", "n007,other", "n[007-015],other", "n[007,009-011]"])
def test_slurms_coordinator_is_on_the_first_node(nodes):
    variables = {"SLURM_STEP_NODELIST": nodes, "SLURM_JOB_ID": "4095"}
    assert slurm.coordinator(variables) == "n007:65534"


def test_slurm_without_srun_is_refused(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_JOB_ID": "1"})
    with pytest.raises(InputError, match="start the command with srun"):
        hosts.join(None, None, None, slurm=True)


@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_a_drive_without_locks_or_syncs_works_and_a_kill_leaves_no_lock(monkeypatch, caplog, code):
    def unsupported(*_):
        raise OSError(getattr(errno, code), code)

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    monkeypatch.setattr(os, "fsync", unsupported)
    with claim_folder(Path("out")):
        assert not list(Path("out").iterdir())  # as a kill would leave it
    Path("out/.lock").write_text("1\nanother-node\n")  # as earlier versions left it
    with claim_folder(Path("out")):
        assert "has no locks" in caplog.text


@pytest.fixture
def configure(monkeypatch, tmp_path):
    """Set JAX's options as a user would, starting from its defaults."""
    before = {name: jax.config.values[name] for name in (FOLDER, LEAST_S)}
    monkeypatch.setenv("JDTFL_CACHE", str(tmp_path / "ours"))
    cache._configure({FOLDER: None, LEAST_S: 1.0})
    yield cache._configure
    cache._configure(before | {"jax_enable_compilation_cache": True})


@pytest.mark.parametrize(
    ("chosen", "is_ours", "least_s"),
    [
        ({}, True, 0.1),
        ({LEAST_S: 7.0}, True, 7),
        ({FOLDER: "theirs"}, False, 1),
        ({"jax_enable_compilation_cache": False}, False, 1),
    ],
)
def test_the_users_cache_settings_hold_and_jax_is_left_as_it_was(
    configure, chosen, is_ours, least_s
):
    configure(chosen)
    before = dict(jax.config.values)
    with persistent_cache():
        assert ("ours" in str(jax.config.values[FOLDER]), Path("ours").exists()) == (is_ours,) * 2
        assert jax.config.values[LEAST_S] == least_s
    assert dict(jax.config.values) == before


@pytest.mark.parametrize("kept_share", [0, 0.5])
def test_a_cut_entry_of_the_cache_is_written_anew(configure, caplog, kept_share):
    def compile_anew():
        with persistent_cache():
            assert jax.jit(lambda x: x * 3 + 1)(np.float32(2)) == 7

    configure({LEAST_S: 0.0})
    compile_anew()
    (entry,) = Path("ours/compiled").glob("*lambda*-cache")
    os.truncate(entry, int(entry.stat().st_size * kept_share))
    compile_anew()
    compile_anew()
    assert (caplog.text.count("compiling it anew"), entry.exists()) == (1, True)


def test_a_program_is_read_back_without_a_word(configure, capfd, caplog):
    """JAX 0.10.1 would warn of illegal instructions, on the very CPU that compiled it."""
    configure({LEAST_S: 0.0})
    caplog.set_level("DEBUG", "jax")
    for _ in range(2):
        with persistent_cache():
            assert jax.jit(lambda x: x * 5 + 1)(np.float32(2)) == 11
    assert "compilation cache hit" in caplog.text
    assert not capfd.readouterr().err
