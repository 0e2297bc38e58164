"""Input that cannot affect the results gets a note, and input that can gets none."""

import re

import jax
import numpy as np
import optax
import pytest

import jdtfl
from jdtfl import InputError, Settings
from jdtfl.grids.sources import load_grids, presets
from jdtfl.grids.unused_entries import note_unused_entries
from jdtfl.settings import SPECS, unused_settings
from jdtfl.settings.values import _SWITCHES
from jdtfl.training.checks import check_rates
from tests.helpers import TOY, grid_of, long, sweep, toy_data

STRUCTURES = [
    {},
    long({"scheme": "ideal", "defence": "oracle", "selection": "uniform", "attack": "sign_flip"}),
    long({"scheme": "no_twin", "defence": "none", "fading": "none", "path_loss": "macro_cell"}),
]
QUANTITIES = [name for name, spec in SPECS.items() if spec.kind == "quantity" and not spec.optional]


def notes_on(caplog, task="cost", **tables):
    caplog.clear()
    grid = grid_of({"task": task, **tables})
    note_unused_entries(grid, grid.points())
    return caplog.text


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda s: s.get("scheme", "defaults"))
@pytest.mark.parametrize(
    "values",
    [
        {"poisoners": 0.4},
        {"twin_max_ratio": 0, "weight_accuracy": 0, "poisoners": 0.01},
        {"samples_min": 90, "poisoners": 0.4, "attack_start_round": 50},
    ],
    ids=str,
)
def test_a_setting_that_is_called_idle_changes_no_run(every_path, structure, values):
    settings, data = Settings(**TOY | structure | values), jdtfl.load_data("custom", toy_data())

    def outcome(settings):
        records = jdtfl.simulate(jax.random.key(0), settings, data)[1]
        return np.r_[records.loss, records.energy_j, records.latency_s, records.selected.ravel()]

    expected, tried = outcome(settings), 0
    # Switches would compile anew, and the last could fall below its minimum.
    for name in set(QUANTITIES) - _SWITCHES - {"samples_max"}:
        value = getattr(settings, name)
        other = max(value - 5, 2) if SPECS[name].whole else value * 0.5 or 0.3
        changed = settings.replace(**{name: other})
        if unused_settings.why_unused(name, settings, "train") and unused_settings.why_unused(
            name, changed, "train"
        ):
            np.testing.assert_array_equal(outcome(changed), expected, err_msg=name)
            tried += 1
    assert tried >= 6


@pytest.mark.parametrize(
    ("task", "axis", "values", "idle_under", "live_under"),
    [
        ("cost", "rician_k", [1, 5], {}, {"fading": "rician"}),
        ("cost", "nakagami_m", [1, 5], {}, {"fading": "nakagami"}),
        ("cost", "carrier_hz", [1e9, 2e9], {"path_loss": "distance"}, {}),
        ("cost", "path_loss_exponent", [3, 4], {"path_loss": "macro_cell"}, {}),
        ("cost", "start", ["full_power", "full_speed"], {"solver": "optimal"}, {}),
        ("train", "decoding_order", ["gain", "tolerance"], {"scheme": "oma"}, {"scheme": "tdma"}),
        ("cost", "pairing", ["rank", "best"], {}, {"subchannels": 2}),
        ("train", "solver", ["optimal", "closed_form"], {"scheme": "random"}, {}),
        ("train", "subchannels", [1, 2], {"scheme": "fdma"}, {}),
        ("train", "latency_weight", [1, 2], {"scheme": "random"}, {"scheme": "tdma"}),
        ("train", "model_bits_spread", [0, 0.5], {"scheme": "ideal"}, {}),
        ("train", "sic_residual", [0, 0.1], {"scheme": "oma"}, {}),
        ("train", "bandwidth_hz", [1e6, 2e6], {"scheme": "ideal"}, {}),
        ("train", "twin_noise", [0, 0.3], {"scheme": "no_twin"}, {}),
        ("train", "twin_noise_draw", ["once", "each_round"], {"twin_noise": 0}, {}),
        ("train", "dirichlet_alpha", [0.1, 1], {}, {"partition": "dirichlet"}),
        ("train", "labels_per_client", [1, 2], {}, {"partition": "non_iid"}),
        ("train", "oma_channels", [2, 3], {}, {"scheme": "oma"}),
        ("train", "oma_channels", [5, 8], {"scheme": "oma"}, {"scheme": "oma", "selected": 8}),
        ("train", "attack", ["alie", "ipm"], {}, {"poisoners": 0.3}),
        ("train", "attack_scale", [1, 2], {"poisoners": 0.3}, {"poisoners": 0.3, "attack": "ipm"}),
        ("train", "poisoners", [0, 0.02], {}, {"clients": 50}),
        ("train", "roni_threshold", [0.1, 1], {"defence": "median"}, {}),
        ("train", "assumed_poisoners", [0.1, 0.3], {}, {"defence": "multi_krum"}),
        ("train", "weight_staleness", [0, 1], {"selection": "uniform"}, {}),
        ("train", "model_bits", [1e5, 1e6], {"accounting": "actual"}, {}),
        ("train", "kept_share", [0.1, 1], {"compressor": "quantise"}, {"compressor": "top_k"}),
        ("train", "error_feedback", [False, True], {}, {"compressor": "top_k"}),
        ("train", "battery_spread", [0, 0.5], {}, {"battery_j": 9}),
        ("train", "server_momentum", [0, 0.5], {}, {"server_optimiser": "fedadam"}),
        ("train", "samples_max", [900, 999], {"partition": range(20)}, {}),
        ("train", "forgiveness", [0, 0.1], {"defence": "median"}, {}),
    ],
)
def test_an_axis_gets_a_note_only_where_it_is_idle(
    caplog, task, axis, values, idle_under, live_under
):
    axes = {axis: values}
    assert f"the axis {axis} cannot affect" in notes_on(caplog, task, axes=axes, set=idle_under)
    assert f"axis {axis}" not in notes_on(caplog, task, axes=axes, set=live_under)
    variants = {"idle": idle_under, "live": live_under}
    assert f"axis {axis}" not in notes_on(caplog, task, axes=axes, variants=variants)


