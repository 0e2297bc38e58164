"""The ways to draw a trial's cell: at random, from Sobol points, or tilted towards outages."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jdtfl.cost import ladder
from jdtfl.cost.recorded import Recording, cell_at, on_devices
from jdtfl.cost.sums import Layout
from jdtfl.cost.tilt import tilted
from jdtfl.cost.unseen import may_fail_at_any_gain
from jdtfl.data.channels.channels import Channels
from jdtfl.game.cell import Cell
from jdtfl.game.drawing import (
    ClientDraws,
    cell_from_draws,
    has_shadowing,
    random_client_draws,
    trace_user_channel,
)
from jdtfl.numerics import sobol
from jdtfl.numerics.batching import map_clients
from jdtfl.numerics.elementary import normal_quantile, power
from jdtfl.numerics.precision import dtype_of
from jdtfl.numerics.retracing import jit_with_parts
from jdtfl.numerics.streams import trial_key, trial_words, uniform_of, words_of
from jdtfl.radio import rician_quantiles
from jdtfl.radio.fading import fading_reads_phase, scatter_from_uniforms
from jdtfl.settings import Settings

_LAYOUTS = {
    "random": Layout((3,)),
    "sobol": Layout((1,), groups=sobol.SCRAMBLES),
    "rare": Layout((0, 1, 2, 3)),
}
SAMPLINGS = tuple(_LAYOUTS)
SOBOL_CLIENTS = 40

_GROUP = 5
# The spread of a Rayleigh client's log gain without shadowing, as outages see it.
_STRENGTH_NATS = 2.0


class Sampler(NamedTuple):
    """What a kernel is compiled for. It follows the point's own settings, for its baseline too."""

    name: str = "random"
    rician: bool = False
    turned: bool = False  # the first Sobol dimensions take in the shadowing
    recording: Recording | None = None  # of a user's channels, which replace the model's
    broad: bool = False  # rare sampling takes its broad mixture

    @property
    def layout(self) -> Layout:
        return _LAYOUTS[self.name]

    @property
    def weighted(self) -> bool:
        return self.name == "rare"


class Trial(NamedTuple):
    key: Array
    address: tuple[Any, Any, Any]

    @classmethod
    def at(cls, seed_words: Any, first_words: Any, offset: Any = 0) -> "Trial":
        return cls(trial_key(seed_words, first_words, offset), (seed_words, first_words, offset))


def sampler_of(
    name: str,
    settings: Settings,
    baseline: Mapping[str, Any] | None = None,
    channels: Channels | None = None,
    may_be_broad: bool = True,
) -> tuple[Sampler, Any]:
    """A point's sampler, and the table that it reads, if any."""
    if channels:
        return Sampler(name, recording=Recording.of(channels)), on_devices(
            channels, settings.precision
        )
    rician = settings.fading == "rician"
    if name == "rare":
        broad = may_be_broad and may_fail_at_any_gain(settings)
        return Sampler(name, rician, broad=broad), ladder.tilt_for(settings)
    if name == "random":
        return Sampler(name), None

    # Coordinates made for one channel would pair it with a baseline's other channel differently
    # from random trials, and so change which cells both serve.
    other = vars(settings) | dict(baseline or {})
    rician = rician and (other["fading"], other["rician_k"]) == ("rician", settings.rician_k)
    turned = has_shadowing(settings) and other["shadowing_db"] == settings.shadowing_db
    table = (
        rician_quantiles.quantile_table(settings.rician_k).astype(settings.precision)
        if rician
        else None
    )
    return Sampler(name, rician, turned), table


def _dimensions(clients: int) -> np.ndarray:
    """A row for each field of `ClientDraws`. They do not depend on `clients`, so cells stay nested.

    The first dimensions are the most even, alone and together. They go to the fading and the place
    of the first five clients, which decide outages, then to their other fields, then to five more.
    """
    group, n = np.divmod(np.arange(clients), _GROUP)
    within = [rank * _GROUP + n for rank in (1, 2, 0, 3, 4)]
    return (np.array(within) + group * _GROUP * len(within)).astype(np.uint32)


