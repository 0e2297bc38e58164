"""The cells of some channels as a batch, for `solve` and `solve_many`."""

from typing import Any

import jax
import numpy as np

from jdtfl.data.channels.channels import AS_RECORDED, Channels
from jdtfl.data.channels.checks import check_as_cells
from jdtfl.game.cell import Cell
from jdtfl.game.drawing import trace_user_channel
from jdtfl.game.recorded import recorded_cell
from jdtfl.numerics.precision import cast_settings, precision_scope
from jdtfl.numerics.retracing import Trace, jit_with_parts
from jdtfl.numerics.single_cell import blocked_under_vmap
from jdtfl.numerics.streams import trial_key, words_of
from jdtfl.radio.path_loss import path_gain
from jdtfl.settings import Settings
from jdtfl.settings.parts import Plugin
from jdtfl.settings.schema import CLIENT_SETTINGS, DEFAULTS
from jdtfl.settings.spec import checked_seed
from jdtfl.settings.values import with_implied_defaults
from jdtfl.system.messages import each_note_once


def _own_fading(seed_words: Any, numbers: Any, links: Any, settings: Settings) -> Trace | None:
    """A user's path loss has been applied already."""
    return trace_user_channel(settings.replace(path_loss=DEFAULTS["path_loss"]))


@jit_with_parts(_own_fading)
def _cells(seed_words: Any, numbers: Any, links: dict[str, Any], settings: Settings) -> Cell:
    @blocked_under_vmap
    def cell(seed_words: Any, number: Any, own: dict[str, Any], settings: Settings) -> Cell:
        return recorded_cell(trial_key(seed_words, words_of(0), number), own, settings)

    return jax.vmap(cell, (None, 0, 0, None))(seed_words, numbers, links, settings)


def draws(channels: Channels, settings: Settings) -> bool:
    """Whether anything random is added to the table."""
    spread = settings.nonzero & {"shadowing_db", "model_bits_spread"}
    return "samples" not in channels.links or settings.fading != "none" or bool(spread)


def batch(
    channels: Channels, numbers: Any, settings: Settings, seed: int, keyed: bool = True
) -> Cell:
    """These cells, padded to the largest. Cell i has the draws of a sweep's trial i."""
    first, sizes = channels.starts[numbers, None], np.diff(channels.starts)[numbers, None]
    active = (clients := np.arange(sizes.max())[None]) < sizes
    taken = first + np.minimum(clients, sizes - 1)
    links = {name: own[taken].astype(settings.precision) for name, own in channels.links.items()}
    if "gain" in links and not (keyed or draws(channels, settings)):  # nothing to compile
        unread = ("distance_m", *["subchannel"] * (settings.subchannels == 1))
        for name in links.keys() & CLIENT_SETTINGS:
            links[name][np.isnan(links[name])] = getattr(settings, name)
        return Cell(**{n: own for n, own in links.items() if n not in unread}, active=active)
    settings = settings.replace(selected=taken.shape[1])
    if "gain" not in links and isinstance(settings.path_loss, Plugin):
        # Outside `jit`, a user's law may use NumPy.
        distance_m = jax.numpy.asarray(links["distance_m"].ravel())
        gain = path_gain(distance_m, cast_settings(settings, settings.precision))
        links["gain"] = np.reshape(np.asarray(gain), taken.shape)
    cells = _cells(words_of(seed), np.array(numbers, np.uint32), links, settings)
    return cells.replace(active=active)


@each_note_once()
def all_cells(channels: Channels, settings: Settings, seed: int) -> Cell:
    settings = with_implied_defaults(settings, AS_RECORDED)
    check_as_cells(channels, settings)
    with precision_scope(settings.precision):
        return batch(channels, np.arange(len(channels.starts) - 1), settings, checked_seed(seed))
