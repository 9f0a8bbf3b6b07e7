"""Multi-target localisation as traffic: each sensor reports the cell of the nearest target it sees.

Sensors near one target send one message, so the users of a codeword stand together and their
number varies. The defaults are those of the paper's authors in their work on localisation.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import ncx2
from torch import Tensor

SIDE = 300.0  # Of the square, in metres. It is centred on the origin, as the paper's zones are.

_POWER, _CROSS_SECTION, _NOISE_DEVIATION = 1e-3, 100.0, 1e-5
_WAVELENGTH = 299_792_458 / 2.8e9
_THRESHOLD = 36.84  # For a false alarm once in 10^8.
_STEP = 0.05  # Of the table of detection chances, in metres.


@dataclass(frozen=True)
class Scene:
    """One snapshot.

    Attributes:
        sensors: ``(n, 2)``, in metres.
        targets: ``(t, 2)``, in metres.
        reported: ``(n,)``, the target that each sensor reports, or -1 if it detects none.
    """

    sensors: Tensor
    targets: Tensor
    reported: Tensor

    def messages(self, bits: int) -> Tensor:
        """``(n,)``: the cell of each sensor's target, or -1 for silence."""
        return cell_of(self.targets, bits)[self.reported].where(self.reported >= 0, -1)

    def reports(self) -> Tensor:
        """``(t,)``: how many sensors report each target."""
        return self.reported[self.reported >= 0].bincount(minlength=len(self.targets))


def traffic(
    generator: torch.Generator,
    bits: int = 6,
    sensors: int = 200,
    targets: int = 50,
    sensing: int = 1000,
) -> tuple[Tensor, Tensor]:
    """One trial's positions and messages, for ``scenario.traffic`` with ``messages = 2**bits``."""
    scene = draw_scene(generator, sensors, targets, sensing)
    return scene.sensors, scene.messages(bits)


def draw_scene(
    generator: torch.Generator, sensors: int = 200, targets: int = 50, sensing: int = 1000
) -> Scene:
    """Sensors and targets that fall uniformly, and what each detects in ``sensing`` symbols."""
    points = SIDE * (torch.rand(sensors + targets, 2, generator=generator) - 0.5)
    return sense(generator, points[:sensors], points[sensors:], sensing)


def sense(
    generator: torch.Generator, sensors: Tensor, targets: Tensor, sensing: int = 1000
) -> Scene:
    """Each sensor reports the nearest of the targets that it detects."""
    distances = torch.cdist(sensors, targets)
    chances = detection_chance(distances, sensing)
    missed = torch.rand(distances.shape, generator=generator) >= chances
    distance, nearest = distances.masked_fill(missed, math.inf).min(-1)
    return Scene(sensors, targets, nearest.where(distance.isfinite(), -1))


def detection_chance(distances: Tensor, sensing: int = 1000) -> Tensor:
    """Marcum's ``Q₁(a, √threshold)``, where ``a²`` is the radar equation's SNR at that distance."""
    table = _detection_table(sensing)
    return table[(distances / _STEP).long().clamp(max=len(table) - 1)]


@functools.cache
def _detection_table(sensing: int) -> Tensor:
    distances = np.arange(_STEP / 2, SIDE * math.sqrt(2), _STEP)
    echo = _POWER * _CROSS_SECTION * _WAVELENGTH**2 / ((4 * math.pi) ** 3 * distances**4)
    snr = 2 * sensing * echo / _NOISE_DEVIATION**2
    return torch.from_numpy(ncx2.sf(_THRESHOLD, 2, snr.clip(max=1e4))).float()


def cell_of(points: Tensor, bits: int) -> Tensor:
    """The cells ``(...)`` of points ``(..., 2)``, numbered row by row from the south-west."""
    shape = _grid(bits)
    column, row = ((points / SIDE + 0.5) * shape).long().minimum(shape - 1).unbind(-1)
    return row * shape[0] + column


def cell_centres(bits: int) -> Tensor:
    """``(2**bits, 2)``: the place that each message stands for."""
    shape, cells = _grid(bits), torch.arange(2**bits)
    places = torch.stack([cells % shape[0], cells // shape[0]], -1)
    return SIDE * ((places + 0.5) / shape - 0.5)


def _grid(bits: int) -> Tensor:
    """Columns and rows. An odd number of bits gives twice as many columns."""
    return torch.tensor([2 ** ((bits + 1) // 2), 2 ** (bits // 2)])
