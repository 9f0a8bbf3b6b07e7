"""Log-normal shadowing: a Gaussian field over the ground for each access point."""

import functools
import math

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from tumatorch.devices import CPU, require_memory
from tumatorch.io.places import Points
from tumatorch.system.streams import Stream, make_generator

_CELLS_A_DISTANCE = 12
_CELLS_A_SIDE = (64, 1024)
# The grid is a torus. Across a gap of so many distances, its far edges are all but independent.
_GAP = 8


class ShadowField:
    r"""Independent fields of unit variance, with correlation :math:`\exp(-d / distance)`.

    They are drawn on a grid by circulant embedding. A position takes its cell's value, since
    interpolation would lower the variance between the nodes.
    """

    def __init__(self, zones: tuple[Points, ...], sites: int, distance: float, seed: int) -> None:
        corners = np.concatenate(zones)
        self.origin, extent = corners.min(0).tolist(), np.ptp(corners, axis=0)
        period, (fewest, most) = extent + _GAP * distance, _CELLS_A_SIDE
        step = min(distance / _CELLS_A_DISTANCE, extent.max() / fewest)
        self.step = float(max(step, period.max() / most))
        shape = [scipy.fft.next_fast_len(math.ceil(side / self.step)) for side in period]
        require_memory(4 * sites * math.prod(shape), CPU, "scenario.sites, scenario.shadowing_db")

        x, y = (np.minimum(np.arange(size), size - np.arange(size)) * self.step for size in shape)
        spectrum = scipy.fft.fft2(np.exp(-np.hypot(x[:, None], y) / distance)).real.clip(min=0)
        response = torch.from_numpy(np.sqrt(spectrum / spectrum.mean())[:, : shape[1] // 2 + 1])
        values = torch.empty(sites, *shape, dtype=torch.float32, device=CPU)
        for site, field in enumerate(values):
            field.normal_(generator=make_generator(seed, Stream.SHADOWING, site))
            field.copy_(torch.fft.irfft2(torch.fft.rfft2(field.double()) * response, shape))
        self._values = {CPU: values.permute(1, 2, 0)}

    def __call__(self, positions: Tensor) -> Tensor:
        """The values ``(..., B)`` at ``(..., 2)`` positions."""
        if positions.device not in self._values:
            self._values[positions.device] = self._values[CPU].to(positions.device)
        values = self._values[positions.device]
        # In float32 at any precision, so that a user near a cell's edge stays on one side of it.
        axes = zip(positions.float().unbind(-1), self.origin, values.shape, strict=False)
        x, y = (((at - low) / self.step).nan_to_num().floor().long() % n for at, low, n in axes)
        return values[x, y].to(positions.dtype)


# The scenarios of a sweep differ in SNR or traffic, and share their field.
shadow_field = functools.lru_cache(maxsize=2)(ShadowField)
