"""What the Python of each page of the manual must have computed, from the names that it leaves."""

import numpy as np
import pytest

from jdtfl import Settings
from tests import reference
from tests.game import ipopt
from tests.game.arrangements import best_of_all
from tests.game.test_over_the_air import least_mse
from tests.game.test_reception import enumerated


def _columns(cell):
    return {"gain": np.asarray(cell.gain, float), "samples": np.asarray(cell.samples, float)}


def readme(jax, jdtfl, settings, allocation, **_):
    best = ipopt.optimum(_columns(jdtfl.draw(jax.random.key(0), settings)), settings)
    assert float(allocation.energy_j) == pytest.approx(best.energy_j, rel=1e-3)


def channels(jdtfl, loss_db, results, **_):
    cells = (results.trial(0, n)[0] for n in range(200))
    gains = zip(10 ** (-loss_db / 10), cells, strict=True)
    served = [
        reference.algorithm_2(_columns(cell) | {"gain": gain}, jdtfl.Settings()) is not None
        for gain, cell in gains
    ]
    assert results["outage"][0] == pytest.approx(1 - np.mean(served))


def figures(results, figure, **_):
    outage = results["outage"][results["scheme"] == "proposed"]
    assert (np.diff(outage) < 0).all()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), 100 * outage)


def optimal(cell, settings, best, by_setting, **_):
    sooner, now, later = (
        ipopt.optimum(_columns(cell), settings.replace(deadline_s=s)).energy_j
        for s in (9.99, 10, 10.01)
    )
    assert float(best.objective) == pytest.approx(now, rel=1e-3)
    assert float(by_setting.deadline_s) == pytest.approx((later - sooner) / 0.02, rel=0.03)


def orders(cell, optimal, best, paired, **_):
    least_j = best_of_all(_columns(cell), optimal.replace(decoding_order="best"))
    assert float(best.energy_j) == pytest.approx(least_j, rel=1e-3)
    assert best.decoding_rank.tolist() == [2, 0, 1]
    assert (paired.decoding_rank.tolist(), paired.subchannel.tolist()) == ([0, 1, 2], [0, 1, 1])


def plugins(jdtfl, results, in_numpy, **_):
    assert results["cost_common_mean"][0] < results["cost_common_mean"][1]
    solved = jdtfl.solve(jdtfl.Cell([1e-12, 3e-11], 900), jdtfl.Settings(scheme=in_numpy))
    np.testing.assert_allclose(solved.power_w, [0.1, 0.01], rtol=1e-5)


def problems(cell, optimal, both, fastest, shared, **_):
    for found, changes in ((both, {"latency_weight": 1}), (shared, {"scheme": "fdma"})):
        best = ipopt.optimum(_columns(cell), optimal.replace(**changes))
        assert float(found.objective) == pytest.approx(best.objective, rel=1e-3)
    assert fastest.latency_s < both.latency_s


def python(cell, settings, allocation, result, **_):
    expected = reference.algorithm_2(_columns(cell), settings)
    np.testing.assert_allclose(allocation.power_w, expected.power_w, rtol=1e-4)
    # One bit for each hertz in one second needs an SINR of 1, which the least power exceeds.
    assert float(result.q_trace[-1]) == pytest.approx(np.log2(1 + 200 * 0.01) / 0.01, rel=1e-4)


def reproduction(result, **_):
    assert {claim["verdict"] for claim in result.claims} <= {"holds", "fails", "inconclusive"}
    assert "holds" in [claim["verdict"] for claim in result.claims]
    assert result.page.exists()


def sweeps(results, cell, allocation, **_):
    expected = reference.algorithm_2(_columns(cell), results.settings(1))
    assert float(allocation.energy_j) == pytest.approx(expected.energy_j if expected else 0, 1e-4)


def studies(results, backed_off, least_rate, run, **_):
    own = {"scheme": backed_off, "metrics": {"least_rate": least_rate}}
    settings, sinrs = results.settings(0, **own), []
    for index in range(2000):
        cell, allocation = results.trial(0, index, **own)
        if allocation.feasible:
            received_w = 0.2 * settings.power_max_w * np.sort(np.asarray(cell.gain, float))
            noise_w = 10 ** (settings.noise_dbm_per_hz / 10 - 3) * settings.bandwidth_hz
            sinrs.append(received_w / (received_w.cumsum() - received_w + noise_w))
    least_mbps = np.log2(1 + np.min(sinrs, axis=1))
    assert results["least_rate_mean"][0] == pytest.approx(least_mbps.mean(), rel=1e-4)
    assert results.quantile("sinr", 0.05)[0] == pytest.approx(np.quantile(sinrs, 0.05), rel=0.01)
    assert run["f1"][-1] == pytest.approx(run["accuracy"][-1], abs=0.05)
    assert 0 <= run.summary["backdoor"] < 0.5


def training(run, records, **_):
    assert min(run.summary["accuracy"], *records.accuracy[:, -1]) > 0.8
    assert run.summary["detection_rate"] > 0


def uplink(cell, lossy, summed, **_):
    columns, settings = _columns(cell), Settings(delivery="packet_errors", waterfall_threshold=0.1)
    power_w = reference.algorithm_2(columns, settings).power_w
    np.testing.assert_allclose(
        lossy.packet_error_rate, enumerated(columns, power_w, settings), 1e-3
    )
    least = least_mse(columns["gain"][None], columns["samples"] / 3000, 0.1, 10**-14.4)
    assert float(summed.mse) == pytest.approx(least[0], rel=1e-3)


def scheduling(run, **_):
    assert 50 <= run.summary["latency_s"] <= 60.01
    assert run.summary["accuracy"] > 0.8