def _place_and_fade(split: Array, strength: Array) -> tuple[Array, Array]:
    """Two independent uniforms from two others, such that `strength` alone decides fade / place².

    That is nearly the client's gain, so an outage is nearly a slab in one dimension, and no longer
    a curved region in two. The points meet a slab almost exactly in proportion.
    """
    root = power(split, 1 / 3)
    below_one = 1 - jnp.finfo(root.dtype).epsneg
    strength = jnp.minimum(strength, below_one)
    place, fade = (
        jnp.minimum(1.5 * (1 - strength), 1) * root,
        jnp.minimum(3 * strength, 1) * root**2,
    )
    return jnp.minimum(place, below_one), jnp.minimum(fade, below_one)


def _turned(strength: Array, shadow: Array, shadowing_db: Any) -> tuple[Array, Array]:
    """A uniform and a normal from two others, such that `strength` nearly decides their gain.

    Independent normals stay so under any rotation, so a poor angle would only widen the intervals.
    """
    nats = shadowing_db * (math.log(10) / 10)
    cos, sin = (side / jnp.hypot(_STRENGTH_NATS, nats) for side in (_STRENGTH_NATS, nats))
    whole = normal_quantile(strength)
    own = cos * whole - sin * shadow
    return special.erfc(-own * math.sqrt(0.5)) / 2, sin * whole + cos * shadow


def _sobol_luck(sampler: Sampler, trial: Trial, settings: Settings, table: Any) -> ClientDraws:
    clients, dtype, shadowed = settings.selected, dtype_of(settings), has_shadowing(settings)
    point, dimensions = sobol.point_of(*trial.address), _dimensions(min(clients, SOBOL_CLIENTS))
    directions = sobol.directions(int(dimensions.max()) + 1)
    needed = (
        [0, 1, 2] + [3] * (fading_reads_phase(settings) and not sampler.rician) + [4] * shadowed
    )
    # In one loop, or an accelerator would store each bit of the point's number.
    rows = dimensions[needed].ravel()
    drawn = map_clients(
        lambda *row: uniform_of(sobol.coordinate(point, *row), dtype), rows, directions[rows]
    )
    fields = dict(zip(needed, jnp.split(drawn, len(needed)), strict=True))
    split, amount, strength = fields[0], fields[1], fields[2]
    shadow = map_clients(normal_quantile, fields[4]) if shadowed else None
    if sampler.turned:
        strength, shadow = map_clients(
            functools.partial(_turned, shadowing_db=settings.shadowing_db), strength, shadow
        )
    place, fade = map_clients(_place_and_fade, split, strength)
    scatter = scatter_from_uniforms(fade, fields.get(3, jnp.zeros_like(fade)))
    if sampler.rician:
        scatter = map_clients(
            lambda x: rician_quantiles.rician_scatter(x, table, settings.rician_k), scatter[0]
        )
    draws = ClientDraws(place, amount, *scatter, shadow)
    if clients <= SOBOL_CLIENTS:
        return draws
    rest = random_client_draws(trial.key, clients, dtype, shadowed)
    return jax.tree.map(lambda first, all_: jnp.append(first, all_[SOBOL_CLIENTS:]), draws, rest)


def sampled_cell(
    sampler: Sampler, trial: Trial, settings: Settings, table: Any
) -> tuple[Cell, Array | None]:
    """A trial's cell, and its weight unless all trials count alike."""
    key = trial.key
    if sampler.recording:
        _, number = trial_words(*trial.address[1:])
        return cell_at(sampler.recording, key, number, settings, table), None
    if sampler.name == "sobol":
        draws = _sobol_luck(sampler, trial, settings, table)
    else:
        draws = random_client_draws(
            key, settings.selected, dtype_of(settings), has_shadowing(settings)
        )
    weight = None
    if sampler.weighted:
        broad_for = settings if sampler.broad else None
        draws, weight = tilted(key, draws, ladder.unpacked(table), sampler.rician, broad_for)
    return cell_from_draws(key, draws, settings), weight


@jit_with_parts(
    lambda sampler, words, settings, table: trace_user_channel(settings), static_argnums=0
)
def _one_cell(sampler: Sampler, words: tuple[Any, Any], settings: Settings, table: Any) -> Cell:
    return sampled_cell(sampler, Trial.at(*words), settings, table)[0]


def cell_of_trial(
    sampling: str,
    seed: int,
    index: int,
    settings: Settings,
    baseline: Mapping[str, Any] | None,
    channels: Channels | None = None,
    may_be_broad: bool = True,
) -> Cell:
    """The cell that a grid draws for this trial."""
    sampler, table = sampler_of(sampling, settings, baseline, channels, may_be_broad)
    return _one_cell(sampler, (words_of(seed), words_of(index)), settings, table)
