"""Users' text in any script: drawn with a font that has it, or replaced with a warning."""

import contextlib
import functools
import unicodedata

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from tumatorch.errors import warn

# Earlier versions set every script from left to right, letter by letter.
_SHAPES_TEXT = matplotlib.__version_info__ >= (3, 11)


def legible(text: str, stand_in: str | None = None) -> str:
    """``text``, with the fonts that it needs added to the current picture's.

    If no installed font will do, the result is ``stand_in``, or else has escapes for the letters.
    """
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    needed = {letter: _family_with(letter) for letter in text}
    families = [*matplotlib.rcParams["font.family"], *filter(None, needed.values())]
    matplotlib.rcParams["font.family"] = list(dict.fromkeys(families))
    if all(needed.values()):
        return text
    shown = stand_in or "".join(
        c if needed[c] else c.encode("unicode_escape").decode() for c in text
    )
    warn(
        f"No installed font can draw {text!r}, so the picture says {shown}. Install a font for "
        f"that script, such as Noto Sans{'' if _SHAPES_TEXT else ', and matplotlib 3.11 or later'}."
    )
    return shown


@functools.cache
def _family_with(letter: str) -> str | None:
    if not _SHAPES_TEXT and unicodedata.bidirectional(letter) in ("R", "AL"):
        return None
    if ord(letter) in _letters("DejaVu Sans"):
        return "DejaVu Sans"
    return next((family for family in _families() if ord(letter) in _letters(family)), None)


@functools.cache
def _families() -> list[str]:
    """The installed families, sans serif first, with those newer than matplotlib's own list."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    # Last Resort claims every letter, and draws a box for it.
    names = {font.name for font in manager.ttflist if "lastresort" not in _squeezed(font.name)}
    return sorted(names, key=lambda name: ("sans" not in _squeezed(name), name))


def _squeezed(name: str) -> str:
    return name.lower().replace(" ", "")


@functools.cache
def _letters(family: str) -> frozenset[int]:
    try:
        properties = font_manager.FontProperties(family=[family])
        font = FT2Font(font_manager.findfont(properties, fallback_to_default=False))
    except (OSError, RuntimeError, ValueError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
