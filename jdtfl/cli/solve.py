"""solve: Allocate power, frequency and twins for your own clients, from a file."""

import argparse
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jdtfl.cli import options
from jdtfl.cli.printing import print_table
from jdtfl.cost.batch import solve_many
from jdtfl.cost.measures import has_weights
from jdtfl.data.channels.channels import Channels, cell_batch, needs_draws
from jdtfl.data.channels.checks import check_as_cells
from jdtfl.data.channels.links import AS_RECORDED
from jdtfl.data.channels.load import channels_from
from jdtfl.engine.cache import persistent_cache, with_cached_trace
from jdtfl.engine.files import without_nan
from jdtfl.engine.formatting import format_value
from jdtfl.engine.table import rows_of
from jdtfl.game.cell import Cell
from jdtfl.game.optimal.candidates import MAX_EXHAUSTIVE
from jdtfl.game.result import (
    ARRANGEMENT_RESULTS,
    PER_CLIENT_RESULTS,
    Allocation,
    Status,
    zero_fields,
)
from jdtfl.game.schemes import check_solver_supports, scheme_of, searches
from jdtfl.game.solve import client_causes
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.streams import trial_key, words_of
from jdtfl.settings import InputError, Settings
from jdtfl.settings.groups import CELL_PARTS
from jdtfl.settings.parts import Plugin
from jdtfl.settings.spec import checked_seed
from jdtfl.settings.text import parse_assignments
from jdtfl.settings.tracked_settings import has_plugins
from jdtfl.settings.unused_settings import note_unused, note_unused_settings, scheme_is_random
from jdtfl.system.installation import shipped_folder
from jdtfl.system.messages import each_note_once

