"""A table's headings, however they are worded: what each names, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from tumatorch.io.matching import Wanted

X = Wanted("x", ("easting", "eastings", "east", "e", "x easting", "easting x", "rechtswert"))
Y = Wanted("y", ("northing", "northings", "north", "n", "y northing", "northing y", "hochwert"))
Z = Wanted(
    "z",
    (
        *("height", "heights", "h", "ht", "hgt", "z height", "height z", "up", "hohe", "hoehe"),
        *("agl", "altitude agl", "alt agl", "elevation agl"),
    ),
    hints=("elevation", "elev", "altitude", "alt", "amsl", "asl", "msl", "hauteur", "altura"),
    required=False,
)
LONGITUDE = Wanted("x", ("lon", "long", "lng", "longitude"))
LATITUDE = Wanted("y", ("lat", "latitude"))
# Words that say what a map's column measures, and not whose it is.
GAIN_WORDS = re.compile("(path)?(gain|gains|loss)?(db)?|pl|dbm|rsrp|rssi?|linear|value")
METRES = frozenset({"m", "metre", "metres", "meter", "meters"})
OTHER_UNITS = {
    **dict.fromkeys(("km", "kilometres", "kilometers"), "kilometres"),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "degrees"),
    **dict.fromkeys(("ft", "feet", "foot", "ftus", "usft"), "feet"),
    **{unit: unit for unit in ("cm", "mm", "mi", "miles", "yd", "yards", "px", "pixels")},
}
# Words that qualify a column without changing what it is, as in `pos_x` or `antenna height`.
_FILLERS = re.compile(
    "pos|position|point|coord|coords|coordinate|koordinate|koord|loc|location|local|utm|proj|"
    "site|ap|bs|station|antenna|ant|antennen|mast|tower|pole|mounting|rx|vertex|corner|agl|in|of|"
    "wgs84|wgs|84|gps|dd"
)
_RUN_TOGETHER = re.compile(
    f"(?:{_FILLERS.pattern})?([xyz]|height|hohe|name|id)(?:{_FILLERS.pattern}|m)?"
)


@dataclass(frozen=True)
class Heading:
    """A cell such as ``pos_x (m)``: its words, those that matter, its unit and its column."""

    text: str
    words: tuple[str, ...]
    core: str
    unit: str
    place: int

    @classmethod
    def parse(cls, text: str, place: int = 0) -> "Heading":
        plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text[:80]))
        plain = re.sub("(?<=[a-z])(?=[A-Z])", " ", plain.replace("dB", "db")).casefold()
        plain = re.sub(r"above.?ground(.?level)?|a\.g\.l", "agl", plain)
        words = re.findall(r"[^\W_]+|°", plain)
        units = [word for word in words[1:] if word in METRES or word in OTHER_UNITS]
        words = words[:1] + [word for word in words[1:] if word not in units]
        kept = [word for word in words if not _FILLERS.fullmatch(word)] or words
        core = " ".join(
            glued[1] if (glued := _RUN_TOGETHER.fullmatch(word)) else word for word in kept
        )
        unit = next((unit for unit in units if unit in OTHER_UNITS), "")
        return cls(text, tuple(words), core, unit, place)

    def __str__(self) -> str:
        return self.text

    @property
    def plain(self) -> str:
        return "".join(self.words)

    @property
    def spellings(self) -> tuple[str, str]:
        return self.plain, self.core.replace(" ", "")

    def resembles(self, wanted: Wanted) -> bool:
        """Whether it may have been meant as ``wanted``. A one-letter alias says too little."""
        names = {wanted.name, *wanted.aliases}
        distinctive = {wanted.name, *wanted.hints, *(name for name in names if len(name) > 1)}
        if wanted.required:
            return self.core in distinctive
        return self.core in names or any(w.rstrip("0123456789") in distinctive for w in self.words)


def candidates(headings: Sequence[Heading], wanted: Wanted, given: str | None) -> list[Heading]:
    """The headings that may be ``wanted``, or those that the user's ``given`` name means."""
    if given is None:
        return wanted.among(headings)
    exact = [one for one in headings if one.text.lstrip("# ").casefold() == given.casefold()]
    words = Heading.parse(given).words
    return exact or [one for one in headings if words and one.words == words]
