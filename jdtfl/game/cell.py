"""A cell: the clients that share the uplink for one round."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Real

from jdtfl.numerics.batching import each
from jdtfl.numerics.cell_functions import of_one_cell
from jdtfl.numerics.precision import cast, dtype_of, precision_scope
from jdtfl.numerics.retracing import Trace, jit_with_parts
from jdtfl.numerics.streams import Purpose, client_uniforms, subkey
from jdtfl.radio.fading import Links, fading_of
from jdtfl.radio.luck import Luck, is_shadowed, random_luck
from jdtfl.radio.path_loss import large_scale_gain, ring_distance_m
from jdtfl.settings import SPECS, InputError, Settings
from jdtfl.settings.notes import note
from jdtfl.settings.parts import Plugin
from jdtfl.settings.per_client import fitted
from jdtfl.settings.schema import CLIENT_LIMITS, DRAWING, MAX_SELECTED, ORDERED_PAIRS, check_order
from jdtfl.settings.spec import checked_number

MASKS = ("active", "silent")
RANGES = {
    "gain": (0.0, 1e3),
    "samples": (0.0, 1e9),
    **{name: (SPECS[name].low, SPECS[name].high) for name in CLIENT_LIMITS},
    "subchannel": (0, MAX_SELECTED - 1),
}
PER_CLIENT = (*RANGES, *MASKS)
# What training tells a user's scheme about the clients. The game itself never reads it.
TOLD = ("clients", "energy_spent_j", "energy_left_j")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CellArrays:
    """A `Cell` as the game computes on it: an ordinary pytree, which checks nothing."""

    gain: Float[Array, "N"]
    samples: Real[Array, "N"]
    _: dataclasses.KW_ONLY
    active: Bool[Array, "N"] | None = None
    silent: Bool[Array, "N"] | None = None
    cycles_per_sample: Real[Array, "N"] | None = None
    power_min_w: Real[Array, "N"] | None = None
    power_max_w: Real[Array, "N"] | None = None
    freq_min_hz: Real[Array, "N"] | None = None
    freq_max_hz: Real[Array, "N"] | None = None
    twin_max_ratio: Real[Array, "N"] | None = None
    key: PRNGKeyArray | None = None
    model_bits: Real[Array, "N"] | None = None
    subchannel: Real[Array, "N"] | None = None
    coupling: Real[Array, "N N"] | None = None
    clients: Real[Array, "N"] | None = None
    energy_spent_j: Real[Array, "N"] | None = None
    energy_left_j: Real[Array, "N"] | None = None

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. A `Cell` checks them."""
        return dataclasses.replace(self, **changes)

    def limit(self, name: str, settings: Settings) -> Float[Array, "N"]:
        """The values of one of the per-client settings: the cell's own, or the setting."""
        own = getattr(self, name)
        value = getattr(settings, name) if own is None else own
        return jnp.broadcast_to(jnp.asarray(value, self.gain.dtype), self.gain.shape)

    @property
    def selected(self) -> Bool[Array, "N"]:
        """True for the clients that are not padding."""
        return jnp.ones(self.gain.shape, bool) if self.active is None else self.active

    @property
    def uploading(self) -> Bool[Array, "N"]:
        """True for the clients that compute and upload."""
        return self.selected if self.silent is None else self.selected & ~self.silent


