"""Arrays as text: Octave's default format, and a bare matrix as ``savetxt`` writes it."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from tumatorch.devices import CPU, require_memory
from tumatorch.errors import DataError
from tumatorch.io.formats.base import ArrayFile
from tumatorch.io.libraries import reporting_damage
from tumatorch.io.text import decode, read_text

_NAME = re.compile(r"^[#%] name: ", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] (\w+): *(.*?) *$", re.MULTILINE)
# The space tells a comment from a spreadsheet's #DIV/0!.
_COMMENT = re.compile(r"^(%.*|#( .*)?)$", re.MULTILINE)
_NUMERIC = ("matrix", "scalar", "bool")


class OctaveFile(ArrayFile):
    """Each variable is a few ``# key: value`` lines and then its numbers, or its members."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        require_memory(6 * path.stat().st_size, CPU, f"the size of {path} (or save it with -v7)")
        entries = iter(_NAME.split(decode(path.read_bytes()))[1:])
        for entry in entries:
            self._add(*self._variable(entry, entries))

    def _variable(self, entry: str, following: Iterator[str]) -> tuple[str, Any]:
        name, _, body = entry.partition("\n")
        keys = dict(_KEYWORD.findall(body))
        kind, text = keys["type"].removeprefix("global "), _COMMENT.sub("", body).strip()
        shape = [int(keys[key]) for key in ("rows", "columns") if key in keys]
        if "ndims" in keys:
            sizes, _, text = text.partition("\n")
            shape = [int(size) for size in sizes.split()]

        def members(count: int) -> list[tuple[str, Any]]:
            return [self._variable(next(following), following) for _ in range(count)]

        value: Any = None
        if kind == "cell":
            value = [cell for _, cell in members(int(np.prod(shape)))]
        elif kind in ("scalar struct", "struct", "class", "function handle"):
            fields = dict(members(int(keys.get("length", 0))))
            value = fields if kind.endswith("struct") else None
        elif kind.endswith(_NUMERIC) and not kind.startswith("permutation"):
            self._require_size(name, int(np.prod(shape, dtype=object)))
            value = _octave_array(kind, text, shape, by_column="ndims" in keys)
        return name.strip(), value


def _octave_array(kind: str, text: str, shape: list[int], *, by_column: bool) -> Any:
    text = text.replace("NA", "nan").translate(str.maketrans("(),", "   "))
    numbers = np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    places = 2 if kind.startswith("sparse") else 0
    table = numbers.reshape(-1, places + 1 + ("complex" in kind))
    values = table[:, -2] + 1j * table[:, -1] if "complex" in kind else table[:, -1]
    if places:
        return scipy.sparse.csr_array((values, tuple(table[:, :2].T.astype(int) - 1)), shape)
    if "diagonal" in kind:
        return scipy.sparse.diags_array(values, shape=shape).tocsr()
    return values.reshape(shape, order="F" if by_column else "C")


class MatrixFile(ArrayFile):
    """One matrix with no header, a row a line. Its entries may be complex, as ``1+2i``."""

    def __init__(self, path: Path, key: str) -> None:
        super().__init__(path)
        text = _COMMENT.sub("", read_text(path, key)).replace('"', "").replace("+-", "-")
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
        if bracketed := re.search(r"\([\d.,]+\)", text):
            raise DataError(
                f"{path} has {bracketed[0]}, which may be a negative or a complex number. Write "
                "it as -1.5 or 1+2i."
            )
        delimiter = next((mark for mark in ";\t," if mark in text), None)
        if delimiter != "," and "," in text:
            if "." in text:
                raise DataError(f"{path} mixes decimal points and commas. Use one of them.")
            text = text.replace(",", ".")
        text = re.sub(r"(?m)[ \t;,]+$", "", re.sub(r"(?<=[\d.])[iIJ]\b", "j", text))
        mend = "Save it with no header, or as .npy or .mat."
        with reporting_damage(path, "is not a plain matrix of numbers", mend):
            matrix = np.loadtxt(
                text.split("\n"), complex, comments=None, delimiter=delimiter, ndmin=2
            )
        if len(matrix) > 1 and any(_counts_up(line) for line in (matrix[0], matrix[:, 0])):
            raise DataError(f"{path} seems to number its rows or columns. Save the matrix alone.")
        self._add("array", matrix)


def _counts_up(line: NDArray[Any]) -> bool:
    return len(line) > 2 and bool((np.diff(line) == 1).all())
