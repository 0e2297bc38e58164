"""The hash that names a point's work. The number of trials is left out, so a rerun tops up."""

import functools
import hashlib
import json
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jdtfl.engine import hosts
from jdtfl.numerics.paths import on_path
from jdtfl.numerics.programs import constants
from jdtfl.numerics.retracing import array_digest, calls_outside_jax
from jdtfl.settings import Settings
from jdtfl.settings.notes import note
from jdtfl.settings.plain import has_plugins, plain_settings
from jdtfl.settings.schema import DEFAULTS

# Raise this with a change that alters all results. One that alters some is a fault's correction.
MODEL_VERSION = 1


def _defining(settings: Settings, task: str) -> dict[str, Any]:
    # Defaults are left out, so that a later version's new settings do not orphan this work.
    # A user's part may read any setting, even one that is meant for training.
    plain = plain_settings(settings, "train" if has_plugins(settings) else task)
    return {name: value for name, value in plain.items() if value != DEFAULTS[name]}


def work_id(
    task: str, seed: int, settings: Settings, baseline: Settings | None = None, **more: Any
) -> str:
    defining = {
        "model_version": MODEL_VERSION,
        "task": task,
        "seed": seed,
        "settings": _defining(settings, task),
        "baseline": baseline and _defining(baseline, task),
        **more,
    }
    return digest_of(defining)


def digest_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


def forget_traces(settings: Iterable[Settings | None]) -> None:
    """JAX remembers a function by identity, and would miss an edit to a global that it reads."""
    if has_plugins(*settings):
        jax.clear_caches()


def code_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """A hash of what `function` computes, as opposed to its source.

    It sees through helpers, globals and captured arrays, and ignores comments. Tracing also shows
    a plug-in's mistakes before any work starts. Nothing shows what a callback computes, so a
    function that has one gets a new hash each time, and its work is never reused.
    """
    # As a new function, since JAX would remember a lowering on another path.
    with on_path("cpu"):
        traced = jax.jit(functools.partial(function)).trace(*arguments)
        if calls_outside_jax(traced.jaxpr):
            note(
                "your part calls code outside JAX, where an edit cannot be seen. Its points are "
                "computed anew in every run, and cannot be resumed"
            )
            return hosts.leaders_value(uuid.uuid4().hex)
        lowered = traced.lower(lowering_platforms=("cpu",))
    if "jax.const" not in (text := lowered.as_text()):
        return digest_of(text)
    # Newer JAX passes large captured arrays as arguments, and so leaves them out of the text.
    return digest_of([text, *map(array_digest, constants(traced.jaxpr))])