_TOTALS = ("energy_j", "latency_s", "cost", "gap_j", "objective", "mse")
_PADDED_SIZES = (8, 32, 128)
_NOT_FOUND_BY_SEARCH = (
    f"no order or pairing found that serves all: above {MAX_EXHAUSTIVE} clients the search is local"
)
_REASONS = {
    Status.RADIO: "infeasible (radio): an upload or the downlink misses the deadline",
    Status.CLIENT_CPU: "infeasible (client CPU): computing alone misses the deadline",
    Status.SERVER: "infeasible (server): the twins' work does not fit before the deadline",
    Status.INVALID: (
        "invalid: the scheme broke a limit on power, frequency, twin ratio or band, or your "
        "decoding_order gave NaN, or your pairing a sub-channel out of range"
    ),
    Status.NOT_FOUND: (
        "no allocation found within the server's budget; --set solver=optimal may find one"
    ),
    Status.NOT_CONVERGED: "unsolved: the solver did not converge; try --set precision=float64",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "clients",
        nargs="?",
        metavar="FILE",
        help="a row for each client, with its gain, path loss, received power or distance",
    )
    options.add_set(parser)
    options.add_number(
        parser,
        "--seed",
        "S",
        "the seed for a random scheme, and for samples that the file lacks",
        default=0,
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--example", action="store_true", help="print an example file")
    options.add_channels(parser)


def _run_cached(function: Callable[..., Any], arrays: Any, settings: Settings) -> np.ndarray:
    """Return `function(arrays, settings)`, cached so that a later command need not compile it."""
    name = None if has_plugins(settings) else function.__name__
    quantities = jax.tree.map(lambda leaf: np.asarray(leaf, settings.precision), settings)
    return np.asarray(jax.jit(with_cached_trace(function, name))(arrays, quantities))


def _causes(cells: Cell, settings: Settings) -> jax.Array:
    return jax.vmap(client_causes, (0, None))(cells, settings)


def _key_words(trials: tuple[Any, Any], _: Settings) -> jax.Array:
    return jax.random.key_data(
        jax.vmap(trial_key, (None, None, 0))(trials[0], words_of(0), trials[1])
    )


def _needs_keys(settings: Settings) -> bool:
    """Return whether the scheme, the delivery or a user's part may draw random numbers."""
    has_own_part = any(isinstance(getattr(settings, name), Plugin) for name in CELL_PARTS)
    return scheme_is_random(settings) or has_own_part or settings.delivery != "perfect"


def _batches(
    channels: Channels, order: np.ndarray, settings: Settings, seed: int
) -> Iterator[tuple[np.ndarray, Cell]]:
    """Yield cells padded to a few sizes, so that any mix of sizes compiles only a few times."""
    # Padding must not take a small cell beyond the exhaustive search.
    sizes = (MAX_EXHAUSTIVE, *_PADDED_SIZES) if searches(settings) else _PADDED_SIZES
    groups = np.searchsorted(sizes, np.diff(channels.starts))
    places = order.argsort().astype(np.uint32)
    for numbers in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        trials = words_of(seed), places[numbers]
        keys = _run_cached(_key_words, trials, settings) if _needs_keys(settings) else None
        # A user's delivery gets the links' distances and phases, which only a drawn cell has.
        is_drawn = isinstance(settings.delivery, Plugin)
        yield numbers, cell_batch(channels, numbers, settings, seed, is_drawn).replace(key=keys)


def _report(
    label: str, names: list[str], allocation: Allocation, causes: np.ndarray, settings: Settings
) -> dict[str, Any]:
    status = Status(int(allocation.status))
    report: dict[str, Any] = {
        "cell": label,
        "feasible": status == Status.FEASIBLE,
        "status": status.name.lower(),
    }
    if status != Status.FEASIBLE:
        blocked = [name for name, cause in zip(names, causes, strict=False) if cause]
        is_search = status == Status.NOT_FOUND and searches(settings)
        reason = _NOT_FOUND_BY_SEARCH if is_search else _REASONS[status]
        return report | {"reason": reason, "unserved_clients": blocked}
    totals = {name: float(getattr(allocation, name)) for name in _TOTALS}
    fields = (*PER_CLIENT_RESULTS, *ARRANGEMENT_RESULTS)
    own = {field: getattr(allocation, field)[: len(names)].tolist() for field in fields}
    clients = rows_of({"client": names, **own})
    return report | totals | {"fell_back": bool(allocation.fell_back), "clients": clients}


def _client_names(channels: Channels, number: int) -> list[str]:
    links = range(*channels.starts[number : number + 2])
    given = channels.client_names[links.start : links.stop] if channels.client_names else ()
    return [name or str(n + 1) for n, name in itertools.zip_longest(range(len(links)), given)]


def _reports(channels: Channels, settings: Settings, seed: int) -> list[dict[str, Any]]:
    """Solve the cells, and return a report for each, in the order of the file."""
    firsts = channels.starts[:-1]
    order, reports = (firsts if channels.rows is None else channels.rows[firsts]).argsort(), {}
    for numbers, cells in _batches(channels, order, settings, seed):
        allocations = solve_many(cells, settings)
        causes = np.zeros(cells.gain.shape, int)
        if not allocations.feasible.all():
            causes = _run_cached(_causes, cells, settings)
        for at, number in enumerate(numbers):
            label = channels.cell_names[number] if channels.cell_names else str(number + 1)
            allocation = Allocation(*(a[at] for a in allocations))
            reports[number] = _report(
                label, _client_names(channels, number), allocation, causes[at], settings
            )
    return [reports[number] for number in order]


def _print(report: dict[str, Any], settings: Settings) -> None:
    head = f"cell {format_value(report['cell'])}: "
    if not report["feasible"]:
        blocked = ", ".join(map(format_value, report["unserved_clients"]))
        reach = f". Out of reach at any power and frequency: client {blocked}" if blocked else ""
        print(f"{head}{report['reason']}{reach}\n")
        return
    head += "energy {energy_j:.5g} J, latency {latency_s:.5g} s, cost {cost:.5g}".format(**report)
    if has_weights(settings):
        head += f", objective {report['objective']:.5g}"
    if np.isfinite(report["gap_j"]):
        unit = "" if has_weights(settings) else " J"
        head += f", within {report['gap_j']:.1e}{unit} of the optimum"
    if "mse" not in zero_fields(settings):
        head += f", mse {report['mse']:.5g}"
    if report["fell_back"]:
        head += " (from the full_speed start)"
    print(head)
    hidden = [*zero_fields(settings)]
    hidden += [] if scheme_of(settings).uplink.allocates_bandwidth else ["band_share"]
    hidden += ["decoding_rank"] if settings.decoding_order == "gain" else []
    print_table([{n: v for n, v in row.items() if n not in hidden} for row in report["clients"]])
    print()


def _checked_channels(arguments: argparse.Namespace, settings: Settings) -> Channels:
    if arguments.clients is not None and arguments.channels is not None:
        raise InputError("name one file of clients, with --channels or without")
    arguments.channels = arguments.channels or arguments.clients
    keywords = options.channel_keywords(arguments)
    if not (channels := channels_from(keywords["channels"], keywords["columns"])):
        raise InputError("name a file of clients. For one to start from: jdtfl solve --example")
    check_as_cells(channels, settings)
    return channels


def _note_unused_options(channels: Channels, settings: Settings, seed: int) -> None:
    replaced = channels.replaced | {"selected": "the channels give the clients"}
    note_unused_settings(settings, "solve", replaced)
    if seed and not (_needs_keys(settings) or needs_draws(channels, settings)):
        note_unused("--seed", "the scheme draws nothing")


@each_note_once()
def run(arguments: argparse.Namespace) -> int:
    """Print each cell's allocation, and return the exit code."""
    if arguments.example:
        print((shipped_folder("docs/examples") / "clients.csv").read_text("utf-8"), end="")
        return 0
    settings = Settings(**AS_RECORDED | parse_assignments(arguments.set))
    if settings.metrics:
        raise InputError("metrics are for sweep and train. solve prints every field of its result")
    check_solver_supports(settings, clients=1)  # Reading a large file takes long.
    seed = checked_seed(arguments.seed)
    channels = _checked_channels(arguments, settings)
    check_solver_supports(settings, clients=int(np.diff(channels.starts).max()))
    with precision_scope(settings.precision), persistent_cache():
        reports = _reports(channels, settings, seed)
    _note_unused_options(channels, settings, seed)
    if arguments.json:
        print(json.dumps(without_nan({"cells": reports}), indent=1))
    else:
        for report in reports:
            _print(report, settings)
    return 0
