"""Recorded links in memory, and the cells that they make."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jdtfl.game.cell import Cell
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.schema import (
    CLIENT_SETTINGS,
    PATH_LOSS_SETTINGS,
)

# Gains are used as recorded, unless the user names a fading.
AS_RECORDED = {"fading": "none"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Channels:
    """A pool of links, or recorded cells. Get one from `load_channels`.

    Attributes:
        links: by name, an array with an entry for each link, cell after cell: "gain", which is
            linear, or "distance_m"; and "samples" and the limits, if given. An empty limit is NaN.
        sizes: the number of links in each cell; None for a pool.
        source: what a manifest records: the file, its hash, and how its columns were read.
    """

    links: dict[str, np.ndarray]
    sizes: np.ndarray | None
    source: dict[str, Any]
    cell_names: Sequence[str] | None = None
    client_names: Sequence[str] | None = None
    rows: np.ndarray | None = None  # each link's in the table, if they were rearranged
    place: Callable[[int], str] = str  # of such a row

    def __len__(self) -> int:
        return len(next(iter(self.links.values())))

    def __repr__(self) -> str:
        return f"<Channels: {self.summary}, with {', '.join(self.links)}>"

    @property
    def called(self) -> str:
        return self.source.get("file", "channels")

    @property
    def summary(self) -> str:
        if self.sizes is None:
            return f"a pool of {len(self):,} links"
        sizes = " to ".join(map(str, sorted({self.sizes.min(), self.sizes.max()})))
        return f"{len(self.sizes):,} cell{'s' * (len(self.sizes) > 1)} of {sizes} clients"

    @property
    def identity(self) -> list[str | None]:
        """What goes into the id of work on these channels."""
        return [self.source.get("sha256"), self.source["values_sha256"]]

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Each cell's first link, and the end of the last. A pool counts as one cell."""
        return np.append(0, np.cumsum(len(self) if self.sizes is None else self.sizes))

    def place_of(self, link: int) -> str:
        return self.place(link if self.rows is None else int(self.rows[link]))

    @functools.cached_property
    def extremes(self) -> dict[str, tuple[float, float, bool]]:
        """Each column's least and greatest value, and whether some are empty."""
        return {
            name: (float(np.nanmin(values)), float(np.nanmax(values)), np.isnan(values).any())
            for name, values in self.links.items()
        }

    @functools.cached_property
    def medians(self) -> dict[str, float]:
        return {name: float(np.nanmedian(values)) for name, values in self.links.items()}

    @functools.cached_property
    def replaced(self) -> dict[str, str]:
        """The settings that the table leaves without effect, each with the reason."""
        reasons = dict.fromkeys(("radius_m", "min_distance_m"), "the channels give the clients")
        if "gain" in self.links:
            reasons |= dict.fromkeys(PATH_LOSS_SETTINGS, "the channels give the gains")
        whole = {name for name, (_, _, has_gaps) in self.extremes.items() if not has_gaps}
        columns = {"samples_min": "samples", "samples_max": "samples"}
        columns |= {"model_bits_spread": "model_bits", **{name: name for name in CLIENT_SETTINGS}}
        reason = "the channels have a column {}".format
        return reasons | {name: reason(own) for name, own in columns.items() if own in whole}

    def widest(self, settings: Settings) -> Settings:
        """`settings` with the table's extremes for limits, for estimates of what may occur."""
        changes = {}
        for name in self.links.keys() & CLIENT_SETTINGS:
            *ends, has_gaps = self.extremes[name]
            ends += [getattr(settings, name)] * int(has_gaps)
            changes[name] = min(ends) if "_min_" in name else max(ends)
        if "samples" in self.links:
            least, most = np.clip(self.extremes["samples"][:2], 1, SPECS["samples_max"].high)
            changes |= {"samples_min": least, "samples_max": most}
        return settings.replace(**changes)

    def cells(self, settings: Settings | None = None, seed: int = 0) -> Cell:
        """All cells, stacked for `solve_many` and padded to the largest. A pool is one cell."""
        from jdtfl.data.channels.cells import all_cells

        return all_cells(self, settings or Settings(), seed)
