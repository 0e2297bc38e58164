"""Drawing on a user's own axes, which have their own style and may hold other curves."""

from collections.abc import Callable, Sequence
from typing import Any

from jdtfl.engine.export import latex_text
from jdtfl.plotting.crowding import NAMES, make_room
from jdtfl.plotting.fonts import choose_fonts
from jdtfl.plotting.layout import legend_entries, legend_title
from jdtfl.plotting.series import Series
from jdtfl.plotting.style import FILLS, quiet_glyphs, shifted, text
from jdtfl.system.messages import note


def _beside(lines: Sequence[Any], curves: Sequence[Series], name: str) -> list[Series]:
    """With looks and labels that the `lines` do not have, as far as there are any."""
    taken = {(line.get_marker(), line.get_fillstyle()) for line in lines}

    def clashes(steps: int) -> int:
        styles = (shifted(curve.style, steps) for curve in curves)
        return sum((style["marker"], style["fillstyle"]) in taken for style in styles)

    steps, labels = min(range(len(FILLS)), key=clashes), {line.get_label() for line in lines}
    is_unclear = any(curve.label in labels or (steps and not curve.label) for curve in curves)
    return [
        Series(
            ", ".join(filter(None, [label, text(name) * is_unclear])), shifted(style, steps), rows
        )
        for label, style, rows in curves
    ]


def _for_tex(label: str) -> str:
    return "\n".join(map(latex_text, label.replace(r"\$", "$").split("\n")))


def _escape_for_tex(panel: Any, lines: Sequence[Any]) -> None:
    """Under `text.usetex`, the rest of "Outage (%)" would be a comment."""
    for each in (panel.xaxis.label, panel.yaxis.label):
        each.set_text(_for_tex(each.get_text()))
    for line in lines:
        if not line.get_label().startswith("_"):
            line.set_label(_for_tex(line.get_label()))
    if panel.xaxis.get_gid() == NAMES:
        names = [_for_tex(label.get_text()) for label in panel.get_xticklabels()]
        panel.set_xticks(panel.get_xticks(), names)


def draw_on(
    panel: Any, plot: Callable[[Any, Sequence[Series]], None], curves: Sequence[Series], name: str
) -> None:
    """`name` tells these curves from any of the same labels."""

    def labels() -> list[str]:
        return [" ".join(axis.get_label_text().split()) for axis in (panel.xaxis, panel.yaxis)]

    earlier, before = list(panel.lines), labels()
    with quiet_glyphs():
        plot(panel, _beside(earlier, curves, name))
        if panel.xaxis.label.get_usetex():
            _escape_for_tex(panel, panel.lines[len(earlier) :])
        for was, now in zip(before, labels(), strict=True):
            if earlier and was and was != now:
                note(f"the axes show {was!r} already, and these curves show {now!r}")
        if entries := legend_entries([panel], panel.bbox.width / panel.figure.dpi):
            title = {"title": legend_title([panel]), "title_fontsize": "small"}
            panel.legend(entries.values(), entries.keys(), fontsize="small", **title)
        choose_fonts(panel)
        make_room(panel)
