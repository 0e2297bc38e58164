"""What one setting may hold, and the check of a value against that."""

import contextlib
import dataclasses
import numbers
from typing import Any, Literal

import jax
import numpy as np

from jdtfl.settings.conversion import written
from jdtfl.settings.errors import InputError, located, unknown_name
from jdtfl.settings.parts import plugin_from

# How far off a value may be, relatively, that was computed in float32 or by way of logarithms.
ROUNDING = 2e-6

_ON, _OFF = ("true", "on", "yes", "1"), ("false", "off", "no", "0")


@dataclasses.dataclass(frozen=True)
class Spec:
    """The description of one setting.

    A "quantity" is a pytree leaf. A "size", a "flag", a "choice" or a "part" is static.
    A part is a choice that also takes a user's own.
    """

    kind: Literal["quantity", "size", "flag", "choice", "part"]
    meaning: str
    source: Literal["paper", "assumed"] = "assumed"
    low: float = 0
    high: float = 0
    choices: tuple[str, ...] = ()
    whole: bool = False
    optional: bool = False
    training_only: bool = False

    def checked(self, name: str, value: Any) -> Any:
        """`value` in its canonical type, or an InputError. Tracers pass unchecked."""
        if value is None and self.optional:
            return None
        if self.kind in ("choice", "part"):
            return self._checked_choice(name, value)
        if self.kind == "flag":
            return _checked_flag(name, value)
        if callable(value) and name.endswith("learning_rate"):
            optimiser = name.replace("learning_rate", "optimiser")
            raise InputError(
                f"{name} must be a number. For a schedule, pass {optimiser}=optax.sgd(schedule)"
            )
        if isinstance(value, jax.core.Tracer):
            if self.kind == "size":
                raise InputError(f"{name} sets a shape, so it cannot be traced or vmapped")
            return value
        if isinstance(value, str) and (given := written(name, value)).unit:
            with located(repr(value)):
                return self.checked(name, given.stored(name))
        number = checked_number(name, value, self.low, self.high, self.whole)
        if self.kind == "quantity":
            return number
        if not isinstance(number, float):
            raise InputError(f"{name} must be one whole number, not {value!r}")
        return int(number)

    def _checked_choice(self, name: str, value: Any) -> Any:
        if isinstance(value, str) and value.lower() in self.choices:
            return value.lower()
        if self.kind == "part" and (not isinstance(value, str) or ":" in value):
            return plugin_from(name, value)
        raise unknown_name(name, value, self.choices)

    def parsed(self, name: str, text: str) -> Any:
        """The value that `text` spells on a command line."""
        text = text.strip().strip("\"'")
        if self.optional and text.lower() in ("none", "auto"):
            return None
        if self.kind in ("flag", "choice", "part"):
            return text
        with contextlib.suppress(ValueError):
            return float(text)
        return text if (given := written(name, text)).unit else float(given.number)


def _checked_flag(name: str, value: Any) -> bool:
    spelling = str(value).strip().lower()
    if spelling not in (*_ON, *_OFF):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return spelling in _ON


def parsed_number(name: str, text: str) -> float:
    """The number in `text`: 2e6, 10 and 100_000 all parse."""
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"{name} must be a plain number such as 2e6 or 0.5, not {text!r}"
        ) from None


def is_nearly_whole(values: np.ndarray) -> np.ndarray:
    return abs(values - np.round(values)) <= np.minimum(ROUNDING * abs(values), 0.25)


def is_within(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values >= low - abs(low) * ROUNDING) & (values <= high + abs(high) * ROUNDING)


def _whole(name: str, value: Any, values: np.ndarray) -> Any:
    if (fractional := ~is_nearly_whole(values)).any():
        raise InputError(f"{name} must be a whole number, not {values[fractional][0]:.15g}")
    return value.round() if values.ndim else np.round(values)


def checked_number(name: str, value: Any, low: float, high: float, whole: bool = False) -> Any:
    """`value` as a float, or as the array that it is, once it lies in [low, high].

    What misses a limit or a whole number only by its rounding counts as that number.
    """
    is_array = isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "fiu"
    if isinstance(value, bool) or not (is_array or isinstance(value, numbers.Real)):
        raise InputError(f"{name} must be a number, not {value!r}")
    try:
        values = np.asarray(value, np.float64)
    except OverflowError:
        values = np.asarray(np.inf)
    if whole and np.isfinite(values).all():
        value = _whole(name, value, values)
        values = np.asarray(value, np.float64)
    inside = (low <= values) & (values <= high) if whole else is_within(values, low, high)
    if not inside.all():
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {values[~inside][0]:.7g}")
    return value if values.ndim else float(np.clip(values, low, high))


def checked_count(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int in [low, high]. Accepts 1e5, as people write trial counts."""
    return Spec("size", name, low=low, high=high, whole=True).checked(name, value)


def checked_seed(seed: Any) -> int:
    return checked_count("seed", seed, 0, 2**53 - 1)


def _field(default: Any, spec: Spec) -> Any:
    return dataclasses.field(default=default, metadata={"spec": spec})


def quantity(default: float | None, low: float, high: float, meaning: str, **more: Any) -> Any:
    spec = Spec("quantity", meaning, low=low, high=high, optional=default is None, **more)
    return _field(None if default is None else float(default), spec)


def flag(meaning: str, **more: Any) -> Any:
    return _field(False, Spec("flag", meaning, choices=("false", "true"), **more))


def size(default: int | None, low: int, high: int, meaning: str, **more: Any) -> Any:
    optional = default is None
    spec = Spec("size", meaning, low=low, high=high, whole=True, optional=optional, **more)
    return _field(default, spec)


def choice(
    default: str | None, choices: str, meaning: str, kind: Any = "choice", **more: Any
) -> Any:
    names = tuple(choices.split())
    return _field(default, Spec(kind, meaning, choices=names, optional=default is None, **more))


def part(default: str | None, choices: str, meaning: str, **more: Any) -> Any:
    return choice(default, choices, meaning, "part", **more)
