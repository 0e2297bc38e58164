"""The settings of training that a user's data and channels imply."""

from collections.abc import Collection
from typing import Any

from jdtfl.data.channels.channels import Channels
from jdtfl.data.channels.uses import implied_by
from jdtfl.data.dataset import Dataset
from jdtfl.settings import SPECS, Settings
from jdtfl.settings.implied import is_named
from jdtfl.settings.notes import note


def implied_in_training(
    datasets: Collection[Dataset], every: Collection[Settings], channels: Channels | None
) -> dict[str, Any]:
    """Data that names its clients is dealt out to them, unless the user names another partition."""
    implied, counts = implied_by(channels, "train"), [len(d.client_names or ()) for d in datasets]
    is_natural = any(s.partition == "natural" or not is_named(s, "partition") for s in every)
    if not (all(counts) and is_natural):
        return implied
    note(f"the data names {min(counts):,} clients, which partition natural keeps")
    return {"partition": "natural", "clients": min(*counts, int(SPECS["clients"].high))} | implied
