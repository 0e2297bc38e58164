"""The settings' reference page: python -m jdtfl.settings.reference > docs/settings.md"""

from jdtfl.settings.conversion import listed_units, units_for
from jdtfl.settings.schema import SPECS, Settings
from jdtfl.settings.spec import ROUNDING

_HEAD = """# Settings

These names serve `Settings(...)`, grid files, `--set` and the result columns. *Paper* marks a
default that the paper gives; *assumed* marks this project's choice. "Own" takes
[your own part](plugins.md). Values may have [units](#units).
`python -m jdtfl.settings.reference` generates this page.
"""
_UNITS = """
## Units

A name ends in the unit that is stored, and that a plain number has. In grid files, `--set` and
`Settings`, text may name another: `power_max_w = "23 dBm"`, `deadline_s = "500 ms"`. One value in
two spellings is the same work, and a unit of another dimension is refused.

| for | units |
| --- | --- |
{}
`b` is a bit and `B` a byte, and `mb` is refused. Prefixes are decimal, but for `KiB` and its like.
A number that misses a limit or a whole number by {rounding:g} of itself or less, as after float32
or `numpy.geomspace`, counts as that number.
"""


def _units() -> str:
    names: dict[str, list[str]] = {}
    for name in filter(units_for, SPECS):
        names.setdefault(listed_units(name), []).append(f"`{name}`")
    rows = (f"| {', '.join(own)} | {units} |\n" for units, own in names.items())
    return _UNITS.format("".join(rows), rounding=ROUNDING)


def _row(name: str) -> str:
    spec, default = SPECS[name], getattr(Settings(), name)
    values = ", ".join(
        [*(f"`{choice}`" for choice in spec.choices), *["own"] * (spec.kind == "part")]
    )
    shown = f"{default:g}" if isinstance(default, float | int) else f"`{default}`"
    shown = f"`{str(default).lower()}`" if spec.kind == "flag" else shown
    values = values or f"{spec.low:g} to {spec.high:g}"
    return f"| `{name}` | {shown} | {spec.source} | {values} | {spec.meaning} |\n"


def page() -> str:
    text = _HEAD
    for title, training_only in (("The cell and the game", False), ("Training only", True)):
        text += f"\n## {title}\n\n| name | default | source | values | meaning |\n{'| --- ' * 5}|\n"
        text += "".join(_row(name) for name in SPECS if SPECS[name].training_only == training_only)
    return text + _units()


if __name__ == "__main__":
    print(page(), end="")
