"""solve: Allocate power, frequency and twins for your own clients, from a CSV file."""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jdtfl.cli import options
from jdtfl.cli.printing import print_table, shown
from jdtfl.cost.batch import solve_many
from jdtfl.cost.sums import has_weights
from jdtfl.data.clients_file import ClientsFile, read_clients
from jdtfl.data.columns import CHANNELS
from jdtfl.engine.compilations import keeping_compilations
from jdtfl.engine.files import without_nan
from jdtfl.engine.grid import checked_seed
from jdtfl.engine.table import rows_of
from jdtfl.engine.traces import remembered
from jdtfl.game.cell import Cell
from jdtfl.game.result import PER_CLIENT_RESULTS, Allocation, Status
from jdtfl.game.schemes import check_cost_settings, scheme_of
from jdtfl.game.solve import client_causes
from jdtfl.numerics.precision import cast, precision_scope
from jdtfl.numerics.streams import trial_key, words_of
from jdtfl.radio.path_loss import mean_gain
from jdtfl.settings import InputError, Settings
from jdtfl.settings.idle import note_idle, note_idle_settings, scheme_draws
from jdtfl.settings.notes import each_note_once
from jdtfl.settings.places import shipped
from jdtfl.settings.plain import has_plugins
from jdtfl.settings.schema import DRAWING, PATH_LOSS_LAW, parse_assignments

_TOTALS = ("energy_j", "latency_s", "cost", "gap_j", "objective")
_REASONS = {
    Status.RADIO: "infeasible (radio): an upload misses the deadline",
    Status.CLIENT_CPU: "infeasible (client CPU): computing alone misses the deadline",
    Status.SERVER: "infeasible (server): the twins' work does not fit before the deadline",
    Status.INVALID: "invalid: the scheme broke a limit on power, frequency, twin ratio or band",
    Status.NOT_FOUND: (
        "no allocation found within the server's budget; --set solver=optimal may find one"
    ),
    Status.NOT_CONVERGED: "unsolved: the solver did not converge; try --set precision=float64",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "clients",
        nargs="?",
        type=Path,
        metavar="CLIENTS.csv",
        help="gain, gain_db, path_loss_db or distance_m, and samples",
    )
    options.add_set(parser)
    options.add_number(parser, "--seed", "S", "for a scheme that draws", default=0)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--example", action="store_true", help="print an example file")


def _run(function: Callable[..., Any], arrays: Any, settings: Settings) -> np.ndarray:
    """`function(arrays, settings)`, which a later command need neither trace nor compile."""
    name = None if has_plugins(settings) else function.__name__
    quantities = jax.tree.map(lambda leaf: np.asarray(leaf, settings.precision), settings)
    return np.asarray(jax.jit(remembered(function, name))(arrays, quantities))


def _causes(cells: Cell, settings: Settings) -> jax.Array:
    return jax.vmap(client_causes, (0, None))(cells, settings)


def _key_words(trials: tuple[Any, Any], _: Settings) -> jax.Array:
    return jax.random.key_data(
        jax.vmap(trial_key, (None, None, 0))(trials[0], words_of(0), trials[1])
    )


def _gains(columns: dict[str, np.ndarray], settings: Settings) -> np.ndarray:
    if "distance_m" in columns:
        distance_m = columns["distance_m"].astype(settings.precision)
        if has_plugins(settings):  # outside `jit`, a user's law may use NumPy
            return np.asarray(
                mean_gain(jax.numpy.asarray(distance_m), cast(settings, settings.precision))
            )
        return _run(mean_gain, distance_m, settings)
    if "path_loss_db" in columns:
        return 10 ** (-columns["path_loss_db"] / 10)
    return columns["gain"] if "gain" in columns else 10 ** (columns["gain_db"] / 10)


