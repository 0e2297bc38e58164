"""Names, defaults, units and limits: the one source for Python, files, flags and docs."""

from jdtfl.settings.errors import InputError, located, unknown_name
from jdtfl.settings.schema import SPECS, Settings

__all__ = ["SPECS", "InputError", "Settings", "located", "unknown_name"]
