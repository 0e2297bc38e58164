"""The settings: one source of names, defaults, units and limits for Python, files and flags."""

from jdtfl.settings.schema import SPECS
from jdtfl.settings.spelling import unknown_name
from jdtfl.settings.values import Settings
from jdtfl.system.messages import InputError, located

__all__ = ["SPECS", "InputError", "Settings", "located", "unknown_name"]
