"""Naming a clash between installed packages, before it surfaces as a puzzling error."""

import functools

from jdtfl.environment import clash_in
from jdtfl.settings.errors import InputError


@functools.cache
def require(need: str) -> None:
    if clash := clash_in(need):
        raise InputError(f"{clash}. {clash.advice}")
