"""Recorded links in memory, and what they imply for the settings."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jdtfl.settings import SPECS, Settings
from jdtfl.settings.groups import CLIENT_SETTINGS, PATH_LOSS_SETTINGS

# Gains are used as recorded, unless the user names a fading.
AS_RECORDED = {"fading": "none"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinkTable:
    """The data behind `Channels`, which describes `links`, `sizes`, `source` and the names.

    Attributes:
        rows: Each link's row in the user's table, if the links were sorted by cell.
        place: Names such a row in messages.
    """

    links: dict[str, np.ndarray]
    sizes: np.ndarray | None
    source: dict[str, Any]
    cell_names: Sequence[str] | None = None
    client_names: Sequence[str] | None = None
    rows: np.ndarray | None = None
    place: Callable[[int], str] = str

    def __len__(self) -> int:
        return len(next(iter(self.links.values())))

    def __repr__(self) -> str:
        return f"<Channels: {self.summary}, with {', '.join(self.links)}>"

    @property
    def called(self) -> str:
        """The name of the source in messages."""
        return self.source.get("file", "channels")

    @property
    def summary(self) -> str:
        """The number of links, or of cells and their clients, in words."""
        if self.sizes is None:
            return f"a pool of {len(self):,} links"
        sizes = " to ".join(map(str, sorted({self.sizes.min(), self.sizes.max()})))
        cells = "cells" if len(self.sizes) > 1 else "cell"
        return f"{len(self.sizes):,} {cells} of {sizes} clients"

    @property
    def identity(self) -> list[str | None]:
        """The hashes of the file and of its values, which enter the id of any work on them."""
        return [self.source.get("sha256"), self.source["values_sha256"]]

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The index of each cell's first link, and then the number of links. A pool is one cell."""
        return np.append(0, np.cumsum(len(self) if self.sizes is None else self.sizes))

    def place_of(self, link: int) -> str:
        """Return where a link stands in the user's table, for a message."""
        return self.place(link if self.rows is None else int(self.rows[link]))

    @functools.cached_property
    def extremes(self) -> dict[str, tuple[float, float, bool]]:
        """Each column's minimum and maximum, and whether some of its values are empty."""
        return {
            name: (float(np.nanmin(values)), float(np.nanmax(values)), np.isnan(values).any())
            for name, values in self.links.items()
        }

    @functools.cached_property
    def medians(self) -> dict[str, float]:
        """Each column's median."""
        return {name: float(np.nanmedian(values)) for name, values in self.links.items()}

    @functools.cached_property
    def replaced(self) -> dict[str, str]:
        """The settings that the table leaves without effect, each with the reason."""
        reasons = dict.fromkeys(("radius_m", "min_distance_m"), "the channels give the clients")
        if "gain" in self.links:
            reasons |= dict.fromkeys(PATH_LOSS_SETTINGS, "the channels give the gains")
        complete = {name for name, (_, _, has_gaps) in self.extremes.items() if not has_gaps}
        column_of = {"samples_min": "samples", "samples_max": "samples", "pairing": "subchannel"}
        column_of |= {"model_bits_spread": "model_bits", **{name: name for name in CLIENT_SETTINGS}}
        return reasons | {
            setting: f"the channels have a column {column}"
            for setting, column in column_of.items()
            if column in complete
        }

    def widest(self, settings: Settings) -> Settings:
        """Return `settings` with the table's most extreme limits, to bound what may occur."""
        changes = {}
        for name in self.links.keys() & CLIENT_SETTINGS:
            *ends, has_gaps = self.extremes[name]
            if has_gaps:
                ends.append(getattr(settings, name))
            changes[name] = min(ends) if "_min_" in name else max(ends)
        if "samples" in self.links:
            low, high = np.clip(self.extremes["samples"][:2], 1, SPECS["samples_max"].high)
            changes |= {"samples_min": low, "samples_max": high}
        return settings.replace(**changes)
