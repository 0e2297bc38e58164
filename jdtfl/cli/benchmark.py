"""benchmark: Time this device, check its answers against the CPU's, and print a table."""

import argparse
import platform

from jdtfl.benchmark.measured import Measured, disagreements
from jdtfl.benchmark.processes import ON_CPU, PARTS, measure
from jdtfl.engine.folder import package_versions
from jdtfl.numerics.platforms import forced_path
from jdtfl.settings import unknown_name
from jdtfl.system.threads import core_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", action="append", metavar="PARTS", help=f"some of {','.join(PARTS)}"
    )


def _row(found: Measured, on_a_cpu: Measured | None) -> dict[str, str]:
    speed = f"{found.seconds:.1f} s"
    if found.unit:
        speed = f"{float(f'{1 / found.seconds:.3g}'):,.10g} {found.unit}/s"
    row = {
        "work": found.work,
        "first call": "" if found.first_s is None else f"{found.first_s:.1f} s",
        "rate or time": speed,
    }
    failures = [found.failure]
    if on_a_cpu:
        row["of the bandwidth"] = f"{found.bandwidth_share:.0%}" if found.bandwidth_share else ""
        row["speed against the CPU"] = f"{on_a_cpu.seconds / found.seconds:,.2f}×"
        failures += [on_a_cpu.failure, *disagreements(found.answers, on_a_cpu.answers)]
    if any(failures):
        return row | {"answers": f"DIFFER: {', '.join(filter(None, failures))}"}
    return row | {"answers": "agree" if on_a_cpu or found.work.startswith("resuming") else ""}


def run(given: argparse.Namespace) -> int:
    named = ",".join(given.only or PARTS).lower().split(",")
    parts = list(dict.fromkeys(name.strip() for name in named))
    for part in parts:
        if part not in PARTS:
            raise unknown_name("part", part, PARTS)
    forced_path()  # refuses an unknown one
    own = measure(parts, {})
    peers = [None] * len(own.rows) if own.is_plain_cpu else measure(parts, ON_CPU).rows
    rows = [_row(*pair) for pair in zip(own.rows, peers, strict=True)]

    versions = ", ".join(f"{name} {version}" for name, version in package_versions().items())
    print(
        f"Device: {own.device}. Host: {platform.system()} {platform.machine()}, {core_count()} cores."
    )
    print(f"Default settings, N = 5, float32. {versions}.\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print(f"| {' | '.join(cells)} |")
    if own.is_plain_cpu:
        print("\nJAX found no accelerator, so there is nothing to compare the CPU with.")
    return int(any(row["answers"].startswith("DIFFER") for row in rows))