def test_fixed_values_variants_and_baselines(caplog):
    assert "rounds cannot affect" in notes_on(caplog, set={"rounds": 3})
    assert "rician_k of the variant a" in notes_on(caplog, variants={"a": {"rician_k": 9}})
    assert "rician_k of the baseline" in notes_on(caplog, baseline={"rician_k": 9})
    assert not notes_on(caplog, axes={"rician_k": [1, 9]}, baseline={"fading": "rician"})
    assert "changes only the comparison with proposed" in notes_on(
        caplog, set={"scheme": "no_twin"}, axes={"twin_max_ratio": [0.1, 0.2]}
    )


def test_no_preset_has_an_idle_entry(caplog):
    for path in presets().values():
        for grid in load_grids(path, {}, {})[1]:
            note_unused_entries(grid, grid.points())
    assert not caplog.text


def test_a_users_part_may_give_any_setting_a_meaning(caplog):
    def blocked(key, links, settings):
        return links.scatter_power / settings.rician_k

    results = sweep(
        trials=100,
        axes={"nakagami_m": [1, 2]},
        variants={name: {"fading": blocked, "rician_k": k} for name, k in (("a", 1), ("b", 50))},
    )
    assert re.findall(r"(\w+) cannot affect", caplog.text) == ["nakagami_m"]
    assert results["outage"][0] == results["outage"][2] < results["outage"][1]


def test_a_scheme_that_returns_too_much_and_data_on_a_cost_grid_are_refused():
    def talkative(key, cell, settings):
        return cell.power_max_w, None, cell.twin_max_ratio, cell.gain

    with pytest.raises(InputError, match=r"returns 4 values.* access='fdma'"):
        sweep(trials=100, set={"scheme": talkative})
    with pytest.raises(InputError, match="a cost grid draws its clients"):
        sweep(trials=100, data=toy_data())


@pytest.mark.parametrize(
    "tables",
    [
        {"axes": {"learning_rate": [0.01, 0.1]}},
        {"variants": {"usual": {}, "bold": {"learning_rate": 0.1}}},
    ],
)
def test_rates_beside_a_ready_made_optimiser_are_refused(tables, caplog):
    with pytest.raises(InputError, match="Pass a function of the rate"):
        sweep(task="train", set={"optimiser": optax.adam(1e-3)}, **tables)
    allowed = {"set": {"optimiser": optax.adam}, **tables}
    check_rates(point.settings for point in grid_of({"task": "train", **allowed}).points())
    assert not notes_on(caplog, "train", **allowed)


def test_training_notes_its_idle_settings_and_options(caplog, toy_shapes):
    settings = Settings(**TOY, dirichlet_alpha=0.1)
    jdtfl.train(settings, toy_data(), progress=False, figures=False)
    assert re.findall(r"(\w+) cannot affect", caplog.text) == ["dirichlet_alpha"]
    fixed = {name: value for name, value in TOY.items() if name != "dataset"}
    axes = {"dataset": ["mnist", "fashion_mnist"]}
    sweep(task="train", trials=1, chunk=10, data=toy_data(), set=fixed, axes=axes)
    assert "ignoring chunk" in caplog.text
    assert "the data is the same under several" in caplog.text
