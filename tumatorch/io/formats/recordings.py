"""SigMF recordings, and what to say of raw samples that nothing describes."""

import contextlib
import hashlib
import json
import re
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError
from tumatorch.io.formats.base import ALL, ArrayFile
from tumatorch.io.libraries import library, reporting_damage
from tumatorch.io.notes import listing

_META, _ARCHIVES = ".sigmf-meta", (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_COLLECTION = ".sigmf-collection"
# These extensions of the standard describe a recording, and do not change how it is read.
_DESCRIPTIVE_EXTENSIONS = ("antenna", "capture_details", "signal", "spatial", "traceability")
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
    return described or path.name.lower().endswith((_META, ".sigmf-data", _COLLECTION, *_ARCHIVES))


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


class Recording:
    """The samples that one ``.sigmf-meta`` describes. Messages call it ``name``."""

    def __init__(self, meta: Path, name: str) -> None:
        sigmffile = library("sigmf", f"Reading {name}", "sigmf").sigmffile
        problem = "is not valid SigMF, or does not fit its samples"
        with reporting_damage(Path(name), problem, _METADATA_ADVICE):
            self.samples = sigmffile.fromfile(meta, skip_checksum=True)
        self.name, self.data, self.fields = (
            name,
            self.samples.data_file,
            self.samples.get_global_info(),
        )
        if self.data is None or self.data.parent != meta.parent:
            raise _missing_samples_error(name)
        _require_checksum(self.data, self.fields.get("core:sha512"), name)
        _require_known_extensions(self.fields, name)
        self.datatype, self.channels = self.fields["core:datatype"], self.samples.num_channels
        if not _COMPLEX.fullmatch(self.datatype):
            raise DataError(
                f"{name} has core:datatype {self.datatype}. Give complex samples under SigMF's "
                "name for them, such as cf32_le, ci16_le or cu8."
            )
        segments = self.samples.get_captures() or [{"core:sample_start": 0}]
        if any(segment.get("core:header_bytes") for segment in segments[1:]):
            raise DataError(f"{name} has headers among its samples. Save the samples alone.")
        stated = [int(segment["core:sample_start"]) for segment in segments]
        # The standard counts samples from `core:offset`, and many writers from the file's start.
        offset = self.fields.get("core:offset", 0)
        self.starts = [start - offset * (stated[0] >= offset) for start in stated]
        self.clocks = [segment.get("core:global_index") for segment in segments]
        self.first_clock = self.clocks[0]
        self.clocks[0] = stated[0] if self.clocks[0] is None else self.clocks[0]

    def whole_blocks(self, length: int) -> tuple[dict[int, int], list[str]]:
        """The first sample of each whole block, by the block's number, and any doubts."""
        found, doubts, elapsed, missing = {}, [], 0, 0
        for start, stop, lost in self._runs():
            if elapsed % length and (lost is None or lost < 0):
                raise DataError(
                    f"A capture segment of {self.name} starts at sample {start}, inside a block of "
                    f"{length}. Cut each segment to whole blocks, or give its core:global_index."
                )
            if lost and not elapsed % length and (lost % length or lost < 0):
                doubts.append(
                    f"core:global_index jumps by {lost} at sample {start} of {self.name}, where a "
                    "new block is taken to start. If samples were lost, cut the recording there."
                )
            elif lost:
                elapsed, missing = elapsed + lost, missing + lost
            for first in range(start + -elapsed % length, stop - length + 1, length):
                found[(elapsed + first - start) // length] = first
            elapsed += stop - start
        if spare := elapsed - length * len(found):
            tail = f"ends {spare} samples into a block of {length}"
            cause = f"lost {missing} samples" if missing else tail
            doubts.append(f"{self.name} {cause}. Only its {len(found)} whole blocks are read.")
        return found, doubts

    def _runs(self) -> list[tuple[int, int, int | None]]:
        """Each stretch with no gap: its start, its end, and the samples lost before it if known."""
        starts, losses, ahead = [self.starts[0]], [None], self.clocks[0] - self.starts[0]
        for start, clock in zip(self.starts[1:], self.clocks[1:], strict=True):
            lost = None if clock is None else clock - start - ahead
            ahead += lost or 0
            if lost != 0:
                starts, losses = [*starts, start], [*losses, lost]
        edges = [min(edge, len(self.samples)) for edge in (*starts, len(self.samples))]
        return list(zip(edges, edges[1:], losses, strict=False))


class SigmfFile(ArrayFile):
    """A recording, or those of a collection side by side, as the array ``(samples, channels)``."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with contextlib.ExitStack() as opening:
            self._recordings = self._open(opening)
            if len({one.fields.get("core:sample_rate") for one in self._recordings} - {None}) > 1:
                raise DataError(f"The recordings of {path} differ in sample rate. Resample them.")
            self._scratch = opening.pop_all()
        # Until the blocklength is known, each recording is one block.
        self._length = min(len(one.samples) for one in self._recordings)
        self._firsts = np.zeros((len(self._recordings), 1), int)
        self.shapes["array"] = (self._length, sum(one.channels for one in self._recordings))
        for datatype in sorted({one.datatype for one in self._recordings}):
            self.remarks.append(
                f"SigMF {datatype}" + ", with full scale as 1" * (datatype[1] != "f")
            )

    def keep_whole_blocks(self, length: int) -> list[str]:
        blocks, listed = zip(*(one.whole_blocks(length) for one in self._recordings), strict=True)
        doubts = [doubt for some in listed for doubt in some]
        if not (shared := sorted(set.intersection(*map(set, blocks)))):
            raise DataError(
                f"{self.path} holds no whole block of {length} samples. Check its "
                "core:num_channels, and that the codebook belongs to it."
            )
        if len(shared) < max(map(len, blocks)):
            doubts.append(f"Only {len(shared)} blocks are in every recording of {self.path}.")
        if len({one.first_clock for one in self._recordings} - {None}) > 1:
            doubts.append(
                f"The recordings of {self.path} begin at different core:global_index, and are read "
                "as if they began together. Start each one's first capture at the same block."
            )
        if skipped := max(one.starts[0] for one in self._recordings):
            self.remarks.append(f"from its first capture, at sample {skipped}")
        self._length, self._firsts = length, np.array([[own[n] for n in shared] for own in blocks])
        self.shapes["array"] = (len(shared) * length, self.shapes["array"][1])
        return doubts

    def close(self) -> None:
        self._recordings = []  # Windows deletes no file that is still mapped.
        self._scratch.close()

    def _open(self, scratch: contextlib.ExitStack) -> list[Recording]:
        path = self.path
        if path.name.lower().endswith((*_ARCHIVES, ".zip")):
            inner = self._unpack(Path(scratch.enter_context(tempfile.TemporaryDirectory())))
            metas = self._members(inner) if inner.suffix == _COLLECTION else [inner]
            return [Recording(meta, f"{meta.name} in {path}") for meta in metas]
        is_collection = path.suffix.lower() == _COLLECTION
        metas = self._members(path) if is_collection else [path.with_suffix(_META)]
        if not metas[0].is_file():
            raise missing_metadata_error(path)
        recordings = [Recording(meta, str(meta)) for meta in metas]
        self.sources = [path] * is_collection + metas + [one.data for one in recordings]
        if path not in self.sources:
            raise _missing_samples_error(str(metas[0]))
        return recordings

    def _members(self, collection: Path) -> list[Path]:
        """The metadata of a collection's recordings, in its order."""
        metas = []
        with reporting_damage(self.path, "is no valid SigMF collection", "List its core:streams."):
            fields = json.loads(collection.read_bytes())["collection"]
            for stream in fields["core:streams"]:
                stream = (
                    stream if isinstance(stream, dict) else {"name": stream[0], "hash": stream[1]}
                )
                meta = collection.parent / (stream["name"].removesuffix(_META) + _META)
                if meta.parent != collection.parent or not meta.is_file() or meta in metas:
                    raise DataError(
                        f"{self.path} lists {stream['name']}, which is missing or listed twice. "
                        "Put each recording beside it, and list it once."
                    )
                _require_checksum(meta, stream.get("hash"), f"{meta.name} of {self.path}")
                metas.append(meta)
            if not metas:
                raise ValueError("it has no streams")
        _require_known_extensions(fields, str(self.path))
        self.remarks.append(f"{listing([meta.stem for meta in metas])} side by side")
        return metas

    def _unpack(self, folder: Path) -> Path:
        """Unpack the archive into ``folder``, and return its collection or its one recording."""
        zipped = self.path.suffix.lower() == ".zip"
        archive: Any
        with zipfile.ZipFile(self.path) if zipped else tarfile.open(self.path) as archive:
            if zipped:
                sizes = {m.filename: m.file_size for m in archive.infolist() if not m.is_dir()}
            else:
                sizes = {member.name: member.size for member in archive if member.isfile()}
            self._require_size("the recording", sum(sizes.values()))
            # macOS adds a hidden twin of each file, with the same suffix.
            names = [name for name in sizes if not Path(name).name.startswith("._")]
            entries = [name for name in names if name.endswith(_COLLECTION)]
            entries = entries or [name for name in names if name.endswith(_META)]
            if len(entries) != 1:
                raise DataError(
                    f"{self.path} holds {'several recordings' if entries else 'no .sigmf-meta'}. "
                    "Give one, or add a .sigmf-collection that lists them in the APs' order."
                )
            for name in names:
                with (
                    archive.open(name) if zipped else archive.extractfile(name) as source,
                    (folder / Path(name).name).open("wb") as copy,
                ):
                    shutil.copyfileobj(source, copy)
        return folder / Path(entries[0]).name

    def _read(self, name: str, index: tuple[slice, ...]) -> NDArray[Any]:
        rows, columns = (*index, ALL)[:2]
        wanted = range(self.shapes[name][0])[rows]
        blocks, places = np.divmod(np.arange(wanted.start, wanted.stop, wanted.step), self._length)
        parts = [
            np.array(one.samples[firsts[blocks] + places]).reshape(-1, one.channels)
            for one, firsts in zip(self._recordings, self._firsts, strict=True)
        ]
        return np.concatenate(parts, 1)[:, columns]


def _missing_samples_error(name: str) -> DataError:
    return DataError(
        f"The samples of {name} are missing or in another file. Put its .sigmf-data beside it, or "
        "name a file of that folder in its core:dataset."
    )


def _require_checksum(path: Path, stated: str | None, name: str) -> None:
    """The package would refuse capital letters, which the standard allows."""
    if stated:
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha512").hexdigest() != stated.lower():
                raise DataError(
                    f"{name} does not match its SHA-512 checksum. Copy it again, or remove the "
                    "checksum if you changed the file."
                )


def _require_known_extensions(fields: dict[str, Any], name: str) -> None:
    for extension in fields.get("core:extensions", []):
        is_required = isinstance(extension, dict) and not extension.get("optional", True)
        if is_required and extension["name"] not in _DESCRIPTIVE_EXTENSIONS:
            raise DataError(
                f"{name} requires the SigMF extension {extension['name']}, which tumatorch does "
                "not know. If the samples can be read without it, mark it optional."
            )
