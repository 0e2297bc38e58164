"""The settings' reference page: python -m jdtfl.settings.reference > docs/settings.md"""

from jdtfl.settings.schema import SPECS, Settings

_HEAD = """# Settings

These names serve `Settings(...)`, grid files, `--set` and the result columns. *Paper* marks a
default that the paper gives; *assumed* marks this project's choice. "Own" takes
[your own part](plugins.md). `python -m jdtfl.settings.reference` generates this page.
"""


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
    return text


if __name__ == "__main__":
    print(page(), end="")
