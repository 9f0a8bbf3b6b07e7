"""Large-scale gains from a ray tracer or a survey."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tumatorch._tensors import as_tensor
from tumatorch.errors import ConfigError, DataError
from tumatorch.system import files
from tumatorch.system.topology import Points

# Metres by which two coordinates may differ and still be the same.
_SAME = 0.01


class GainMap:
    """Linear power gains from cells on the ground to each access point.

    A place has the gains of its nearest cell, and none if it is off the map. A cell is *covered*
    if some gain of it is above zero.

    Args:
        positions: The cells' centres in metres, ``(n, 2 or 3)`` or ``(y, x, 2 or 3)``.
        gains: ``(n, B)``, or ``(B, y, x)`` as Sionna RT gives them.
        sites: ``(B, 2 or 3)``, the access points in the order of the gains.
        path: The file that the map came from.
    """

    def __init__(
        self, positions: Any, gains: Any, sites: Any = None, path: Path | None = None
    ) -> None:
        from scipy.spatial import KDTree

        self.path, self.name = path, "scenario.gain_map" + (f"={path}" if path else "")
        self.positions, self.gains = self._as_rows(
            self._numbers("positions", positions), self._numbers("gains", gains)
        )
        self._check_values()
        self.sites = None if sites is None else self._as_sites(self._numbers("sites", sites))
        self.covered = self.gains.max(-1) > 0
        self._tree = KDTree(self.positions)
        self._reach = self._half_widths()
        self.digest = files.digest(self.positions.tobytes() + self.gains.tobytes())

    @classmethod
    def of(cls, source: Any) -> "GainMap":
        """A map itself, or that of a path or of what :meth:`stored` gave."""
        if isinstance(source, cls):
            return source
        if not isinstance(source, str | os.PathLike):
            raise ConfigError("scenario.gain_map must be a file or a GainMap.")
        found: GainMap = files.load("gain_map", "map", source)
        return found

    def stored(self) -> str:
        """Its path, and a digest of its content."""
        return f"{self.path or ''}#{self.digest}"

    def __repr__(self) -> str:
        return f"GainMap({self.stored()})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GainMap) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __call__(self, positions: Tensor) -> Tensor:
        """The gains ``(..., B)`` at ``(..., 2)`` positions, looked up on the host."""
        shape = (*positions.shape[:-1], self.gains.shape[1])
        if positions.is_meta:
            return positions.new_empty(shape)
        points = positions.detach().cpu().double().reshape(-1, 2).numpy()
        known = np.isfinite(points).all(-1, keepdims=True)
        cells = self._tree.query(np.where(known, points, 0))[1]
        near = (abs(points - self.positions[cells]) <= self._reach[cells]).all(-1, keepdims=True)
        gains = np.where(known, self.gains[cells] * near, math.nan)
        return torch.from_numpy(gains).to(positions).view(shape)

    def check_sites(self, sites: Tensor) -> None:
        """Refuse access points ``(B, 3)`` that are not those of the gains, in their order."""
        ground, count = sites[:, :2].numpy(), self.gains.shape[1]
        if len(ground) != count:
            raise DataError(
                f"{self.name} has gains for {count} sites, but the scenario has {len(ground)}. "
                "Set scenario.sites to the map's access points, or store them in it as sites."
            )
        peaks = self.positions[self.gains.argmax(0)]
        self._check_order(peaks, ground, 2 * float(np.median(self._reach)), self.gains.max(0) > 0)
        if self.sites is not None:
            own = np.array(self.sites)[:, :2]
            self._check_order(own, ground, _SAME, np.ones(count, bool))
            if (apart := np.hypot(*(own - ground).T)).max() > 1:
                raise DataError(
                    f"Site {apart.argmax()} of scenario.sites is {apart.max():.3g} m from that of "
                    f"{self.name}. Leave scenario.sites unset, and the map's own are used."
                )

    def _check_order(
        self, places: NDArray[Any], sites: NDArray[Any], slack: float, heard: NDArray[Any]
    ) -> None:
        """Refuse an order if another puts some of ``places`` far nearer to their sites."""
        from scipy.optimize import linear_sum_assignment
        from scipy.spatial.distance import cdist

        distances = cdist(places, sites) * heard[:, None]
        columns, better = linear_sum_assignment(distances)
        given, least = distances.diagonal(), distances[columns, better]
        moved = better != columns
        if given[moved].sum() > 3 * least[moved].sum() + slack * moved.sum():
            worst = (given - least).argmax()
            raise DataError(
                f"{self.name} is in another order than the sites: its gains number {worst} belong "
                f"to site {better[worst]}, counting from 0. List scenario.sites in the map's order."
            )

    def _numbers(self, what: str, values: Any) -> NDArray[Any]:
        tensor = as_tensor(f"{what} of {self.name}", values, torch.device("cpu"), torch.float64)
        if tensor.is_complex():
            raise DataError(f"{what} of {self.name} are complex. Give real numbers.")
        return tensor.detach().cpu().double().numpy().copy()

    def _as_rows(self, positions: NDArray[Any], gains: NDArray[Any]) -> tuple[Any, Any]:
        cells = positions.shape[:-1]
        if positions.ndim in (2, 3) and positions.shape[-1] in (2, 3) and gains.size:
            first, last = gains.shape[1:] == cells, gains.shape[:-1] == cells
            if first and (positions.ndim == 3 or not last):
                gains = np.moveaxis(gains, 0, -1)
            if first or last:
                ground = positions[..., :2].reshape(-1, 2)
                return ground.copy(), gains.reshape(len(ground), -1).copy()
        raise DataError(
            f"{self.name} has positions {positions.shape} and gains {gains.shape}. Give positions "
            "(n, 2 or 3) with gains (n, B), or cell_centers (y, x, 3) with path_gain (B, y, x)."
        )

    def _as_sites(self, sites: NDArray[Any]) -> Points:
        count = self.gains.shape[1]
        if sites.shape not in ((count, 2), (count, 3)) or not np.isfinite(sites).all():
            raise DataError(
                f"{self.name} has gains for {count} sites, but its sites have shape {sites.shape}. "
                f"Give finite x, y and optionally z for {count} sites."
            )
        return tuple(map(tuple, sites.tolist()))

    def _check_values(self) -> None:
        # No passive channel gains a hundredfold; a path loss in dB is such a number.
        if (self.gains < 0).any() or (self.gains >= 1).mean() > 0.5 or (self.gains > 100).any():
            raise DataError(
                f"{self.name} has gains from {np.nanmin(self.gains):.3g} to "
                f"{np.nanmax(self.gains):.3g}, which look like decibels (dB). Give linear power "
                "gains: 10 ** (gain_db / 10), or 10 ** (-loss_db / 10)."
            )
        if not (np.isfinite(self.gains).all() and np.isfinite(self.positions).all()):
            raise DataError(f"{self.name} holds NaN or infinity. Write 0 where there is no gain.")
        if len(self.positions) < 2 or len(np.unique(self.positions, axis=0)) < len(self.positions):
            raise DataError(
                f"{self.name} needs two places or more, each listed once. Keep one height, and "
                "average repeated measurements."
            )

    def _half_widths(self) -> NDArray[Any]:
        """``(n, 2)``: half a cell on a grid, or else the way to a point's fourth neighbour."""
        neighbours = self._tree.query(self.positions, min(5, len(self.positions)))[0]
        gaps = [np.diff(np.unique(axis)) for axis in self.positions.T]
        steps = np.array([min(gap[gap > _SAME], default=math.inf) for gap in gaps])
        if np.isfinite(steps).all() and steps.min() > 0.9 * np.median(neighbours[:, 1]):
            return np.broadcast_to(steps / 2 + _SAME, self.positions.shape)
        return neighbours[:, -1:].repeat(2, 1)