def _batches(file: ClientsFile, settings: Settings, seed: int) -> Iterator[tuple[list[int], Cell]]:
    """Cells padded to a few sizes, so that any mix of sizes compiles only a few times."""
    columns = {name: values for name, values in file.columns.items() if name not in CHANNELS}
    columns["gain"] = _gains(file.columns, settings)
    members = list(file.cells.values())
    by_size: dict[int, list[int]] = {}
    for number, clients in enumerate(members):
        padded = next(size for size in (8, 32, 128, 1024) if len(clients) <= size)
        by_size.setdefault(padded, []).append(number)
    for numbers in by_size.values():
        size = max(len(members[number]) for number in numbers)
        rows = np.array([members[n] + [-1] * (size - len(members[n])) for n in numbers])
        trials = words_of(seed), np.array(numbers, np.uint32)
        keys = _run(_key_words, trials, settings) if scheme_draws(settings) else None
        values = {name: column[rows].astype(settings.precision) for name, column in columns.items()}
        yield numbers, Cell(**values, active=rows >= 0, key=keys)


def _report(
    label: str, names: list[str], allocation: Allocation, causes: np.ndarray
) -> dict[str, Any]:
    status = Status(int(allocation.status))
    report: dict[str, Any] = {
        "cell": label,
        "feasible": status == Status.FEASIBLE,
        "status": status.name.lower(),
    }
    if status != Status.FEASIBLE:
        blocked = [name for name, cause in zip(names, causes, strict=False) if cause]
        return report | {"reason": _REASONS[status], "unserved_clients": blocked}
    totals = {name: float(getattr(allocation, name)) for name in _TOTALS}
    own = {field: getattr(allocation, field)[: len(names)].tolist() for field in PER_CLIENT_RESULTS}
    clients = rows_of({"client": names, **own})
    return report | totals | {"fell_back": bool(allocation.fell_back), "clients": clients}


def _reports(file: ClientsFile, settings: Settings, seed: int) -> list[dict[str, Any]]:
    entries, reports = list(file.cells.items()), {}
    for numbers, cells in _batches(file, settings, seed):
        allocations = solve_many(cells, settings)
        causes = np.zeros(cells.gain.shape, int)
        if not allocations.feasible.all():
            causes = _run(_causes, cells, settings)
        for at, number in enumerate(numbers):
            label, rows = entries[number]
            names = [(file.names and file.names[row]) or str(n) for n, row in enumerate(rows, 1)]
            reports[number] = _report(
                label, names, Allocation(*(a[at] for a in allocations)), causes[at]
            )
    return [reports[number] for number in range(len(entries))]


def _print(report: dict[str, Any], settings: Settings) -> None:
    head = f"cell {shown(report['cell'])}: "
    if not report["feasible"]:
        blocked = ", ".join(map(shown, report["unserved_clients"]))
        reach = f". Out of reach at any power and frequency: client {blocked}" if blocked else ""
        print(f"{head}{report['reason']}{reach}\n")
        return
    head += "energy {energy_j:.5g} J, latency {latency_s:.5g} s, cost {cost:.5g}".format(**report)
    if has_weights(settings):
        head += f", objective {report['objective']:.5g}"
    if np.isfinite(report["gap_j"]):
        head += f", within {report['gap_j']:.1e}{' J' * (not has_weights(settings))} of the optimum"
    print(head + " (from the full_speed start)" * report["fell_back"])
    hidden = () if scheme_of(settings).access == "fdma" else ("band_share",)
    print_table([{n: v for n, v in row.items() if n not in hidden} for row in report["clients"]])
    print()


def _note_idle_options(file: ClientsFile, settings: Settings, seed: int) -> None:
    given = {*DRAWING, "selected"} - set(PATH_LOSS_LAW if "distance_m" in file.columns else ())
    note_idle_settings(settings, "solve", **dict.fromkeys(given, "the file gives the clients"))
    if seed and not scheme_draws(settings):
        note_idle("--seed", "the scheme draws nothing")


@each_note_once()
def run(given: argparse.Namespace) -> int:
    if given.example:
        print((shipped("docs/examples") / "clients.csv").read_text("utf-8"), end="")
        return 0
    if given.clients is None:
        raise InputError("name a file of clients. For one to start from: jdtfl solve --example")
    settings = Settings(**parse_assignments(given.set))
    check_cost_settings(settings)
    seed = checked_seed(given.seed)
    file = read_clients(given.clients, settings)
    with precision_scope(settings.precision), keeping_compilations():
        reports = _reports(file, settings, seed)
    _note_idle_options(file, settings, seed)
    if given.json:
        print(json.dumps(without_nan({"cells": reports}), indent=1))
    else:
        for report in reports:
            _print(report, settings)
    return 0
