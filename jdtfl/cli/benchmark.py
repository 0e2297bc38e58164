"""benchmark: Time this device, check its answers against the CPU's, and print a table."""

import argparse
import platform

from jdtfl.benchmark import PARTS, Measured, disagreements, measure, measure_on_cpu
from jdtfl.engine.devices import describe_devices
from jdtfl.engine.folder import package_versions
from jdtfl.engine.watch import say
from jdtfl.numerics.paths import path_here
from jdtfl.numerics.platforms import accelerated, on_cpu
from jdtfl.settings import unknown_name
from jdtfl.threads import cores


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", action="append", metavar="PARTS", help=f"some of {','.join(PARTS)}"
    )


def _row(found: Measured, on_a_cpu: Measured | None) -> dict[str, str]:
    row = {
        "work": found.work,
        "first call": f"{found.compile_s:.1f} s",
        "rate": f"{float(f'{found.per_s:.3g}'):,.10g} {found.unit}/s",
    }
    if on_a_cpu:
        differing = disagreements(found, on_a_cpu)
        row["against the CPU"] = f"{found.per_s / on_a_cpu.per_s:,.2f}×"
        row["answers"] = f"DIFFER: {', '.join(differing)}" if differing else "agree"
    return row


def run(given: argparse.Namespace) -> int:
    named = ",".join(given.only or PARTS).lower().split(",")
    parts = list(dict.fromkeys(name.strip() for name in named))
    for part in parts:
        if part not in PARTS:
            raise unknown_name("part", part, PARTS)
    device = f"{describe_devices()}, on the {path_here()} path"
    say(f"Compiling and timing on {device}. Keep the machine otherwise idle.")
    measured = []
    for found in measure(parts):
        say(f"  {found.work}")
        measured.append(found)
    is_compared = accelerated() or not on_cpu()
    if is_compared:
        say("The same on the CPU...")
    peers = measure_on_cpu(parts) if is_compared else [None] * len(measured)
    rows = [_row(*pair) for pair in zip(measured, peers, strict=True)]

    versions = ", ".join(f"{name} {version}" for name, version in package_versions().items())
    print(f"Device: {device}. Host: {platform.system()} {platform.machine()}, {cores()} cores.")
    print(f"Default settings, N = 5, float32. {versions}.\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print(f"| {' | '.join(cells)} |")
    if not is_compared:
        print("\nJAX found no accelerator, so there is nothing to compare the CPU with.")
    return int(any(row.get("answers", "agree") != "agree" for row in rows))
