"""benchmark: Time this device, check its answers against the CPU's, and print a table."""

import argparse
import platform

from jdtfl.benchmark.processes import ON_CPU, PARTS, measure
from jdtfl.benchmark.timing import Measurement, disagreements
from jdtfl.engine.folder import package_versions
from jdtfl.numerics.platforms import forced_path
from jdtfl.settings import unknown_name
from jdtfl.system.threads import core_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "--only", action="append", metavar="PARTS", help=f"some of {','.join(PARTS)}"
    )


def _row(measured: Measurement, on_a_cpu: Measurement | None) -> dict[str, str]:
    speed = f"{measured.seconds:.1f} s"
    if measured.unit:
        speed = f"{float(f'{1 / measured.seconds:.3g}'):,.10g} {measured.unit}/s"
    row = {
        "work": measured.work,
        "first call": "" if measured.first_s is None else f"{measured.first_s:.1f} s",
        "rate or time": speed,
    }
    failures = [measured.failure]
    if on_a_cpu:
        row["of the bandwidth"] = (
            f"{measured.bandwidth_share:.0%}" if measured.bandwidth_share else ""
        )
        row["speed against the CPU"] = f"{on_a_cpu.seconds / measured.seconds:,.2f}×"
        failures += [on_a_cpu.failure, *disagreements(measured.answers, on_a_cpu.answers)]
    if any(failures):
        return row | {"answers": f"DIFFER: {', '.join(filter(None, failures))}"}
    return row | {"answers": "agree" if on_a_cpu or measured.work.startswith("resuming") else ""}


def run(arguments: argparse.Namespace) -> int:
    """Print the benchmark's table, and return 1 if any answers differ."""
    named = ",".join(arguments.only or PARTS).lower().split(",")
    parts = list(dict.fromkeys(name.strip() for name in named))
    for part in parts:
        if part not in PARTS:
            raise unknown_name("part", part, PARTS)
    forced_path()  # This refuses an unknown JDTFL_TUNE_FOR before any work.
    own = measure(parts, {})
    peers = [None] * len(own.rows) if own.is_plain_cpu else measure(parts, ON_CPU).rows
    rows = [_row(*pair) for pair in zip(own.rows, peers, strict=True)]

    versions = ", ".join(f"{name} {version}" for name, version in package_versions().items())
    host = f"{platform.system()} {platform.machine()}, {core_count()} cores"
    print(f"Device: {own.device}. Host: {host}.")
    print(f"Default settings, N = 5, float32. {versions}.\n")
    for fields in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print(f"| {' | '.join(fields)} |")
    if own.is_plain_cpu:
        print("\nJAX found no accelerator, so there is nothing to compare the CPU with.")
    return int(any(row["answers"].startswith("DIFFER") for row in rows))
