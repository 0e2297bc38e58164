"""The ways to draw a trial's cell: at random, from Sobol points, or tilted towards outages."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdtfl.cost import ladder
from jdtfl.cost.sums import Layout
from jdtfl.cost.tilt import tilted
from jdtfl.game.cell import Cell, cell_from
from jdtfl.numerics import sobol
from jdtfl.numerics.batching import each
from jdtfl.numerics.elementary import power
from jdtfl.numerics.paths import tuned_for_cells
from jdtfl.numerics.precision import dtype_of
from jdtfl.numerics.streams import trial_key, uniform_of, words_of
from jdtfl.radio.fading import reads_phase
from jdtfl.radio.luck import Luck, is_shadowed, luck_from, random_luck, random_uniforms
from jdtfl.settings import Settings

_LAYOUTS = {
    "random": Layout((3,)),
    "sobol": Layout((1,), groups=sobol.SCRAMBLES),
    "rare": Layout((0, 1, 2, 3)),
}
SAMPLINGS = tuple(_LAYOUTS)
SOBOL_CLIENTS = 40

_GROUP = 5


class Sampler(NamedTuple):
    """What a kernel is compiled for. It follows the point's own settings, for its baseline too."""

    name: str = "random"
    rician: bool = False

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


def sampler_of(name: str, settings: Settings) -> tuple[Sampler, np.ndarray | None]:
    """A point's sampler, and its tilt if it has one."""
    if name != "rare":
        return Sampler(name), None
    return Sampler(name, settings.fading == "rician"), ladder.tilt_for(settings)


def _dimensions(clients: int) -> np.ndarray:
    """A row for each field of `Luck`. They do not depend on `clients`, so cells stay nested.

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
    place, fade = (
        jnp.minimum(1.5 * (1 - strength), 1) * root,
        jnp.minimum(3 * strength, 1) * root**2,
    )
    return jnp.minimum(place, below_one), jnp.minimum(fade, below_one)


def _sobol_luck(trial: Trial, settings: Settings) -> Luck:
    clients, dtype, shadowed = settings.selected, dtype_of(settings), is_shadowed(settings)
    point, dimensions = sobol.point_of(*trial.address), _dimensions(min(clients, SOBOL_CLIENTS))
    directions = sobol.directions(int(dimensions.max()) + 1)
    needed = [0, 1, 2] + [3] * reads_phase(settings) + [4] * shadowed
    # In one loop, or an accelerator would store each bit of the point's number.
    rows = dimensions[needed].ravel()
    drawn = each(
        lambda *row: uniform_of(sobol.coordinate(point, *row), dtype), rows, directions[rows]
    )
    fields = dict(zip(needed, jnp.split(drawn, len(needed)), strict=True))
    uniforms = [fields.get(field, jnp.zeros_like(fields[0])) for field in range(4 + shadowed)]
    uniforms[0], uniforms[2] = _place_and_fade(uniforms[0], uniforms[2])
    if clients > SOBOL_CLIENTS:
        rest = random_uniforms(trial.key, clients, dtype, shadowed)
        uniforms = [jnp.append(a, b[SOBOL_CLIENTS:]) for a, b in zip(uniforms, rest, strict=True)]
    return luck_from(uniforms)


def sampled_cell(
    sampler: Sampler, trial: Trial, settings: Settings, tilt: Any
) -> tuple[Cell, Array | None]:
    """A trial's cell, and its weight unless all trials count alike."""
    key = trial.key
    if sampler.name == "sobol":
        luck = _sobol_luck(trial, settings)
    else:
        luck = random_luck(key, settings.selected, dtype_of(settings), is_shadowed(settings))
    weight = None
    if sampler.weighted:
        luck, weight = tilted(key, luck, ladder.unpacked(tilt), sampler.rician)
    return cell_from(key, luck, settings), weight


@functools.partial(jax.jit, static_argnums=0)
@tuned_for_cells
def _one_cell(sampler: Sampler, words: tuple[Any, Any], settings: Settings, tilt: Any) -> Cell:
    return sampled_cell(sampler, Trial.at(*words), settings, tilt)[0]


def cell_of_trial(sampling: str, seed: int, index: int, settings: Settings) -> Cell:
    """The cell that a grid draws for this trial."""
    sampler, tilt = sampler_of(sampling, settings)
    return _one_cell(sampler, (words_of(seed), words_of(index)), settings, tilt)