def as_array(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        return jnp.asarray(value) if traced else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None


def _checked_coupling(value: Any, shape: tuple[int, ...]) -> Any:
    value, wanted = as_array("coupling", value), (*shape, shape[-1])
    if value.shape != wanted:
        raise InputError(
            f"coupling has shape {value.shape}, but needs {wanted}: one for each pair of clients"
        )
    if value.dtype.kind == "c":
        raise InputError("coupling holds power gains, not amplitudes: pass abs(amplitude) ** 2")
    if not isinstance(value, jax.core.Tracer):
        if value.dtype.kind in "fi" and (np.asarray(value) < 0).any():
            raise InputError("coupling is linear, like gain, and cannot be negative")
        checked_number("coupling", value, *RANGES["gain"])
    return value


def _checked(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Any:
    """One field as an array. All but the gain come with the gain's `shape`."""
    value = as_array(name, value)
    traced = isinstance(value, jax.core.Tracer)
    if name == "gain" and (value.ndim == 0 or value.shape[-1] == 0):
        raise InputError("gain must hold one value for each client, and at least one")
    if shape and value.shape != shape:
        if value.ndim:
            raise InputError(f"{name} has shape {value.shape}, but gain has {shape}")
        value = (jnp if traced else np).full(shape, value)
    if name in MASKS:
        return value.astype(bool)
    if not traced and name not in TOLD:
        if name == "gain" and value.dtype.kind in "fi" and (np.asarray(value) < 0).any():
            raise InputError("gain is linear and cannot be negative: from dB, 10 ** (dB / 10)")
        checked_number(name, value, *RANGES[name], whole=name == "subchannel")
        if name == "gain" and (np.asarray(value) > 1).any():
            note("gain is linear, and under 1 if passive: from a loss in dB, 10 ** (-dB / 10)")
    return value


@dataclasses.dataclass(frozen=True)
class Cell(CellArrays):
    """The N clients of one cell, in any order. A pytree: stack cells to `vmap` over them.

    Attributes:
        gain: (N,) linear power gains |h|², with path loss and fading.
        samples: (N,) data sizes D.
        active: (N,) False marks padding, which has no effect at all.
        silent: (N,) True marks a straggler. It neither computes nor uploads, but its twin runs
            at the greatest ratio and it keeps its OMA channel.
        cycles_per_sample, power_min_w, power_max_w, freq_min_hz, freq_max_hz, twin_max_ratio,
            model_bits: (N,) values that replace the setting of the same name, client by client.
        key: the random key for schemes that draw, such as "random".
        subchannel: (N,) each client's part of the band, from 0 to `settings.subchannels` − 1.
        coupling: (N, N) power gains that replace the SIC rule. Client n's SINR is
            p[n]·gain[n] / (noise + Σ coupling[n, j]·p[j]), over the j that share its band.
        clients, energy_spent_j, energy_left_j: (N,) for your own scheme to read. Training fills
            in each client's number from 0 to M − 1, and its energy before the round.
    """

    if TYPE_CHECKING:  # users may pass lists, numbers and NumPy arrays

        def __init__(self, gain: Any, samples: Any, **fields: Any) -> None: ...

    def __post_init__(self) -> None:
        fields = {"gain": _checked("gain", self.gain)}
        for name in (*PER_CLIENT[1:], *TOLD):
            if (value := getattr(self, name)) is not None or name == "samples":
                fields[name] = _checked(name, value, fields["gain"].shape)
        if self.coupling is not None:
            fields["coupling"] = _checked_coupling(self.coupling, fields["gain"].shape)
        for least, most in ORDERED_PAIRS:
            if least in fields and most in fields:
                check_order(least, fields[least], most, fields[most])
        super().__init__(**fields, key=self.key)


_FIELDS = tuple(field.name for field in dataclasses.fields(Cell))


def _unflatten(_: None, values: Iterable[Any]) -> Cell:
    # No checks here: JAX puts gradients, axis numbers and placeholders into the leaves.
    cell = object.__new__(Cell)
    CellArrays.__init__(cell, **dict(zip(_FIELDS, values, strict=True)))
    return cell


jax.tree_util.register_pytree_with_keys(
    Cell,
    lambda cell: ([(jax.tree_util.GetAttrKey(n), getattr(cell, n)) for n in _FIELDS], None),
    _unflatten,
)


def for_users(cell: CellArrays) -> Cell:
    return _unflatten(None, (getattr(cell, name) for name in _FIELDS))


def place_clients(luck: Luck, settings: Settings) -> tuple[Float[Array, "M"], Float[Array, "M"]]:
    """Each client's distance in metres and number of samples."""
    choices = settings.samples_max - settings.samples_min + 1
    extra = jnp.minimum(jnp.floor(luck.amount * choices), choices - 1)
    return ring_distance_m(luck.place, settings), settings.samples_min + extra


def upload_sizes(key: PRNGKeyArray, clients: int, settings: Settings) -> Float[Array, "M"] | None:
    """Each client's bits, if they are drawn."""
    if "model_bits_spread" not in settings.nonzero:
        return None
    bits = fitted(settings, clients, ["model_bits"]).model_bits
    uniform, _ = client_uniforms(subkey(key, Purpose.UPLOAD_SIZE), clients, dtype_of(settings))
    return bits * (1 + settings.model_bits_spread * (2 * uniform - 1))


def faded_cell(
    key: PRNGKeyArray,
    luck: Luck,
    distance_m: Float[Array, "N"],
    mean_gain: Float[Array, "N"],
    samples: Float[Array, "N"],
    settings: Settings,
) -> CellArrays:
    links = Links(distance_m, luck.scatter_power, luck.scatter_phase)
    fading, coupling = fading_of(subkey(key, Purpose.FADING), links, mean_gain, settings)
    gain = each(jnp.multiply, mean_gain, fading)
    more = {"coupling": coupling, "model_bits": upload_sizes(key, settings.selected, settings)}
    return CellArrays(gain, samples, key=subkey(key, Purpose.SCHEME), **more)


def cell_from(key: PRNGKeyArray, luck: Luck, settings: Settings) -> Cell:
    """The cell that has this luck. The key is for a fading model and a scheme that draw more."""
    settings = cast(fitted(settings, settings.selected, DRAWING), dtype_of(settings))
    distance_m, samples = place_clients(luck, settings)
    mean_gain = large_scale_gain(distance_m, luck.shadow, settings)
    return for_users(faded_cell(key, luck, distance_m, mean_gain, samples, settings))


def own_channel(settings: Settings) -> Trace | None:
    """Trace the path loss and the fading alone, if either is a user's."""
    if Plugin not in (type(settings.path_loss), type(settings.fading)):
        return None

    def gains(key: PRNGKeyArray, values: Float[Array, "N"], settings: Settings) -> Any:
        settings = cast(fitted(settings, settings.selected, DRAWING), values.dtype)
        mean_gain = large_scale_gain(values, None, settings)
        return fading_of(key, Links(values, values, values), mean_gain, settings), mean_gain

    def trace() -> Any:
        values = jax.ShapeDtypeStruct((settings.selected,), dtype_of(settings))
        return jax.make_jaxpr(gains)(_any_key(), values, settings)

    return trace


def _any_key() -> Any:
    return jax.eval_shape(jax.random.key, 0)


@jit_with_parts(lambda key, settings: own_channel(settings))
@of_one_cell
def draw(key: PRNGKeyArray, settings: Settings) -> Cell:
    """A random cell of `settings.selected` clients, in `settings.precision`.

    Client n is the same in a larger cell from the same key, which pairs sweeps over N.
    """
    luck = random_luck(key, settings.selected, dtype_of(settings), is_shadowed(settings))
    return cell_from(key, luck, settings)


def draws_coupling(settings: Settings) -> bool:
    """Whether the fading model returns a coupling. Only a user's own can."""
    if not isinstance(settings.fading, Plugin):
        return False
    with precision_scope(settings.precision):
        return jax.eval_shape(draw, _any_key(), settings).coupling is not None
