"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from tumatorch.errors import DataError
from tumatorch.io.files import require_file

MAX_TEXT_BYTES = 2**24
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, key: str) -> str:
    """The text of the file that ``key`` names, with plain spaces and line ends."""
    require_file(path, key)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise DataError(f"{path} is over the limit of {MAX_TEXT_BYTES >> 20} MiB for a text file.")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    if "\0" in (text := decode(raw)):
        raise DataError(f"{path} is not a text file. Save it as CSV, GeoJSON or YAML, in UTF-8.")
    return text


def decode(raw: bytes) -> str:
    """Without a mark or valid UTF-8, the bytes are read as Windows-1252.

    Keys and numbers are ASCII, which all code pages share, so a wrong guess can only alter a label.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    return re.sub("[\xa0\u202f\u2009]", " ", re.sub("\r\n?", "\n", text))
