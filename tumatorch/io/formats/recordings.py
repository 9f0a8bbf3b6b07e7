"""SigMF recordings, and what to say of raw samples that nothing describes."""

import re
import tarfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError
from tumatorch.io.formats.base import ALL, ArrayFile
from tumatorch.io.libraries import library, reporting_damage

_META, _ARCHIVES = ".sigmf-meta", (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
# The package guesses at other names, such as `complex64`, and misreads them.
_COMPLEX = re.compile(r"c(f32|f64|[iu](8|16|32))(_[lb]e)?")
_METADATA_ADVICE = (
    "Give plain JSON, with a core:datatype such as cf32_le and a whole core:num_channels."
)
# The SigMF datatype that each suffix of a raw file usually stands for.
RAW_SUFFIXES = {
    **dict.fromkeys((".bin", ".dat", ".iq", ".raw", ".cfile", ".cf32", ".fc32"), "cf32_le"),
    **dict.fromkeys((".cs16", ".sc16", ".ci16"), "ci16_le"),
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "ci8"),
    ".cu8": "cu8",
    ".cf64": "cf64_le",
}


def is_sigmf(path: Path) -> bool:
    """By name, since samples have no mark. A raw file counts once it has metadata beside it."""
    described = path.suffix.lower() in RAW_SUFFIXES and path.with_suffix(_META).is_file()
    return described or path.name.lower().endswith(
        (_META, ".sigmf-data", ".sigmf-collection", *_ARCHIVES)
    )


def missing_metadata_error(path: Path) -> DataError:
    """The error for samples with no metadata, which holds the metadata to write."""
    datatype = RAW_SUFFIXES.get(path.suffix.lower(), "cf32_le")
    return DataError(
        f"{path} looks like raw IQ samples, which do not state their type or their number of "
        f"antennas. Describe them in {path.with_suffix(_META)}, with your own datatype (such as "
        "cf32_le, ci16_le or cu8) and F interleaved channels, and add scenario.codebook=FILE:\n"
        f'{{"global": {{"core:dataset": "{path.name}", "core:datatype": "{datatype}", '
        '"core:num_channels": F, "core:version": "1.2.0"}, "captures": [], "annotations": []}'
    )


class SigmfFile(ArrayFile):
    """One recording, as the array ``(samples, channels)``."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._recording = recording = self._open()
        datatype, segments = recording.get_global_field("core:datatype"), recording.get_captures()
        if not _COMPLEX.fullmatch(datatype):
            raise DataError(
                f"{path} has core:datatype {datatype}. Give complex samples under SigMF's name for "
                "them, such as cf32_le, ci16_le or cu8."
            )
        if any(segment.get("core:header_bytes") for segment in segments[1:]):
            raise DataError(f"{path} has headers among its samples. Save the samples alone.")
        self.shapes["array"] = (len(recording), recording.get_global_field("core:num_channels", 1))
        self.remarks = [f"SigMF {datatype}" + ", with full scale as 1" * (datatype[1] != "f")]
        starts = [segment["core:sample_start"] for segment in segments]
        # The standard counts samples from `core:offset`, and many writers from the file's start.
        offset = recording.get_global_field("core:offset", 0)
        self.breaks = [start - offset * (starts[0] >= offset) for start in starts]

    def _open(self) -> Any:
        sigmffile = library("sigmf", f"Reading {self.path}", "sigmf").sigmffile
        if self.path.name.lower().endswith(_ARCHIVES):
            self._check_archive()
            return sigmffile.fromarchive(self.path)
        if self.path.suffix.lower() == ".sigmf-collection":
            raise self._several_recordings_error()
        if not (meta := self.path.with_suffix(_META)).is_file():
            raise missing_metadata_error(self.path)
        with reporting_damage(
            meta, "is not valid SigMF, or does not fit its samples", _METADATA_ADVICE
        ):
            recording = sigmffile.fromfile(meta)
        data = recording.data_file
        if data is None or data.parent != meta.parent or self.path not in (meta, data):
            raise DataError(
                f"The samples of {meta} are missing or in another file. Put its .sigmf-data "
                "beside it, or name a file of that folder in its core:dataset."
            )
        self.sources = [meta, data]
        return recording

    def _check_archive(self) -> None:
        """The package would unpack any size, and mix up the files of several recordings."""
        if self.path.suffix.lower() == ".zip":
            with zipfile.ZipFile(self.path) as zipped:
                sizes = {member.filename: member.file_size for member in zipped.infolist()}
        else:
            with tarfile.open(self.path) as archive:
                sizes = {member.name: member.size for member in archive}
        self._require_size("the recording", sum(sizes.values()))
        if sum(name.endswith(_META) for name in sizes) > 1:
            raise self._several_recordings_error()

    def _several_recordings_error(self) -> DataError:
        return DataError(
            f"{self.path} holds several recordings. Give one, with a channel for each antenna of "
            "each AP."
        )

    def _read(self, name: str, index: tuple[slice, ...]) -> NDArray[Any]:
        rows, columns = (*index, ALL)[:2]
        return np.array(self._recording[rows]).reshape(-1, self.shapes[name][1])[:, columns]
