"""Orthogonal multiple access (OMA), the paper's benchmark."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Scalar

from jdtfl.game.cell import CellArrays
from jdtfl.game.uplinks.base import Uplink
from jdtfl.settings import Settings


class Oma(Uplink):
    """Each of the N selected clients has 1/N of the bandwidth, with the noise of that band.

    A straggler keeps its band. The rate is R = (B/N)·log₂(1 + p·|h|² / (N₀·B/N)).
    """

    name = "oma"

    @classmethod
    def band_count(cls, cell: CellArrays, settings: Settings, dtype: Any) -> Scalar:
        """Return the number of selected clients."""
        return jnp.maximum(cell.selected.sum(dtype=dtype), 1)
