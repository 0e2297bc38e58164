"""Trace the numerical rooms with their annotations checked: python -m tests.shapes

This needs a process of its own, because the checks go in as jdtfl is imported. Nothing is compiled.
"""

import collections.abc
import contextlib
import dataclasses
import functools
import inspect
import sys
import typing

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest
import typeguard

ROOMS = tuple(f"jdtfl.{room}." for room in ("numerics", "radio", "game", "learning"))
with_shapes, checked = set(), set()
hints_of = functools.cache(functools.partial(typing.get_type_hints, include_extras=True))


def name_of(thing):
    return f"{thing.__module__}.{thing.__qualname__}"


def has_shape(hint):
    if isinstance(hint, list):
        return any(map(has_shape, hint))
    return hasattr(hint, "dim_str") or any(map(has_shape, typing.get_args(hint)))


def check_fields(value, kind, *_):
    checked.add(name_of(kind))
    if not isinstance(value, kind):
        raise typeguard.TypeCheckError(f"is not a {kind.__name__}")
    for name, hint in hints_of(kind).items():
        if hint is not dataclasses.KW_ONLY:
            field = getattr(value, name)
            field = jnp.asarray(field) if isinstance(field, np.ndarray) else field
            check(f"{kind.__name__}.{name}", field, hint)


def is_record(kind):
    return inspect.isclass(kind) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))


def check(name, value, hint):
    if typing.get_origin(hint) is collections.abc.Callable:  # slow to check, and without a shape
        return
    every_item = typeguard.CollectionCheckStrategy.ALL_ITEMS
    try:
        is_apart = "any number of rows" in repr(hint)
        with jaxtyping.jaxtyped("context") if is_apart else contextlib.nullcontext():
            typeguard.check_type(value, hint, collection_check_strategy=every_item)
    except typeguard.TypeCheckError as error:
        raise typeguard.TypeCheckError(f"{name}: {error}") from None


def typechecker(function):
    """A record is checked where it is passed, since JAX also builds some from placeholders."""
    signature = inspect.signature(function)
    hints = {n: p.annotation for n, p in signature.parameters.items() if p.kind != p.VAR_POSITIONAL}
    hints = {n: h for n, h in hints.items() if has_shape(h) or is_ours(h) or typing.get_args(h)}
    if function.__name__ in ("__init__", "__post_init__", "_unflatten"):
        return function
    is_interface = function.__qualname__.startswith("UplinkBlock.")  # only its implementations run
    if has_shape([*hints.values(), signature.return_annotation]) and not is_interface:
        with_shapes.add(name_of(function))

    def checking(*arguments, **named):
        checked.add(name_of(function))
        for name, value in signature.bind(*arguments, **named).arguments.items():
            check(name, value, hints.get(name, type(value) if name == "self" else typing.Any))
        result = function(*arguments, **named)
        if signature.return_annotation not in (signature.empty, typing.Self):
            check("the result", result, signature.return_annotation)
        return result

    return checking


def is_ours(kind):
    return is_record(kind) and kind.__module__.startswith(ROOMS)


def trace_the_game(jdtfl):
    from jdtfl.game.convergence import convergence
    from jdtfl.game.solve import client_causes
    from jdtfl.numerics import sobol
    from jdtfl.numerics.matrices import cholesky_solver
    from jdtfl.numerics.streams import trial_key, words_of
    from jdtfl.settings.groups import CLIENT_SETTINGS

    def play(settings, trial):
        cell = jdtfl.draw(trial_key(words_of(0), words_of(0), trial), settings)
        cell = cell.replace(
            active=True, silent=False, **{n: getattr(settings, n) for n in CLIENT_SETTINGS}
        )
        return jax.jit(jdtfl.solve)(cell, settings), jax.jit(client_causes)(cell, settings)

    def coupled(key, links, settings):
        return links.scatter_power, jnp.diag(links.scatter_power)

    def full_power(key, cell, settings):
        return cell.power_max_w, None, cell.twin_max_ratio

    def by_samples(key, cell, settings):
        return cell.samples

    best = {"solver": "optimal", "decoding_order": "best", "latency_weight": 1}
    for values in (
        {"solver": "dinkelbach", "fading": "rician", "selected": 12},
        {
            "solver": "closed_form",
            "fading": "nakagami",
            "path_loss": "macro_cell",
            "subchannels": 2,
        },
        {"scheme": "tdma", "timing": "common", "selected": 2},
        {"scheme": "fdma", "latency_weight": 1, "model_bits_spread": 0.5, "selected": 2},
        {"scheme": "random", "fading": "none", "sic_residual": 0.1},
        {"scheme": full_power, "fading": coupled},
        {"solver": "closed_form", "delivery": "finite_blocklength", "downlink_power_w": 1},
        {"scheme": "oma", "fading": coupled, "solver": "optimal", "selected": 2},
        {"solver": "closed_form", "decoding_order": by_samples},
        best | {"selected": 3, "pairing": "best", "subchannels": 2, "sic_residual": 0.1},
        best | {"selected": 7},
    ):
        settings = jdtfl.Settings(**values)
        jax.eval_shape(jax.vmap(functools.partial(play, settings)), jnp.arange(7))
    for rule in ("min_mse", "inversion"):
        settings = jdtfl.Settings(scheme="over_the_air", air_power=rule, subchannels=2)
        jax.eval_shape(jdtfl.solve, jdtfl.Cell([1e-12] * 3, [900] * 3), settings)
    point = jax.eval_shape(sobol.point_of, words_of(0), words_of(0), 0)
    jax.eval_shape(sobol.coordinate, point, np.uint32(0), sobol.directions(1)[0])
    cell, settings = jdtfl.Cell([1e-12] * 3, [900] * 3), jdtfl.Settings(solver="optimal")
    jax.eval_shape(jax.grad(lambda s: jdtfl.solve(cell, s).energy_j), settings)
    jax.eval_shape(jdtfl.evaluate, cell, settings.replace(scheme="tdma"), 0.1, None, 0.0)
    jax.eval_shape(lambda matrix: cholesky_solver(matrix)(matrix[0]), jnp.eye(9))
    jax.eval_shape(lambda c, s: convergence(c, s, 8), cell, settings.replace(solver="dinkelbach"))

    # The checks bite: on a record's field, and on a size that two arguments share.
    with pytest.raises(jaxtyping.TypeCheckError):
        jdtfl.kkt_sinr(jnp.ones(()), jdtfl.Multipliers(*jnp.ones((3, 2))))
    with pytest.raises(jaxtyping.TypeCheckError):
        jdtfl.numerics.ranking.descending_rank(jnp.ones(3), jnp.ones(1, bool))


