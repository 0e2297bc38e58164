"""The checks of settings, data and channels before a run starts."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from jdtfl.data.channels.channels import Channels
from jdtfl.data.dataset import Dataset
from jdtfl.data.tables.table import listed
from jdtfl.engine.grid import Point
from jdtfl.game.heterogeneity import differing_settings
from jdtfl.game.schemes import check_solver_supports
from jdtfl.game.uplinks.air import check_analogue
from jdtfl.learning.evaluation import BUILT_IN_METRICS
from jdtfl.learning.network import value_count
from jdtfl.learning.partition import Partition
from jdtfl.learning.round_context import no_validation_set
from jdtfl.learning.superposition import check_over_the_air
from jdtfl.numerics.precision import check_precision
from jdtfl.settings import SPECS, InputError, Settings
from jdtfl.settings.metrics import check_built_in
from jdtfl.settings.parts import Plugin
from jdtfl.settings.per_client import client_values_in, replace_client_values, with_checked_shapes
from jdtfl.settings.unused_settings import has_fixed_rate
from jdtfl.settings.values import access_of, is_named, partition_sets_sizes
from jdtfl.system.messages import note

MAX_REPUTATIONS = 50_000_000
MAX_UPLOAD_VALUES = 2**31
_NEED_VALIDATION_SET = ("roni", "class_check", "fltrust")


def check_training_settings(settings: Settings, clients_known: bool = True) -> None:
    """Raise an InputError if these settings cannot be trained with.

    Unless `clients_known`, a file may yet say how many clients there are.
    """
    check_precision(settings.precision)
    if clients_known and settings.selected > settings.clients:
        raise InputError(f"selected ({settings.selected}) is above clients ({settings.clients})")
    if clients_known and settings.resolved("rounds") * settings.clients > MAX_REPUTATIONS:
        raise InputError(f"rounds × clients is past the limit of {MAX_REPUTATIONS:,}")
    if clients_known and client_values_in(settings):
        with_checked_shapes(settings, settings.clients, SPECS)
    for metric in settings.metrics:
        check_built_in(metric, BUILT_IN_METRICS)
    if settings.scheme != "ideal":
        check_solver_supports(settings, settings.resolved("selected"))
    if access_of(settings) == "over_the_air":
        check_over_the_air(settings)
        sizes = differing_settings(
            settings, ["model_bits"] if settings.accounting == "paper" else []
        )
        check_analogue(settings, coupled=False, sized=bool(sizes))
    if not settings.validation_samples and settings.defence in _NEED_VALIDATION_SET:
        raise no_validation_set(settings)


def check_rates(points: Iterable[Settings]) -> None:
    """Raise if a grid varies a learning rate that a ready-made optimiser would ignore."""
    rates: dict[object, float] = {}
    for settings, prefix in itertools.product(points, ("", "server_")):
        optimiser, rate = (getattr(settings, prefix + n) for n in ("optimiser", "learning_rate"))
        if has_fixed_rate(optimiser) and rates.setdefault((prefix, optimiser), rate) != rate:
            raise InputError(
                f"{prefix}learning_rate varies, but a ready-made optimiser has its own rate, so "
                "the rows would be equal. Pass a function of the rate, such as optax.adam"
            )


def check_before_data(points: Sequence[Point]) -> None:
    """Make the checks of a grid that need no data, before any download."""
    check_rates(point.settings for point in points)
    for _, settings, _ in points:
        check_training_settings(settings, clients_known=is_named(settings, "clients"))


def _check_recorded(settings: Settings, channels: Channels) -> None:
    if "samples" in channels.links and partition_sets_sizes(settings):
        note(
            f"ignoring the column samples: partition {settings.partition} gives the clients' sizes"
        )
    elif channels.extremes.get("samples", (1,))[0] < 1:
        place = channels.place_of(int(channels.links["samples"].argmin()))
        raise InputError(f"{channels.called}: {place}: in training, a client needs a sample")
    if "model_bits" in channels.links and settings.accounting == "actual":
        note("ignoring the column model_bits: actual accounting takes the model's true size")


def _check_natural(settings: Settings, data: Dataset) -> None:
    if data.client_names is None:
        raise InputError(
            "partition natural needs data that names its clients: LEAF's JSON, or a table with a "
            "client column"
        )
    if settings.clients > (count := len(data.client_names)):
        raise InputError(f"clients is {settings.clients:,}, but the data has {count:,}")
    if settings.clients < count:
        note(f"training on the first {settings.clients:,} of the data's {count:,} clients")


def _with_widest_sizes(settings: Settings) -> Settings:
    """Return `settings` with one minimum and one maximum data size, which hold for all clients."""
    return replace_client_values(settings, lambda name, own: own.extremes()[name == "samples_max"])


def check_data(settings: Settings, data: Dataset, channels: Channels | None = None) -> None:
    """Raise an InputError if the data cannot be partitioned as the settings ask."""
    available, settings = len(data.train_labels), _with_widest_sizes(settings)
    needed = settings.validation_samples + settings.clients * settings.samples_min
    if channels:
        _check_recorded(settings, channels)
    if settings.partition == "natural":
        _check_natural(settings, data)
    if partition_sets_sizes(settings) or (channels and "samples" in channels.links):
        if settings.validation_samples + settings.clients > available:
            raise InputError(
                f"the {available:,} training samples are too few for {settings.clients:,} clients "
                f"and {settings.validation_samples:,} for validation. Lower validation_samples"
            )
    elif needed > available:
        raise _too_few_samples(settings, data, needed - available)
    if settings.partition == "non_iid":
        _check_classes(settings, data)


def _check_classes(settings: Settings, data: Dataset) -> None:
    counts, labels_each = np.asarray(data.class_counts), settings.resolved("labels_per_client")
    if labels_each > len(counts):
        raise InputError(f"labels_per_client is above the data set's {len(counts)} classes")
    if (rare := counts < (part := settings.samples_min // labels_each)).any():
        labels = np.arange(len(counts)) if data.label_values is None else data.label_values
        note(
            f"under non_iid a client takes at least {part:,.0f} samples of a class, so others "
            f"stand in for the rare classes {listed(np.asarray(labels, str)[rare].tolist())}"
        )


def note_surplus_labels(settings: Settings, data: Dataset, partition: Partition) -> None:
    """Give a note if `non_iid` had to fill a client from the remainders of several classes."""
    owners = np.repeat(np.arange(len(partition.sizes)), partition.sizes)
    labels = np.asarray(data.train_labels)[partition.order[: len(owners)]]
    classes, labels_each = len(data.class_counts), settings.resolved("labels_per_client")
    if np.bincount(np.unique(owners * classes + labels) // classes).max() > labels_each:
        note(
            "the classes do not divide into such large parts, so under non_iid a few clients get "
            f"their remainders, and hold more than labels_per_client = {labels_each} classes"
        )


def check_model_size(settings: Settings, parameters: object) -> None:
    """Raise an InputError if a round's uploads would be too large to index."""
    size = value_count(parameters)
    if size * settings.selected > MAX_UPLOAD_VALUES:
        raise InputError(
            f"selected × the model's {size:,} parameters is past the limit of {MAX_UPLOAD_VALUES:,}"
        )


