"""The images, for training and for testing."""

import gzip
import math
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor

import tumatorch as tt

_TEST_DIGITS = 549
_MEND = "Give a folder with Fashion-MNIST's four IDX files, gzipped or not."


@dataclass(frozen=True)
class Images:
    """``pixels`` ``(..., width)`` around zero, and their ``labels`` ``(...)``."""

    pixels: Tensor
    labels: Tensor

    def __getitem__(self, index: Tensor) -> "Images":
        return Images(self.pixels[index], self.labels[index])

    def checksum(self) -> int:
        return zlib.crc32(self.pixels.numpy().data, zlib.crc32(self.labels.numpy().data))


def digits() -> tuple[Images, Images]:
    """The 8 × 8 digits that come with scikit-learn, always split in the same way."""
    pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    images = Images(pixels.float() / 8 - 0.6, labels.long())
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return images[order[_TEST_DIGITS:]], images[order[:_TEST_DIGITS]]


def fashion_mnist(folder: Path) -> tuple[Images, Images]:
    """Its own training and test sets."""

    def read(part: str) -> Images:
        pixels = _read_idx(folder / f"{part}-images-idx3-ubyte", (28, 28))
        labels = _read_idx(folder / f"{part}-labels-idx1-ubyte", ())
        if len(pixels) != len(labels) or labels.max() > 9:
            raise tt.DataError(f"{folder} lacks a label from 0 to 9 for each {part} image. {_MEND}")
        return Images(pixels.flatten(1) / 128 - 0.6, labels.long())

    return read("train"), read("t10k")


def _read_idx(path: Path, item: tuple[int, ...]) -> Tensor:
    """``(n, *item)`` bytes. The file has a magic number and the shape, then the values."""
    path = path if path.is_file() else path.with_suffix(".gz")
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise tt.DataError(f"Cannot read {path}: {cause}. {_MEND}") from error
    start = 4 * (2 + len(item))
    count, spare = divmod(len(raw) - start, math.prod(item))
    header = np.array([0x801 + len(item), count, *item], ">i4").tobytes()
    if count < 1 or spare or not raw.startswith(header):
        raise tt.DataError(f"{path} is cut short, or holds something else. {_MEND}")
    return torch.tensor(np.frombuffer(raw, np.uint8, offset=start)).view(count, *item)
