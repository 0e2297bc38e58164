"""The search for the best decoding order and pairing."""

import math

import jax
import numpy as np
import pytest

import jdtfl
from jdtfl import Cell, InputError, Settings, Status
from jdtfl.cost import batch
from jdtfl.engine import devices
from jdtfl.game.arrangement import Search
from jdtfl.game.optimal import exhaustive
from jdtfl.game.optimal.order_bound import lower_bound
from jdtfl.game.optimal.upload_bound import Reference
from jdtfl.game.ordering import in_decoding_order
from jdtfl.game.problem import make_problem
from jdtfl.game.schemes import scheme_of
from tests import reference
from tests.game import hard_cells, ipopt
from tests.game.arrangements import best_of_all, compare_with_enumeration, crowded_cells
from tests.game.test_given_order import in_random_orders
from tests.game.test_stragglers import served
from tests.helpers import long

OPTIMAL = Settings(solver="optimal")
BEST = OPTIMAL.replace(decoding_order="best")
FASTEST = BEST.replace(energy_weight=0, latency_weight=1)
PAIRING = {"subchannels": 2, "pairing": "best"}
# The stronger client computes for so long that it must be decoded last, without interference.
RESCUED = {"gain": [2.2e-14, 2e-14], "samples": [11_900, 500]}


@pytest.mark.parametrize(
    ("clients", "count", "values", "options", "dtype"),
    [
        (4, 24, {}, "model_bits", np.float32),
        long(5, 6, {}, "model_bits", np.float64),
        long(3, 24, {"scheme": "tdma", "latency_weight": 1}, "weights", np.float32),
        long(3, 24, PAIRING | {"timing": "common", "sic_residual": 0.01}, "model_bits", np.float64),
    ],
)
def test_against_ipopt_on_every_arrangement(clients, count, values, options, dtype):
    """`python -m benchmarks.orders accuracy pruning` has more cells, and more combinations."""
    cases = crowded_cells(0, count, clients, BEST.replace(**values), options.split())
    (worst,) = compare_with_enumeration(cases, [dtype]).values()
    accuracy = 1e-6 if dtype == np.float64 else 1e-3
    assert worst["feasible"] >= count / 3
    assert worst["improved"] + worst["rescued"] >= 2
    assert worst["error"] < accuracy
    assert worst["gap"] < accuracy
    assert worst["violation"] < accuracy / 10
    assert worst["beyond_certificate"] < accuracy / 100
    assert worst["disagreements"] == 0


@pytest.mark.parametrize(
    ("search", "count"),
    [
        (Search(True, False, 1), math.factorial(6)),
        (Search(False, True, 3), 90),  # the Stirling number S(6, 3)
        (Search(True, True, 3), 1200),  # the Lah number L(6, 3)
        (Search(True, True, 8), 1),
    ],
)
def test_the_table_has_each_arrangement_once(search, count):
    table = exhaustive._table(6, search)
    rows = np.hstack([table.rank, table.subchannel])[: -len(table.has_inversion)]
    assert len(rows) == len(np.unique(rows, axis=0)) == count


@jax.jit
@jax.vmap
def bound_of(cell, settings, given):
    cell, settings, _ = in_decoding_order(cell, settings)
    return lower_bound(make_problem(cell, settings, scheme_of(settings).uplink, True), given)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ({}, ""),
        long({"subchannels": 2, "sic_residual": 0.01, "timing": "common"}, "weights model_bits"),
        long({"scheme": "tdma"}, "weights coupling"),
    ],
)
def test_the_bound_holds_whatever_it_starts_from(values, options, x64):
    """It starts from the optimum itself, moved by up to a factor of 100."""
    rng = np.random.default_rng(0)
    cases = in_random_orders(crowded_cells(0, 48, 4, OPTIMAL.replace(**values), options.split()))
    optima = [ipopt.optimum(*case) for case in cases]
    cases, optima = zip(*((c, o) for c, o in zip(cases, optima, strict=True) if o), strict=True)

    def reference_of(case, optimum):
        m = reference.model(*case)
        order = np.lexsort((case[0]["decoding_rank"], m.subchannel))
        sinr = np.expm1(m.model_bits * np.log(2) / m.band_hz / optimum.upload_s)
        price = m.s.energy_weight * m.s.capacitance * optimum.freq_hz**3
        own = sinr, m.cycles * (1 - optimum.twin_ratio) / 1e9, price
        budget_price = 0.01 * optimum.objective / (m.s.server_freq_hz / 1e9 * optimum.latency_s)
        shared = optimum.latency_s, optimum.compute_s.max(), budget_price
        return *(values[order] for values in own), *shared

    exact = [np.array(own) for own in zip(*map(reference_of, cases, optima), strict=True)]
    objectives, ratios = np.array([optimum.objective for optimum in optima]), []
    for spread in np.geomspace(1e-3, 2, 40):
        given = Reference(*(own * 10 ** rng.uniform(-spread, spread, own.shape) for own in exact))
        ratios.append(bound_of(*hard_cells.stacked(cases), given) / objectives)
    assert np.max(ratios) < 1 + 1e-7
    assert ratios[0].max() > 0.98


