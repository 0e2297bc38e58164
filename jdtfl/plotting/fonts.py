"""Fonts for the labels that matplotlib's own cannot show, such as Chinese and Japanese ones."""

import contextlib
import functools
import os
import re
from typing import Any

from matplotlib import font_manager, patheffects
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from jdtfl.system.messages import note

_CHINESE = ("CJK SC", "Sans SC", "YaHei", "PingFang", "WenQuanYi", "SimHei", "Hiragino Sans GB")
_JAPANESE = ("CJK JP", "Sans JP", "Yu Gothic", "Meiryo", "Hiragino Sans", "IPA", "MS Gothic")
_REGULAR = (400, 500, "normal", "regular")
_KANA = re.compile("[\u3040-\u30ff]")
# Of these, one shows a box for every character, and the others cannot be scaled or embedded.
_UNFIT = re.compile("Last ?Resort|Emoji", re.IGNORECASE)


@functools.cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _file_of(family: str) -> str:
    return os.fspath(font_manager.findfont(font_manager.FontProperties(family=[family])))


def _is_truetype(family: str) -> bool:
    """The other kind of OpenType font has version 0.5 of this table."""
    table = FT2Font(_file_of(family)).get_sfnt_table("maxp")
    return table is not None and table["version"][0] > 0


def _add_new_fonts() -> None:
    """matplotlib lists the fonts once, and misses those that are installed later."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with contextlib.suppress(OSError, RuntimeError, ValueError, NotImplementedError):
            font_manager.fontManager.addfont(path)


def _families_for(missing: set[int]) -> list[str]:
    """Chinese and Japanese share characters, but not their shapes: kana tell which is meant."""
    _add_new_fonts()
    is_japanese = _KANA.search("".join(map(chr, missing)))
    liked = (*_JAPANESE, *_CHINESE) if is_japanese else (*_CHINESE, *_JAPANESE)

    def rank(name: str) -> tuple[Any, ...]:
        place = next((n for n, part in enumerate(liked) if part in name), len(liked))
        return place, "Sans" not in name, "Mono" in name, name

    regular = (
        f for f in font_manager.fontManager.ttflist if f.style == "normal" and f.weight in _REGULAR
    )
    paths = {font.name: font.fname for font in regular if not _UNFIT.search(font.name)}
    families = []
    for name in sorted(paths, key=rank):
        if missing and (left := missing - _characters(paths[name])) != missing:
            families.append(name)
            missing = left
    if missing:
        note(
            f"no installed font has {''.join(map(chr, sorted(missing)[:8]))}, so figures show "
            "boxes there. Install one, such as with apt install fonts-noto-cjk, and draw them "
            "again with jdtfl plot"
        )
    return families


def choose_fonts(artist: Any) -> None:
    """Give each label below `artist` fonts to fall back on, if its own lack a character."""
    lacking = {}
    for label in artist.findobj(Text):
        missing = {ord(c) for c in label.get_text() if not c.isascii() and c.isprintable()}
        for family in label.get_fontfamily() if missing else ():
            missing -= _characters(_file_of(family))
        if missing:
            lacking[label] = missing
    families = _families_for(set().union(*lacking.values())) if lacking else []
    # matplotlib would embed any font in a PDF as if it were TrueType, which some viewers reject.
    as_outlines = not all(map(_is_truetype, families))
    for label in lacking:
        label.set_fontfamily([*label.get_fontfamily(), *families])
        if as_outlines:
            label.set_path_effects([patheffects.Normal()])
