"""A partition that is given as a client's id for each training sample."""

import hashlib
from typing import Any

import numpy as np

from jdtfl.system.messages import InputError


def is_sequence(value: Any) -> bool:
    """Return whether `value` is a list, a tuple, a range or an array."""
    return isinstance(value, list | tuple | range) or hasattr(value, "__array__")


class ClientIds:
    """A partition function made from a client id for each training sample.

    The ids are whole numbers or text, and become the clients 0, 1, ... in sorted order. The id −1
    stands for no client.
    """

    def __init__(self, ids: Any) -> None:
        values = _checked(ids)
        has_client = values != -1 if values.dtype.kind == "i" else np.ones(len(values), bool)
        self.ids, numbers = np.unique(values[has_client], return_inverse=True)
        self.owners = np.full(len(values), -1, np.int32)
        self.owners[has_client] = numbers
        self.__name__ = f"ids_{hashlib.sha256(self.owners.data).hexdigest()[:8]}"

    def __call__(self, key: Any, labels: Any, settings: Any) -> np.ndarray:
        """Return each sample's client, or raise if the ids do not fit the data."""
        if len(self.owners) != len(labels):
            raise InputError(
                f"partition has {len(self.owners):,} client ids, but there are {len(labels):,} "
                "training samples"
            )
        if len(self.ids) != settings.clients:
            raise InputError(
                f"partition names {len(self.ids):,} clients, but clients is {settings.clients:,}: "
                f"set clients={len(self.ids)}"
            )
        return self.owners


def _checked(ids: Any) -> np.ndarray:
    """Return the ids as a vector of integers or of text."""
    wanted = "partition takes one client id for each training sample"
    try:
        values = np.asarray(ids)
        if values.dtype == object:  # A data frame's column may have this type.
            values = np.asarray(values.tolist())
    except ValueError:
        raise InputError(f"{wanted}, not a list of samples for each client") from None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or not values.size:
        raise InputError(f"{wanted}, not an array of shape {values.shape}")
    if values.dtype.kind in "US":
        values = values.astype(str)
        if missing := np.isin(values, ("", "nan")).sum():
            raise InputError(f"{wanted}, and {missing:,} are missing")
        return values
    is_whole = values.dtype.kind in "biu" or (
        values.dtype.kind == "f" and (np.isfinite(values) & (values == np.floor(values))).all()
    )
    if not is_whole:
        raise InputError(f"{wanted}, as whole numbers or text and with none missing")
    return values if values.dtype.kind == "u" else values.astype(np.int64)