@pytest.mark.long
def test_a_local_search_is_never_worse_than_a_simple_rule_and_its_gap_holds():
    settings = BEST.replace(**PAIRING)
    cases = crowded_cells(0, 24, 7, settings)
    solved = hard_cells.solve_all(cases, np.float32)
    gained = 0
    for n, (cell, own) in enumerate(cases):
        if default := ipopt.optimum(cell, own):
            assert solved.objective[n] <= default.objective * (1 + 5e-4)
            assert solved.feasible[n]
            gained += solved.objective[n] < 0.99 * default.objective
        alone = cell | {"coupling": np.zeros((7, 7))}  # No arrangement has less interference.
        relaxed = ipopt.optimum(alone, own)
        if solved.feasible[n]:
            chosen = {"decoding_rank": solved.decoding_rank[n], "subchannel": solved.subchannel[n]}
            found = ipopt.optimum(cell | chosen, own)
            assert solved.objective[n] == pytest.approx(found.objective, rel=1e-3)
            assert solved.objective[n] - solved.gap_j[n] <= relaxed.objective * (1 + 1e-5)
        elif relaxed:  # Nothing then proves that the cell cannot be served.
            assert solved.status[n] == Status.NOT_FOUND
    assert gained >= 3


@pytest.mark.long
def test_a_local_search_for_the_least_latency_ends_with_the_least_energy_at_that_latency():
    settings = FASTEST.replace(bandwidth_hz=3e5)
    rng = np.random.default_rng(0)
    cells = [
        {"gain": 10 ** rng.uniform(-12.5, -12, 7), "samples": rng.uniform(500, 5000, 7)}
        for _ in range(8)
    ]
    solved = hard_cells.solve_all([(cell, settings) for cell in cells], np.float64)
    for n, cell in enumerate(cells):
        at_that_latency = OPTIMAL.replace(
            bandwidth_hz=3e5, deadline_s=solved.latency_s[n] * 1.000001
        )
        least = ipopt.optimum(cell | {"decoding_rank": solved.decoding_rank[n]}, at_that_latency)
        assert solved.energy_j[n] == pytest.approx(least.energy_j, rel=1e-3)


@pytest.mark.long
def test_a_local_search_gives_up_only_on_a_cell_that_no_order_serves():
    strong = {"gain": np.geomspace(1e-12, 1e-10, 5), "samples": np.full(5, 500)}
    rescued = {name: np.append(RESCUED[name], strong[name]) for name in strong}
    out_of_reach = rescued | {"gain": np.append(1e-18, rescued["gain"][1:])}
    assert ipopt.optimum(rescued, OPTIMAL) is None
    # Eight cells share the program of the test above.
    solved = hard_cells.solve_all([(rescued, FASTEST), (out_of_reach, FASTEST)] * 4, np.float64)
    assert solved.status[:2].tolist() == [Status.FEASIBLE, Status.RADIO]


def test_a_search_of_few_cells_is_shared_among_the_cores(monkeypatch):
    monkeypatch.setattr(devices, "thread_count", lambda: 4)
    assert batch._block_for_batch(8000, 20, "search", 4) == 2000


def test_a_cell_beyond_the_limit_is_refused():
    with pytest.raises(InputError, match="up to 64 clients, and not of 65"):
        jdtfl.solve(Cell(np.full(65, 1e-12), 1000), BEST)


@pytest.mark.long
def test_nobody_straggles_whom_another_order_serves():
    """The third client is out of reach, and the fourth is too slow."""
    costs = served(
        [*RESCUED["gain"], 1e-18, 1e-11],
        [*RESCUED["samples"], 900, 20_000],
        solver="optimal",
        decoding_order="best",
    )
    assert ipopt.optimum(RESCUED, OPTIMAL) is None
    assert costs.arrived.tolist() == [True, True, False, False]
    assert costs.energy_j == pytest.approx(best_of_all(RESCUED, BEST), rel=1e-3)


@pytest.mark.long
def test_the_gradient_is_that_of_the_chosen_order_and_evaluate_agrees():
    cell = Cell(**RESCUED)

    def energy_j(bandwidth_hz):
        found = jdtfl.solve(cell, BEST.replace(bandwidth_hz=bandwidth_hz))
        return found.energy_j, found

    slope, found = jax.jit(jax.grad(energy_j, has_aux=True))(1e6)
    low, high = (best_of_all(RESCUED, BEST.replace(bandwidth_hz=hz)) for hz in (0.999e6, 1.001e6))
    assert slope == pytest.approx((high - low) / 2e3, rel=0.02)
    assert found.decoding_rank.tolist() == [1, 0]
    chosen = cell.replace(decoding_rank=found.decoding_rank)
    evaluated = jdtfl.evaluate(chosen, BEST, *found[:3])
    np.testing.assert_allclose(evaluated.energy_j, found.energy_j, rtol=1e-5)
