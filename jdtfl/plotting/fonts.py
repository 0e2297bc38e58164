"""Fallback fonts for labels that matplotlib's own font cannot show, such as Chinese ones."""

import contextlib
import functools
import re
from typing import Any

from matplotlib import font_manager, patheffects
from matplotlib.text import Text

from jdtfl.system.messages import note

# Chinese and Japanese share characters, but draw them differently. Kana show which is meant.
_KANA = re.compile("[\u3040-\u30ff]")
_JAPANESE_FONT = re.compile(r" JP|Yu Gothic|Meiryo|Hiragino Sans$|IPA|MS Gothic")
_CHINESE_FONT = re.compile(r" SC|YaHei|PingFang|WenQuanYi|SimHei|Hiragino Sans GB")
# The first shows a box for every character, and emoji fonts cannot be scaled or embedded.
_UNUSABLE_FONT = re.compile("Last ?Resort|Emoji", re.IGNORECASE)


@functools.cache
def _characters_in(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError):
        return frozenset()


def _installed_fonts() -> dict[str, str]:
    """Return a file of each family, with fonts that were installed after matplotlib listed them."""
    manager = font_manager.fontManager
    for path in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        with contextlib.suppress(OSError, RuntimeError, ValueError, NotImplementedError):
            manager.addfont(path)
    return {f.name: f.fname for f in manager.ttflist if not _UNUSABLE_FONT.search(f.name)}


def _missing_characters(label: Text) -> set[str]:
    if label.get_text().isascii():
        return set()
    own_font = font_manager.findfont(label.get_fontproperties())
    return set(filter(str.isprintable, label.get_text())) - _characters_in(own_font)


def add_fallback_fonts(artist: Any) -> None:
    """Let matplotlib fall back on installed fonts for the characters that labels' fonts lack."""
    labels = [label for label in artist.findobj(Text) if _missing_characters(label)]
    if not labels:
        return
    missing = set().union(*map(_missing_characters, labels))
    fonts = {n: path for n, path in _installed_fonts().items() if missing & _characters_in(path)}
    preferred = _JAPANESE_FONT if _KANA.search("".join(missing)) else _CHINESE_FONT
    families = sorted(
        fonts, key=lambda n: (not preferred.search(n), "Sans" not in n, "Mono" in n, n)
    )
    for label in labels:
        label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *families])))
        if not all(path.lower().endswith(".ttf") for path in fonts.values()):
            # This draws outlines. A PDF would embed any font as TrueType, which some viewers
            # reject.
            label.set_path_effects([patheffects.Normal()])
    if boxes := sorted(missing.difference(*map(_characters_in, fonts.values()))):
        note(
            f"no installed font has {''.join(boxes[:8])}, so figures show boxes there. Install "
            "one, such as with apt install fonts-noto-cjk, and draw them again with jdtfl plot"
        )
