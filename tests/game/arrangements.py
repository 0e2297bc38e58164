"""The best decoding order and pairing, by IPOPT on every one of them."""

import itertools

import numpy as np

import jdtfl
from tests import reference
from tests.game import hard_cells, ipopt


def every_arrangement(cell, settings):
    """The cell under each choice that the settings leave open, without repeats."""
    clients = len(cell["gain"])
    pairings = [reference.model(cell, settings).subchannel]
    if settings.pairing == "best":
        # Sub-channels are alike, so each is first used after the one before it. Some may be empty.
        every = itertools.product(range(settings.subchannels), repeat=clients)
        pairings = [
            p for p in every if all(n <= max(p[:at], default=-1) + 1 for at, n in enumerate(p))
        ]
    for subchannel in map(np.array, pairings):
        paired = cell | ({"subchannel": subchannel} if settings.subchannels > 1 else {})
        if settings.decoding_order != "best":
            yield paired
            continue
        groups = [np.flatnonzero(subchannel == group) for group in np.unique(subchannel)]
        for orders in itertools.product(*map(itertools.permutations, groups)):
            yield paired | {"decoding_rank": np.argsort(np.concatenate(orders))}


def best_of_all(cell, settings):
    """The lowest objective, or None if no arrangement serves the cell."""
    optima = (ipopt.optimum(each, settings) for each in every_arrangement(cell, settings))
    return min((optimum.objective for optimum in optima if optimum), default=None)


def crowded_cells(seed, count, clients, base, options=()):
    """Hard cells. In two of three the gains lie within 10 dB, so that the order matters."""
    rng, cases = np.random.default_rng(seed), []
    for n, (cell, settings) in enumerate(
        hard_cells.hard_cells(seed, count, clients, base, options)
    ):
        if n % 3:
            cell = cell | {"gain": 10 ** (rng.uniform(-13, -10) + rng.uniform(0, 1, clients))}
            settings = settings.replace(bandwidth_hz=10 ** rng.uniform(5, 6))
        if n % 3 == 2:  # The deadline is about the shortest that the default order can meet.
            shortest_s = reference.shortest_deadline_s(cell, settings)
            settings = settings.replace(deadline_s=min(shortest_s, 1e3) * rng.uniform(0.85, 1.15))
        cases.append((cell, settings))
    return cases


def _near_the_border(cell, settings):
    later, sooner = (
        best_of_all(cell, settings.replace(deadline_s=settings.deadline_s * k))
        for k in (1.001, 0.999)
    )
    return later is not None and sooner is None


def compare_with_enumeration(cases, dtypes=(np.float64, np.float32)):
    """For each precision, the worst that the search does on `cases`, and what it gains."""
    optima = [best_of_all(*case) for case in cases]
    defaults = [ipopt.optimum(*case) for case in cases]
    pairs = list(zip(optima, defaults, strict=True))
    gains = {
        "feasible": sum(best is not None for best in optima),
        "improved": sum(bool(own and best < 0.999 * own.objective) for best, own in pairs),
        "rescued": sum(bool(best and not own) for best, own in pairs),
    }
    found = {}
    for dtype in dtypes:
        solved = hard_cells.solve_all(cases, dtype)
        worst = dict.fromkeys(
            ("error", "violation", "beyond_certificate", "gap", "disagreements"), 0
        )
        for n, ((cell, settings), best) in enumerate(zip(cases, optima, strict=True)):
            if solved.feasible[n] != bool(best) or solved.status[n] == jdtfl.Status.NOT_CONVERGED:
                worst["disagreements"] += not _near_the_border(cell, settings)
            if not (solved.feasible[n] and best):
                continue
            chosen = {"decoding_rank": solved.decoding_rank[n], "subchannel": solved.subchannel[n]}
            model = reference.model(cell | chosen, settings)
            ours = reference.outcome(model, *(field[n] for field in solved[:3]))
            objective, gap = float(solved.objective[n]), float(solved.gap_j[n])
            errors = {
                "error": max(abs(own / best - 1) for own in (objective, ours.objective)),
                "violation": ours.violation,
                "beyond_certificate": (objective - gap) / best - 1,
                "gap": gap / objective,
            }
            worst |= {name: max(worst[name], error) for name, error in errors.items()}
        found[dtype.__name__] = worst | gains
    return found
