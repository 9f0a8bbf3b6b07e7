"""Large-scale gains from a ray tracer or a survey."""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tumatorch._tensors import as_tensor
from tumatorch.errors import DataError, warn
from tumatorch.io.places import Points
from tumatorch.io.references import digest
from tumatorch.io.surveys import nearest_known

# Metres by which two coordinates may differ and still be the same.
_TOLERANCE_METRES = 0.01
# Shadowing and a street's corner part a cell from its neighbours by less than this factor, 30 dB.
_MAX_NEIGHBOUR_RATIO = 1e3
# A map of fewer cells is drawn by hand or is coarse, so round numbers and leaps mean nothing.
_MIN_CELLS_TO_CHECK = 50


class GainMap:
    """Linear power gains from cells on the ground to each access point.

    A place has the gains of its nearest cell, and none if it is off the map. A cell is *covered*
    if some gain of it is above zero.

    Args:
        positions: The cells' centres in metres, ``(n, 2 or 3)`` or ``(y, x, 2 or 3)``.
        gains: ``(n, B)``, or ``(B, y, x)`` as Sionna RT gives them.
        sites: ``(B, 2 or 3)``, the access points in the order of the gains.
        path: The file that the map came from.
        names: Those of the sites, by which a scenario matches the gains to sites from a file.
        system: The coordinate system of the positions, such as ``EPSG:32632``.
        blanks: ``(n, B)``, true where a table gave no value.
        is_survey: Whether those are unknown, so that a scenario fills them in, and not silent.

    Examples:
        >>> gain_map = tt.GainMap([[-20, 0], [20, 0]], gains=[[0.5, 0.125], [0.125, 0.5]])
        >>> scenario = tt.Scenario(rows=1, cols=1, sites=[[-30, 0], [30, 0]], gain_map=gain_map)
        >>> scenario.gains([[-18.0, 1.0]]).tolist()  # Those of the nearest cell.
        [[0.5, 0.125]]
    """

    def __init__(
        self,
        positions: Any,
        gains: Any,
        sites: Any = None,
        path: Path | None = None,
        *,
        names: list[str] | None = None,
        system: str | None = None,
        blanks: NDArray[Any] | None = None,
        is_survey: bool = False,
    ) -> None:
        from scipy.spatial import KDTree

        self.path, self.name = path, "scenario.gain_map" + (f"={path}" if path else "")
        self.names, self.system, self._columns = names, system, list[int]()
        positions, gains = self._numbers("positions", positions), self._numbers("gains", gains)
        self.positions, self.gains = self._as_rows(positions, gains)
        self._check_values()
        self.is_survey = is_survey
        self._set_readings(self.gains if blanks is None else np.where(blanks, math.nan, self.gains))
        self.sites = None if sites is None else self._as_sites(self._numbers("sites", sites))
        self._tree = KDTree(self.positions)
        self._reach = self._half_widths()
        if len(self.gains) >= _MIN_CELLS_TO_CHECK:
            self._check_rounding()
            self._check_outliers()
            self._check_resolution()

    def _set_readings(self, readings: NDArray[Any]) -> None:
        """Take the file's own values, with NaN for a blank, which a scenario may calibrate."""
        self.readings, gains = readings, np.nan_to_num(readings)
        self.calibration: tuple[Any, ...] = (None, None, None)
        self.digest = digest(self.positions.tobytes() + gains.tobytes())
        self._set_gains(nearest_known(self.positions, readings)[0] if self.is_survey else gains)

    def _set_gains(self, gains: NDArray[Any]) -> None:
        self.gains, self.covered = gains, gains.max(-1) > 0

    def with_gains(self, gains: NDArray[Any], calibration: tuple[Any, ...]) -> "GainMap":
        """The same readings as other gains. ``calibration`` is all else that those follow from."""
        changed = copy.copy(self)
        changed._set_gains(gains)
        changed.calibration = calibration
        return changed

    def of_sites(self, columns: Sequence[int]) -> "GainMap":
        """The map of some of its sites, in the order of ``columns``."""
        chosen = copy.copy(self)
        chosen._set_readings(self.readings.take(columns, 1))
        chosen._columns = [self._columns[i] if self._columns else i for i in columns]
        chosen.names = self.names and [self.names[i] for i in columns]
        chosen.sites = self.sites and tuple(self.sites[i] for i in columns)
        return chosen

    def stored(self) -> str:
        """Its path, and a digest of its content."""
        columns = f"#{','.join(map(str, self._columns))}" if self._columns else ""
        return f"{self.path or ''}{columns}#{self.digest}"

    def __repr__(self) -> str:
        return f"GainMap({self.stored()})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GainMap):
            return False
        return (self.digest, self.calibration) == (other.digest, other.calibration)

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
        readings = np.nan_to_num(self.readings)
        peaks = self.positions[readings.argmax(0)]
        self._check_order(peaks, ground, 2 * float(np.median(self._reach)), readings.max(0) > 0)
        if self.sites is not None:
            own = np.array(self.sites)[:, :2]
            self._check_order(own, ground, _TOLERANCE_METRES, np.ones(count, bool))
            if (apart := np.hypot(*(own - ground).T)).max() > 1:
                raise DataError(
                    f"Site {apart.argmax()} of scenario.sites is {apart.max():.3g} m from that of "
                    f"{self.name}. Leave scenario.sites unset, and the map's own are used."
                )

    def check_centres(self, centres: Tensor) -> None:
        """Warn of a zone's central cell that is unlike its neighbours, since it sets the noise."""
        if len(self.gains) < _MIN_CELLS_TO_CHECK:
            return
        for zone, cells in enumerate(self._tree.query(centres.numpy(), 9)[1]):
            own, *around = self.gains[cells[self.covered[cells]]].max(-1)
            if (
                around
                and not 1 / _MAX_NEIGHBOUR_RATIO
                < (ratio := own / np.median(around))
                < _MAX_NEIGHBOUR_RATIO
            ):
                warn(
                    f"{self.name}: {self._cell(cells[0])} is {10 * math.log10(ratio):+.0f} dB from "
                    f"those around it. It is the centre of zone {zone}, so it sets the noise for "
                    "scenario.snr_db. Correct it, or set its gains to 0."
                )

    def _cell(self, index: int) -> str:
        x, y = self.positions[index]
        return f"the cell at ({x:.10g}, {y:.10g}), with gain {self.gains[index].max():.3g},"

    def _check_outliers(self) -> None:
        """Report a few cells far above all the rest. A gain above 1 among them is refused."""
        strongest = self.gains.max(-1)
        top = np.argsort(-strongest)[: 1 + self.covered.sum() // _MIN_CELLS_TO_CHECK]
        if len(
            leaps := np.flatnonzero(
                strongest[top[:-1]] > 10 * _MAX_NEIGHBOUR_RATIO * strongest[top[1:]]
            )
        ):
            more = f" like {leaps[-1]} more," if leaps[-1] else ""
            _refuse_or_warn(
                f"{self.name}: {self._cell(top[0])}{more} stands far above the rest, which reach "
                f"{strongest[top[leaps[-1] + 1]]:.3g}. Correct it, or set its gains to 0.",
                refuse=strongest[top[0]] > 1,
            )

    def _check_resolution(self) -> None:
        step = np.spacing(abs(self.positions).max().astype(np.float32))
        if step / 2 >= np.median(self._reach) - 2 * _TOLERANCE_METRES:
            warn(
                f"{self.name} lies so far from its origin that float32 holds places only to "
                f"{step:g} m, which puts users in the wrong cells. Decode with precision=64, or "
                "use larger cells."
            )

    def _check_rounding(self) -> None:
        """Report zeros beside gains that are all whole multiples of one decimal place."""
        mend = "Save it with an exponent, as by fmt='%.6e', or in dB."
        if not len(heard := self.gains[self.gains > 0]):
            raise DataError(f"{self.name} has only zeros, perhaps from rounding. {mend}")
        decimals = math.ceil(-math.log10(heard.min()) - 1e-6)
        if len(heard) == self.gains.size or not 3 <= decimals <= 15:
            return
        steps = heard * 10.0**decimals
        if np.allclose(steps, steps.round(), rtol=1e-6) and steps.min() < 1.5:
            _refuse_or_warn(
                f"{self.name} seems rounded to {decimals} decimals, which makes weaker gains zero: "
                f"{self.covered.sum()} of {len(self.gains)} cells are covered. {mend}",
                refuse=self.covered.mean() < 0.5,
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
        steps = np.array([min(gap[gap > _TOLERANCE_METRES], default=math.inf) for gap in gaps])
        if np.isfinite(steps).all() and steps.min() > 0.9 * np.median(neighbours[:, 1]):
            return np.broadcast_to(steps / 2 + _TOLERANCE_METRES, self.positions.shape)
        # Where a surveyor stood still, points lie closer than float32 can place a user on them.
        rounding = np.spacing(abs(self.positions).max().astype(np.float32)) * self.is_survey
        return neighbours[:, -1:].repeat(2, 1).clip(min=rounding)


def _refuse_or_warn(message: str, *, refuse: bool) -> None:
    if refuse:
        raise DataError(message)
    warn(message)
