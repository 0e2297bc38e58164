"""A cell: the N clients that share the uplink, with their channels, data sizes and limits."""

import dataclasses
import reprlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Real

from jdtfl.settings import SPECS, InputError, Settings
from jdtfl.settings.groups import CLIENT_SETTINGS, MIN_MAX_PAIRS
from jdtfl.settings.schema import MAX_SELECTED
from jdtfl.settings.spec import checked_number
from jdtfl.settings.values import check_order
from jdtfl.system.messages import note

MASK_FIELDS = ("active", "silent")
FIELD_RANGES = {
    "gain": (0.0, 1e3),
    "samples": (0.0, 1e9),
    **{name: (SPECS[name].low, SPECS[name].high) for name in CLIENT_SETTINGS},
    "subchannel": (0, MAX_SELECTED - 1),
    "aggregation_weight": (0.0, 1e12),
    "downlink_s": (0.0, 1e12),
    "decoding_rank": (0, MAX_SELECTED - 1),
}
PER_CLIENT_FIELDS = (*FIELD_RANGES, *MASK_FIELDS)
LINK_FIELDS = ("distance_m", "phase_rad")
# These are for users' parts, and the game itself never reads them.
PARTS_FIELDS = ("clients", "energy_spent_j", "energy_left_j", *LINK_FIELDS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CellArrays:
    """The fields of a `Cell` as a plain pytree, which the game computes on without any checks."""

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
    twin_size_error: Real[Array, "N"] | None = None
    aggregation_weight: Real[Array, "N"] | None = None
    downlink_s: Real[Array, "N"] | None = None
    distance_m: Real[Array, "N"] | None = None
    phase_rad: Real[Array, "N"] | None = None
    decoding_rank: Real[Array, "N"] | None = None

    def replace(self, **changes: Any) -> Self:
        """Return a copy, in which the fields named in `changes` have new values.

        The copy of a `Cell` is checked like a new one.
        """
        return dataclasses.replace(self, **changes)

    def per_client(self, name: str, settings: Settings) -> Float[Array, "N"]:
        """Return a setting's value for each client: the cell's own, or else that of `settings`."""
        own = getattr(self, name)
        value = getattr(settings, name) if own is None else own
        return jnp.broadcast_to(jnp.asarray(value, self.gain.dtype), self.gain.shape)

    @property
    def selected(self) -> Bool[Array, "N"]:
        """A mask of the clients that are not padding."""
        return jnp.ones(self.gain.shape, bool) if self.active is None else self.active

    @property
    def uploading(self) -> Bool[Array, "N"]:
        """A mask of the clients that upload, which leaves out padding and stragglers."""
        return self.selected if self.silent is None else self.selected & ~self.silent


def as_array(name: str, value: Any) -> Any:
    """Return a user's value as a JAX or NumPy array. `name` is for the error message."""
    if isinstance(value, jax.Array):
        return value
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        return jnp.asarray(value) if is_traced else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None


def _checked_coupling(value: Any, shape: tuple[int, ...]) -> Any:
    value, expected = as_array("coupling", value), (*shape, shape[-1])
    if value.shape != expected:
        raise InputError(
            f"coupling has shape {value.shape}, but needs {expected}: one for each pair of clients"
        )
    if value.dtype.kind == "c":
        raise InputError("coupling holds power gains, not amplitudes: pass abs(amplitude) ** 2")
    if not isinstance(value, jax.core.Tracer):
        if value.dtype.kind in "fi" and (np.asarray(value) < 0).any():
            raise InputError("coupling is linear, like gain, and cannot be negative")
        checked_number("coupling", value, *FIELD_RANGES["gain"])
    return value


def _check_ranks(ranks: Any, active: Any) -> None:
    """Raise unless the `active` clients have different ranks, each from 0 to N − 1."""
    if any(isinstance(value, jax.core.Tracer) for value in (ranks, active)):
        return
    if ranks.dtype.kind not in "fiu":
        raise InputError(f"decoding_rank must hold whole numbers, not values of type {ranks.dtype}")
    ranks, places = np.asarray(ranks), np.arange(ranks.shape[-1])
    in_order = np.sort(np.where(active, ranks, len(places) + places), -1)
    is_wrong = (active & ~np.isin(ranks, places)).any(-1) | (np.diff(in_order) == 0).any(-1)
    if is_wrong.any():
        raise InputError(
            f"decoding_rank must give each client a place of its own, from 0 to {places[-1]}, but "
            f"it is {reprlib.repr(ranks[is_wrong][0].tolist())}. To rank by a priority, pass "
            "np.argsort(np.argsort(-priority))"
        )


def _checked(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Any:
    """Return one field as an array. Every field but the gain must have the gain's `shape`."""
    value = as_array(name, value)
    is_traced = isinstance(value, jax.core.Tracer)
    if name == "gain" and (value.ndim == 0 or value.shape[-1] == 0):
        raise InputError("gain must hold one value for each client, and at least one")
    if shape and value.shape != shape:
        if value.ndim:
            raise InputError(f"{name} has shape {value.shape}, but gain has {shape}")
        value = (jnp if is_traced else np).full(shape, value)
    if name in MASK_FIELDS:
        return value.astype(bool)
    if not is_traced and name not in (*PARTS_FIELDS, "decoding_rank"):
        if name == "gain" and value.dtype.kind in "fi" and (np.asarray(value) < 0).any():
            raise InputError(
                "gain is linear and cannot be negative. Convert decibels by 10 ** (dB / 10)"
            )
        checked_number(name, value, *FIELD_RANGES[name], whole=name == "subchannel")
        if name == "gain" and (np.asarray(value) > 1).any():
            note(
                "gain is linear, and under 1 on a passive channel. Convert a loss in decibels by "
                "10 ** (-dB / 10)"
            )
    return value


@dataclasses.dataclass(frozen=True)
class Cell(CellArrays):
    """The N clients that share the uplink, in any order.

    A cell is a pytree, so `jax.vmap` works over a stack of cells. Each field takes a list, an array
    or one number for all clients, in SI units. All fields but the first two are optional keywords.

    Attributes:
        gain: (N,) The linear power gains |h|², with path loss and fading.
        samples: (N,) The data sizes D, in samples.
        active: (N,) False marks padding, which has no effect at all.
        silent: (N,) True marks a straggler. It neither computes nor uploads, but its twin runs at
            the maximum ratio, and it keeps its OMA channel.
        cycles_per_sample, power_min_w, power_max_w, freq_min_hz, freq_max_hz, twin_max_ratio,
            model_bits, twin_size_error: (N,) Each client's own value of the setting with that name.
        key: The random key for a scheme that draws, such as "random".
        subchannel: (N,) Each client's sub-channel, from 0 to `settings.subchannels` − 1.
        coupling: (N, N) Linear power gains that replace the SIC rule. Client n then has the SINR
            p[n]·gain[n] / (noise + Σ coupling[n, j]·p[j]), with the sum over the j in its band.
        clients, energy_spent_j, energy_left_j: (N,) Each client's number from 0 to M − 1, and its
            energy before the round. Training fills these in for your own scheme to read.
        aggregation_weight: (N,) Over the air, a factor on the weight of each client's samples.
        downlink_s: (N,) The time that each client needs to receive the model, in place of the one
            that `settings.downlink_power_w` gives.
        distance_m, phase_rad: (N,) Each client's distance, and the angle of its complex channel.
            Only your own `delivery` reads them.
        decoding_rank: (N,) Each client's place in the order of SIC or of TDMA's slots, from 0 for
            the first. It replaces `settings.decoding_order`. No two clients may have the same, but
            that of padding is not read.

    Raises:
        InputError: If shapes disagree, a value is out of range, or the ranks are no permutation.

    Example:
        >>> cell = Cell(gain=[1e-12, 3e-11], samples=1000, power_max_w=[0.1, 0.2])
        >>> cell.samples.tolist(), cell.replace(samples=[800, 1200]).samples.tolist()
        ([1000, 1000], [800, 1200])
    """

    if TYPE_CHECKING:  # Users may pass lists, numbers and NumPy arrays.

        def __init__(self, gain: Any, samples: Any, **fields: Any) -> None: ...

    def __post_init__(self) -> None:
        fields = {"gain": _checked("gain", self.gain)}
        for name in (*PER_CLIENT_FIELDS[1:], *PARTS_FIELDS):
            if (value := getattr(self, name)) is not None or name == "samples":
                fields[name] = _checked(name, value, fields["gain"].shape)
        if self.coupling is not None:
            fields["coupling"] = _checked_coupling(self.coupling, fields["gain"].shape)
        if self.decoding_rank is not None:
            _check_ranks(fields["decoding_rank"], fields.get("active", True))
        for minimum, maximum in MIN_MAX_PAIRS:
            if minimum in fields and maximum in fields:
                check_order(minimum, fields[minimum], maximum, fields[maximum])
        super().__init__(**fields, key=self.key)


_FIELDS = tuple(field.name for field in dataclasses.fields(Cell))


def _unflatten(_: None, values: Iterable[Any]) -> Cell:
    # Nothing is checked, since JAX puts gradients, axis numbers and placeholders into the leaves.
    cell = object.__new__(Cell)
    CellArrays.__init__(cell, **dict(zip(_FIELDS, values, strict=True)))
    return cell


jax.tree_util.register_pytree_with_keys(
    Cell,
    lambda cell: ([(jax.tree_util.GetAttrKey(n), getattr(cell, n)) for n in _FIELDS], None),
    _unflatten,
)


def as_cell(cell: CellArrays) -> Cell:
    """Return the same arrays as a `Cell`, without checking them."""
    return _unflatten(None, (getattr(cell, name) for name in _FIELDS))
