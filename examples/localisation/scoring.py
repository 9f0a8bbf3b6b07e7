"""How well an estimated type places the targets."""

import math

import ot
import torch
from torch import Tensor

import tumatorch as tt

from .traffic import Scene, cell_centres

MISS_DISTANCE = 37.5  # Missing a target costs as much as misplacing it by this many metres.


def true_type(scene: Scene, bits: int) -> Tensor:
    """``(2**bits,)``: each cell's share of the reports, as an error-free uplink delivers it."""
    messages = scene.messages(bits)
    counts = messages[messages >= 0].bincount(minlength=2**bits)
    return counts / counts.sum().clamp(min=1)


def score(scene: Scene, estimate: Tensor, bits: int) -> dict[str, float]:
    """The figures of merit of one scene's estimated type ``(2**bits,)``."""
    reports = scene.reports()
    missed = float((reports == 0).double().mean())
    distance = wasserstein(scene.targets, reports, cell_centres(bits), estimate)
    return {
        "active": float(reports.sum()),
        "tv": float(tt.total_variation(true_type(scene, bits), estimate)),
        "wasserstein": distance,
        "missed": missed,
        "cost": math.sqrt(distance**2 + MISS_DISTANCE**2 * missed),
        "lost": float(reports.any() and not estimate.any()),
    }


def wasserstein(targets: Tensor, reports: Tensor, centres: Tensor, estimate: Tensor) -> float:
    """The 2-Wasserstein distance, in metres, between two weighted sets of points.

    With no reports there is nothing to place, so it is 0. A receiver that heard nobody knows no
    better than to spread its estimate over all cells.
    """
    if not reports.any():
        return 0.0
    estimate = estimate if estimate.any() else torch.ones_like(estimate)
    squared = torch.cdist(targets[reports > 0].double(), centres[estimate > 0].double()) ** 2
    source, sink = (weights[weights > 0].double().numpy() for weights in (reports, estimate))
    return math.sqrt(ot.emd2(source / source.sum(), sink / sink.sum(), squared.numpy()))
