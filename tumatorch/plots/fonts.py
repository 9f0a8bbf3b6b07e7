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
    return next((font.name for font in _fonts() if ord(letter) in _letters(font.fname)), None)


@functools.cache
def _fonts() -> list[font_manager.FontEntry]:
    """The upright face of each installed family, the usual one first and then other sans serifs."""
    manager = font_manager.fontManager
    # matplotlib's stored list lacks the fonts that were installed after it was made.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    upright = [font for font in manager.ttflist if font.style == "normal"]
    faces = {
        font.name: font for font in sorted(upright, key=_distance_from_regular_weight, reverse=True)
    }
    return sorted(
        # Last Resort claims every letter, and draws a box for it.
        (font for name, font in faces.items() if "lastresort" not in name.lower().replace(" ", "")),
        key=lambda f: (
            f.name != "DejaVu Sans",
            _distance_from_regular_weight(f),
            "Sans" not in f.name,
            f.name,
        ),
    )


def _distance_from_regular_weight(font: font_manager.FontEntry) -> int:
    return abs(int(font_manager.weight_dict.get(str(font.weight), font.weight)) - 400)


@functools.cache
def _letters(path: str) -> frozenset[int]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError, ValueError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