def trace_training(jdtfl):
    import optax
    from flax import nnx

    from jdtfl.game.recorded import recorded_cell
    from jdtfl.learning import (
        attacks,
        compression,
        defences,
        network,
        policies,
        round_context,
        selection,
        uploads,
    )
    from jdtfl.learning.state import initial_state, make_scenario
    from tests.helpers import TOY, toy_data

    data = jax.tree.map(jnp.asarray, jdtfl.load_data("custom", toy_data()))
    settings = jdtfl.Settings(**TOY, model="cnn", partition="dirichlet")

    def every_part(key, settings):
        fixed = make_scenario(key, settings, data)
        state, four = initial_state(fixed, settings, data), jnp.ones(4, bool)
        model = network.make_network(settings, data, jnp.float32)
        server = round_context.RoundContext(state, fixed, model, settings).server(None)
        sent = uploads.Uploads(
            jnp.stack([server.own_update()] * 4), jnp.ones(4), four, jnp.arange(4)
        )
        for name in compression.COMPRESSORS:
            compression.compress(key, sent, settings.replace(compressor=name))
        for name in defences.DEFENCES:
            defences.defence_of(settings.replace(defence=name))(key, sent, server, settings)
        for name in attacks.ATTACKS:
            attacks.attack_of(settings.replace(attack=name))(key, sent, four, settings)
        gain, sizes = fixed.mean_gain, fixed.partition.sizes
        candidates = policies.Candidates(gain, sizes, gain, gain, sizes, state.round)
        for name in policies.SELECTIONS:
            selection.choose(key, candidates, settings.replace(selection=name))

    key = jax.eval_shape(jax.random.key, 0)
    pool = {"gain": np.ones(50), "subchannel": np.zeros(50)}
    banded = settings.replace(model="mlp", subchannels=2)
    jax.eval_shape(lambda k: make_scenario(k, banded, data, pool), key)
    jax.eval_shape(recorded_cell, key, jax.tree.map(lambda v: jnp.array(v[:4]), pool), banded)
    own = {"partition": np.arange(2000) % 8, "compressor": compression.top_k}
    own["model"] = lambda rngs: nnx.Sequential(lambda x: x[:, 0, 0], nnx.Linear(1, 10, rngs=rngs))
    own["optimiser"], own["defence"] = optax.MultiSteps(optax.sgd(0.1), 2), "median"
    options = {"accounting": "actual", "error_feedback": True, "battery_j": 9}
    jax.eval_shape(jdtfl.simulate, key, settings.replace(**own, **options), data)
    jax.eval_shape(lambda k: initial_state(make_scenario(k, settings, data), settings, data), key)
    jax.eval_shape(jdtfl.simulate, key, settings.replace(model="mlp", defence="none"), data)

    def weighting(key, candidates, settings):
        return jdtfl.Choice(candidates.gain, weight=candidates.gain)

    def decoding(key, signals, updates, settings):
        return signals.decode(lambda sinr: sinr > 1), updates

    for values in (
        {"scheme": "over_the_air", "delivery": decoding, "selection": weighting},
        {"delivery": "packet_errors", "fading": "rician"},
    ):
        jax.eval_shape(jdtfl.simulate, key, banded.replace(**values), data)
    jax.eval_shape(every_part, key, settings.replace(model="mlp", partition="non_iid"))


def main():
    typeguard.checker_lookup_functions.insert(0, lambda kind, *_: is_ours(kind) and check_fields)
    sys.modules["shape_checks"] = sys.modules[__name__]
    jaxtyping.install_import_hook([room[:-1] for room in ROOMS], "shape_checks.typechecker")
    import jdtfl
    from jdtfl.numerics.platforms import force_path

    # One path each, since tracing all three takes twice as long.
    with force_path("gpu"):
        trace_the_game(jdtfl)
    with force_path("cpu"):
        trace_training(jdtfl)
    for name in [name for name in sys.modules if name.startswith(ROOMS)]:
        for kind in filter(is_ours, vars(sys.modules[name]).values()):
            if has_shape(list(inspect.get_annotations(kind).values())):
                with_shapes.add(name_of(kind))
    assert with_shapes <= checked, f"nothing here reaches {sorted(with_shapes - checked)}"
    print(f"{len(with_shapes)} functions and records have the shapes that they state")


if __name__ == "__main__":
    main()
