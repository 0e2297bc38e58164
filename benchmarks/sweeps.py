"""Long sweeps: python -m benchmarks.sweeps [kills] [storage] [billion] [points] [hosts] [dispatch]

`billion` and `hosts` need Linux.
"""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import jdtfl
from benchmarks.timing import print_machine, race, timed
from jdtfl.engine import store

CLOSED_FORM = {"set": {"solver": "closed_form"}}


def run(grid, out, **more):
    return jdtfl.run_grid(grid, out=out, progress=False, figures=False, **more)


def child(code, cpus=None):
    """`code` in a process of its own, where `run` is as above."""
    pin = "" if cpus is None else f"import os; os.sched_setaffinity(0, {cpus})\n"
    return subprocess.Popen(
        [sys.executable, "-c", f"{pin}from benchmarks.sweeps import *\n{code}"],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )


def stored_units(folder):
    return [
        tuple(record[:3])
        for path in folder.glob("work/[!.]*.json")
        for record in json.loads(path.read_bytes())
    ]


def kills(scratch):
    grid = CLOSED_FORM | {
        "trials": 1_000_001,
        "axes": {"deadline_s": np.linspace(5, 15, 60).tolist()},
    }
    run(grid, scratch / "unbroken")
    rng, out, kept, killed, finished = random.Random(0), scratch / "0", set(), 0, 0
    while True:
        with child(f"print(flush=True); run({grid}, {str(out)!r})") as process:
            process.stdout.readline()
            try:
                # From before the folder is claimed to well into the work.
                process.wait(rng.uniform(0, 2.5) if killed < 50 else None)
            except subprocess.TimeoutExpired:
                process.send_signal(rng.choice([signal.SIGKILL, signal.SIGTERM]))
        killed += process.returncode != 0
        assert kept <= (kept := set(stored_units(out))), "stored work was lost"
        if process.returncode == 0:
            assert (out / "summary.csv").read_bytes() == (
                scratch / "unbroken/summary.csv"
            ).read_bytes()
            assert kept == set(stored_units(scratch / "unbroken"))
            finished += 1
            out, kept = scratch / str(finished), set()
            if killed >= 50:
                break
    print(
        f"{killed} kills over {finished} sweeps: no stored unit lost, and each summary.csv equals "
        "the unbroken one, byte for byte"
    )


def storage(scratch):
    grid = CLOSED_FORM | {
        "trials": 100_000,
        "axes": {"deadline_s": np.linspace(5, 15, 300).tolist()},
    }

    def stored():
        return run(grid, tempfile.mkdtemp(dir=scratch)).rows

    def unstored():
        with mock.patch.object(store.Store, "_write"):
            return stored()

    seconds, results = race({"stored": stored, "unstored": unstored}, repeats=4)
    assert results["stored"] == results["unstored"]
    spent, write = [], store.Store._write
    with mock.patch.object(
        store.Store, "_write", lambda *a: spent.append(timed(lambda: write(*a))[0])
    ):
        total_s, _ = timed(stored)
    print(
        f"300 points of 100,000 trials: {seconds['stored']:.2f} s stored, "
        f"{seconds['unstored']:.2f} s not stored; the writer is busy for "
        f"{sum(spent) / total_s:.1%} of the time"
    )


def measure_memory(trials, out):
    seconds, row = timed(lambda: run(CLOSED_FORM, out, trials=trials).rows[0])
    assert row["trials"] == trials
    status = Path("/proc/self/status").read_text()
    peak_gb = int(status.partition("VmHWM:")[2].split()[0]) / 2**20
    print(f"{trials:>13,} trials: {seconds:5.1f} s, peak memory {peak_gb:.2f} GB")


def billion(scratch):
    run(CLOSED_FORM, scratch / "warm")
    for trials in (10**7, 10**8, 10**9):
        code = f"measure_memory({trials}, {str(scratch / str(trials))!r})"
        print(child(code).communicate()[0], end="")


def points(scratch):
    run(CLOSED_FORM, scratch / "warm", trials=4096)
    for count in (1000, 3000, 10_000):
        grid = CLOSED_FORM | {
            "trials": 4096,
            "axes": {"deadline_s": np.linspace(5, 15, count).tolist()},
        }
        first_s, resume_s = (
            timed(lambda grid=grid, count=count: run(grid, scratch / str(count)).rows)[0]
            for _ in range(2)
        )
        print(f"{count:>7,} points of 4,096 trials: {first_s:5.1f} s, resumed in {resume_s:.2f} s")


def hosts(scratch):
    cpus, seconds = sorted(os.sched_getaffinity(0)), {1: [], 2: []}
    grid = CLOSED_FORM | {"trials": 2**23, "axes": {"deadline_s": list(range(5, 13))}}
    for repeat, processes in enumerate((1, 2) * 2):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        code = f"""
from jdtfl.engine.hosts import join
join({address!r}, {processes}, RANK, False)
run({grid}, {str(scratch / f"warm{repeat}")!r}, trials=200_000)
print(timed(lambda: run({grid}, {str(scratch / str(repeat))!r}).rows)[0])
"""
        team = [child(code.replace("RANK", str(n)), {cpus[n]}) for n in range(processes)]
        seconds[processes].append(float([member.communicate()[0] for member in team][0]))  # noqa: RUF015
        assert (scratch / f"{repeat}/summary.csv").read_bytes() == (
            scratch / "0/summary.csv"
        ).read_bytes()
    one, two = min(seconds[1]), min(seconds[2])
    print(
        f"One process on one core {one:.2f} s, two on two {two:.2f} s: {one / two:.2f}× (target "
        "1.7×)"
    )


def dispatch(scratch):
    """The leader's own work for each unit, which bounds a sweep on many devices."""
    from jdtfl.cost.task import CostTask

    canned = []
    with mock.patch.object(
        CostTask,
        "compute",
        lambda *arguments, real=CostTask.compute: (
            canned or canned.extend(real(*arguments)) or canned
        ),
    ):
        run(CLOSED_FORM, scratch / "warm", trials=4096)
        began = time.perf_counter()
        run(CLOSED_FORM, scratch / "out", trials=20_000 * 2**22)
    print(
        "With nothing to compute, the leader handles "
        f"{20_000 / (time.perf_counter() - began):,.0f} units a second"
    )


if __name__ == "__main__":
    print_machine()
    for name in sys.argv[1:] or ("storage", "points", "billion", "hosts", "dispatch", "kills"):
        with tempfile.TemporaryDirectory() as folder:
            globals()[name](Path(folder))
