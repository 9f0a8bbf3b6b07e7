"""Decoding is the slow part, so its estimates are kept on disk, and only new trials are decoded."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .uplink import Point, decode


def estimates(point: Point, name: str, trials: int, fit_steps: int, out: Path) -> Tensor:
    """``(trials, 2**bits)`` types. A file's name has every option that its numbers depend on."""
    decoder = f"{name}{fit_steps}" if name == "neural" else name
    setting = f"{point.bits}bits_{point.sensing}sensing_{point.snr_db}dB_seed{point.seed}"
    path = out / "estimates" / f"{setting}_{decoder}.npy"
    path.parent.mkdir(parents=True, exist_ok=True)

    types = _read(path, 2**point.bits)
    if new := range(len(types), trials):
        found = decode(point, name, new, fit_steps)
        shown = tqdm(found, name, total=len(new), unit="scene", leave=False)
        types = torch.cat([types, torch.stack(list(shown))])
        np.save(draft := path.with_suffix(".part.npy"), types.numpy())
        draft.replace(path)  # So that an interruption leaves no half of a file.
    return types[:trials]


def _read(path: Path, messages: int) -> Tensor:
    if not path.exists():
        return torch.empty(0, messages)
    try:
        return torch.from_numpy(np.load(path))
    except (ValueError, EOFError) as error:
        raise OSError(f"{path} is damaged. Delete it, and that point is decoded again.") from error
