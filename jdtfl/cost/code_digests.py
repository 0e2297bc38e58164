"""The digest of what users' parts and metrics compute in a cost trial, for the id of its work."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdtfl.cost import kernel
from jdtfl.cost.measures import as_proposed, outcome_of
from jdtfl.cost.sampling import Sampler
from jdtfl.cost.stages import CLIENT_AXES, drawn_fields
from jdtfl.engine import devices
from jdtfl.engine.identity import code_digest, digest_of
from jdtfl.game.cell import MASK_FIELDS, CellArrays
from jdtfl.game.ordering import arrange
from jdtfl.game.result import Allocation, field_dtype, has_client_axis
from jdtfl.numerics.precision import precision_scope
from jdtfl.numerics.streams import words_of
from jdtfl.settings import Settings
from jdtfl.settings.packing import Packing, pack
from jdtfl.settings.tracked_settings import has_plugins


def _apply_metrics(packing: Packing, quantities: Any, key: Any, drawn: Any, allocation: Any) -> Any:
    settings, cell = (
        packing.unpack(quantities),
        CellArrays(**drawn, key=jax.random.wrap_key_data(key)),
    )
    ordered = arrange(cell, settings).as_chosen(allocation.decoding_rank, allocation.subchannel)
    return outcome_of(ordered.cell, allocation, ordered.settings)


def _digest_of_metrics(settings: Settings, drawn: tuple[str, ...]) -> str:
    """Trace the metrics on a cell's shapes alone, which is far quicker than tracing its solver."""

    def like(dtype: str, client_axes: int) -> Any:
        return jax.ShapeDtypeStruct((settings.selected,) * client_axes, dtype)

    packing, quantities = pack(settings, precision := settings.precision)
    cell = {n: like("bool" if n in MASK_FIELDS else precision, CLIENT_AXES[n]) for n in drawn}
    allocation = Allocation._make(
        like(field_dtype(name, precision), has_client_axis(name)) for name in Allocation._fields
    )
    function = functools.partial(_apply_metrics, packing)
    return code_digest([], function, quantities, words_of(0), cell, allocation)


def _digest_of_parts(
    involved: list[Settings], structure: kernel.Structure, arguments: kernel.Arguments
) -> str:
    trial = functools.partial(kernel.solve_trial, structure)
    return code_digest(involved, trial, devices.shapes_of(arguments), words_of(0), np.int32(0))


def digest_of_code(
    known: dict[Any, str],
    sampler: Sampler,
    arguments: kernel.Arguments,
    settings: Settings,
    baseline: Settings | None = None,
) -> str:
    """Return the digest of the users' code at a point.

    Args:
        known: The digests that have been traced so far, which this adds to.
        sampler: How the point's cells are drawn.
        arguments: What its kernel is called with.
        settings: Its settings, which hold some part or metric.
        baseline: Those of its baseline, if any.
    """
    involved = [settings, baseline] if baseline else [settings]
    traces: dict[Any, Callable[[], str]] = {}
    bare = [each.replace(metrics=()) if each.metrics else each for each in involved]
    if has_plugins(*bare):
        structure, quantities = kernel.structure_of(bare[0], bare[1] if baseline else None, None)
        structure, arguments = (
            structure._replace(sampler=sampler),
            arguments._replace(quantities=quantities),
        )
        traces[structure] = functools.partial(_digest_of_parts, involved, structure, arguments)
    for each in (*involved, as_proposed(settings)) if settings.metrics else ():
        drawn = drawn_fields(each, sampler)[0]
        traces[pack(each, each.precision)[0], drawn] = functools.partial(
            _digest_of_metrics, each, drawn
        )
    for key in [key for key in traces if key not in known]:
        with precision_scope(settings.precision):
            known[key] = traces[key]()
    digests = [known[key] for key in traces]
    return digest_of(digests) if settings.metrics else digests[0]