def partition_error(
    settings: Settings, data: Dataset, partition: Partition, is_recorded: bool
) -> InputError:
    """Return the error that explains a partition's shortfall.

    `is_recorded` says whether the clients' sizes come from a user's channels.
    """
    if not partition_sets_sizes(settings):
        return _too_few_samples(
            _with_widest_sizes(settings), data, float(partition.shortfall), is_recorded
        )
    holders = np.count_nonzero(partition.sizes)
    if partition.shortfall == settings.resolved("selected") - holders:
        return InputError(
            f"partition {settings.partition} gives samples to {holders} clients, but selected is "
            f"{settings.resolved('selected')}"
        )
    return InputError(
        f"partition {settings.partition} gives samples to clients beyond {settings.clients - 1}: "
        f"they count from 0, and clients is {settings.clients}"
    )


def _too_few_samples(
    settings: Settings, data: Dataset, shortfall: float, is_recorded: bool = False
) -> InputError:
    sizes = f"{settings.samples_min:,.0f} to {settings.samples_max:,.0f} each"
    names = "clients, samples_min or samples_max"
    if is_recorded:
        sizes, names = "the channels' samples", "those, or set that column to ignore"
    if shortfall <= settings.validation_samples:
        names += ". validation_samples may be 0 under a defence that needs none, such as none"
    return InputError(
        f"too few samples for the {settings.partition} partition: the {len(data.train_labels):,} "
        f"training samples fall at least {shortfall:,.0f} short of {settings.clients:,} clients "
        f"with {sizes} and {settings.validation_samples:,} for validation. Lower {names}"
    )


def broken_limit_error(settings: Settings, number: int) -> InputError:
    """Return the error for the round with this number, whose record is `invalid`."""
    wrong_subchannel = f"a subchannel that is no whole number from 0 to {settings.subchannels - 1}"
    faults = {
        "scheme": "broke a limit on power, frequency or twin ratio",
        "decoding_order": "gave a priority that is NaN",
        "pairing": f"gave {wrong_subchannel}",
        "air_power": "broke a limit on power, or gave a denoising factor that is not positive",
        "compressor": "gave a negative size, NaN or infinity",
        "selection": f"gave a weight that is negative or not finite, or {wrong_subchannel}",
    }
    own = [name for name in faults if isinstance(getattr(settings, name), Plugin)] or ["scheme"]
    causes = (f"{name} {getattr(settings, name)} {faults[name]}" for name in own)
    return InputError(f"{', or '.join(causes)} in round {number}")
