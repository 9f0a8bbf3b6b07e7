"""Writes arrays that grow trial by trial, without holding them in memory."""

import contextlib
import math
import shutil
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from torch import Tensor

import tumatorch
from tumatorch.devices import GIB
from tumatorch.errors import DataError, ResourceError
from tumatorch.io.files import naming, read_json, replacing, write_json
from tumatorch.runs.batches import Batcher
from tumatorch.runs.folders import SPOOLS

_MATLAB_ARRAY_BYTES = 2**31
_INDEX, _INDEX_VERSION = "index.json", 1


class Spool:
    """Collects batches in a scratch folder, one file an array. Use it in a ``with`` block.

    The folder outlives a kill or a full disk, and the next spool there with the same version of
    tumatorch and the same ``options`` goes on from the trials that every file holds whole. Arrays
    whose names start with an underscore can be read back, and are left out of what is written.

    Attributes:
        trials: How many trials it holds.
    """

    def __init__(self, run: Path, command: str, *options: object) -> None:
        for abandoned in run.glob(".spool-*"):  # Format 1 could not resume from its own.
            shutil.rmtree(abandoned, ignore_errors=True)
        self._folder, self._signature = run / SPOOLS[command], f"{tumatorch.__version__} {options}"
        self._rows: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {}
        self.trials = 0
        with contextlib.suppress(DataError, FileNotFoundError):
            self._resume()
        if not self.trials:
            self._rows = {}
            shutil.rmtree(self._folder, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        # Bad data is mended in the input, and the trials from the old input are then of no use.
        if error is None or isinstance(error, DataError) or not self.trials:
            shutil.rmtree(self._folder, ignore_errors=True)

    def fill(
        self,
        work: Callable[[list[int]], dict[str, Tensor]],
        trials: int,
        batcher: Batcher,
        progress: bool,
    ) -> None:
        """Append what ``work`` gives for those of the first ``trials`` that are missing."""

        def on_the_host(batch: list[int]) -> dict[str, Tensor]:
            return {name: array.cpu() for name, array in work(batch).items()}

        waiting, done = range(self.trials, trials), self.trials
        for arrays in batcher.run(on_the_host, waiting, resumed=done, progress=progress):
            if self.trials == done:
                self._require_disk(sum(array[0].nbytes for array in arrays.values()), trials)
            self.append(**arrays)
            del arrays  # The next batch needs their memory.

    def append(self, **batches: Tensor) -> None:
        """Add the same trials to every array. One that a batch lacks is zero for its trials."""
        arrays = {name: batch.contiguous().numpy(force=True) for name, batch in batches.items()}
        if arrays.keys() - self._rows.keys():
            self._rows |= {name: (array.dtype, array.shape[1:]) for name, array in arrays.items()}
            self._resize()
            rows = {name: (dtype.str, shape) for name, (dtype, shape) in self._rows.items()}
            index = {"format_version": _INDEX_VERSION, "signature": self._signature, "rows": rows}
            write_json(self._folder / _INDEX, index)
        for name, array in arrays.items():
            with naming(self._folder / name), (self._folder / name).open("ab") as file:
                file.write(array.data)
        self.trials += len(array)
        self._resize()

    def unwritten(self) -> dict[str, NDArray[Any]]:
        """The arrays that it keeps to itself, without their underscore."""
        return {name[1:]: self._read(name) for name in self._rows if name.startswith("_")}

    def write_npz(self, path: Path, whole: Mapping[str, Any]) -> None:
        """The spooled arrays, and the ``whole`` ones that have no trial axis."""
        with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            for name, array in self._written().items():
                with (
                    archive.open(f"{name}.npy", "w", force_zip64=True) as member,
                    (self._folder / name).open("rb") as file,
                ):
                    npy.write_array_header_1_0(member, npy.header_data_from_array_1_0(array))
                    shutil.copyfileobj(file, member)  # Reading the map would fill the memory.
            for name, value in whole.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)

    def write_mat(self, path: Path, whole: Mapping[str, Any]) -> None:
        """The same as a MATLAB v5 file, which is built an array at a time in memory."""
        import scipy.io

        arrays = self._written()
        for name, array in arrays.items():
            if array.nbytes >= _MATLAB_ARRAY_BYTES:
                raise DataError(
                    f"{name} is past a .mat file's 2 GiB an array. Use the .npz beside it, or "
                    "split the capture."
                )
        with replacing(path) as scratch, scratch.open("wb") as file:
            scipy.io.savemat(file, arrays | dict(whole), oned_as="column")

    def _read(self, name: str) -> NDArray[Any]:
        dtype, shape = self._rows[name]
        if 0 in shape:  # A decoder may give no channels, and an empty file cannot be mapped.
            return np.empty((self.trials, *shape), dtype)
        return np.memmap(self._folder / name, dtype, "r", shape=(self.trials, *shape))

    def _written(self) -> dict[str, NDArray[Any]]:
        return {name: self._read(name) for name in self._rows if not name.startswith("_")}

    def _require_disk(self, each: int, trials: int) -> None:
        """For the trials that are missing, of ``each`` bytes, and then the archive of them all."""
        need, run = each * (2 * trials - self.trials), self._folder.parent
        if need > (free := shutil.disk_usage(run).free):
            raise ResourceError(
                f"trials={trials} needs about {need / GIB:.3g} GiB of disk while it is written, "
                f"and {run} has {free / GIB:.3g} GiB free. Lower trials to "
                f"{(free // each + self.trials) // 2} or less, or set out= to another disk."
            )

    def _resume(self) -> None:
        index = read_json(self._folder / _INDEX, _INDEX_VERSION)
        if index["signature"] != self._signature:
            return
        self._rows = {
            name: (np.dtype(k), tuple(shape)) for name, (k, shape) in index["rows"].items()
        }
        self.trials = min(path.stat().st_size // size for path, size in self._sizes() if size)
        self._resize()

    def _sizes(self) -> list[tuple[Path, int]]:
        """Each file, and the bytes of one trial in it."""
        rows = self._rows.items()
        return [(self._folder / name, k.itemsize * math.prod(shape)) for name, (k, shape) in rows]

    def _resize(self) -> None:
        """Cut each file to the trials that are held, or fill it up with zeros."""
        self._folder.mkdir(parents=True, exist_ok=True)
        for path, size in self._sizes():
            with naming(path), path.open("ab") as file:
                file.truncate(self.trials * size)
