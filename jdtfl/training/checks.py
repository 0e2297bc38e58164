"""What must hold before a run starts."""

from collections.abc import Iterable

import jax

from jdtfl.data.dataset import Dataset
from jdtfl.game.schemes import check_cost_settings
from jdtfl.numerics.precision import check_precision
from jdtfl.settings import InputError, Settings
from jdtfl.settings.idle import has_fixed_rate

MAX_REPUTATIONS = 50_000_000
MAX_UPLOAD_VALUES = 2**31


def check_training_settings(settings: Settings) -> None:
    check_precision(settings.precision)
    if settings.selected > settings.clients:
        raise InputError(f"selected ({settings.selected}) is above clients ({settings.clients})")
    if settings.resolved("rounds") * settings.clients > MAX_REPUTATIONS:
        raise InputError(f"rounds × clients is past the limit of {MAX_REPUTATIONS:,}")
    if settings.scheme != "ideal":
        check_cost_settings(settings)


def check_rates(points: Iterable[Settings]) -> None:
    rates: dict[object, float] = {}
    for settings in filter(has_fixed_rate, points):
        if rates.setdefault(settings.optimiser, settings.learning_rate) != settings.learning_rate:
            raise InputError(
                "learning_rate varies, but a ready-made optimiser has its own rate, so the "
                "rows would be equal. Pass a function of the rate, as in optimiser=optax.adam"
            )


def check_data(settings: Settings, data: Dataset) -> None:
    available, classes = len(data.train_labels), len(data.class_counts)
    needed = settings.validation_samples + settings.clients * settings.samples_min
    if needed > available:
        raise too_few_samples(settings, data, needed - available)
    if settings.partition == "non_iid" and settings.resolved("labels_per_client") > classes:
        raise InputError(f"labels_per_client is above the data set's {classes} classes")


def check_model_size(settings: Settings, parameters: object) -> None:
    size = sum(leaf.size for leaf in jax.tree.leaves(parameters))
    if size * settings.selected > MAX_UPLOAD_VALUES:
        raise InputError(
            f"selected × the model's {size:,} parameters is past the limit of {MAX_UPLOAD_VALUES:,}"
        )


def too_few_samples(settings: Settings, data: Dataset, shortfall: float) -> InputError:
    return InputError(
        f"too few samples for the {settings.partition} partition: the {len(data.train_labels):,} "
        f"training samples fall at least {shortfall:,.0f} short of {settings.clients:,} clients "
        f"with {settings.samples_min:,.0f} to {settings.samples_max:,.0f} each and "
        f"{settings.validation_samples:,} for validation. Lower clients, samples_min or samples_max"
    )
