"""The route under a reach: a few zones at a time, each few on a route of their own."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor

from tumatorch._tensors import squared_norm
from tumatorch.kernels.products import product
from tumatorch.kernels.route import Route
from tumatorch.kernels.static import StaticRoute
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.reach import Reach, ZonalCodebook, zonal_codebook

# So many zones' scores fit a CPU's cache, or keep an accelerator busy.
_ZONES_ON_CPU, _ZONES_ON_ACCELERATOR = 10, 64


class ZonalRoute(Route):
    """``whole`` serves all but the denoiser, for which each few zones get a copy of it."""

    def __init__(self, whole: Route, reach: Reach) -> None:
        self.whole, self.reach = whole, reach
        self.parts: list[Route] = []

    def adopt(self, codebook: Codebook, atoms: Atoms) -> tuple[Codebook, Atoms]:
        return super().adopt(self.whole.adopt(codebook, atoms)[0], atoms)

    def shortened(self, grouped: Atoms) -> Atoms:
        return self.whole.shortened(grouped)

    def posterior_mean(self, atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
        zones = _ZONES_ON_CPU if rows.is_cpu else _ZONES_ON_ACCELERATOR
        step, results = zones * len(atoms.gains) // len(self.reach.sites), []
        for index, start in enumerate(range(0, len(atoms.gains), step)):
            if index == len(self.parts):
                self.parts.append(part := copy.copy(self.whole))
                if isinstance(part, StaticRoute):
                    part.layers = []
            own = slice(start, start + step)
            some = Atoms(
                atoms.gains[own],
                atoms.log_weights[own],
                atoms.log_prior[..., own, :, :, :],
                tiling=atoms.tiling,
            )
            signal = rows[:, own].contiguous(), noise[:, own]
            results.append(self.parts[index].posterior_mean(some, *signal, onsager))
        fields = zip(*(vars(one).values() for one in results), strict=True)
        return Denoised(*(None if x[0] is None else torch.cat(x, 1) for x in fields))  # type: ignore[arg-type]

    def strayed(self) -> list[int]:
        if not isinstance(self.whole, StaticRoute):
            return []
        records = zip(
            *(part.layers for part in self.parts if isinstance(part, StaticRoute)), strict=True
        )
        self.whole.layers = [
            (torch.cat([noise for noise, _ in layer], 1), torch.cat([sums for _, sums in layer], 1))
            for layer in records
        ]
        return self.whole.strayed()


class CpuMatrix(MatrixCodebook):
    """Marks a codebook of one trial that may be multiplied as a :class:`CpuZonalCodebook`."""


@zonal_codebook.register(CpuMatrix)
class CpuZonalCodebook(ZonalCodebook):
    """One zone at a time, so that its products stay in the cache, and without its silent rows."""

    def correlate(self, signal: Tensor) -> Tensor:
        columns, by_column = self._columns(signal), signal[0].mT.contiguous()
        pairs = zip(self.zones.matrix.mT, columns, strict=True)
        each = [
            product(own, by_column.index_select(0, near).mT, conjugate=True) for own, near in pairs
        ]
        return torch.cat(each, -1)[None]

    def superpose(self, channels: Tensor) -> Tensor:
        def sent(codewords: Tensor, rows: Tensor) -> Tensor:
            active = (squared_norm(rows) != 0).nonzero()[:, 0]
            if len(active) < len(rows):
                codewords, rows = codewords.index_select(0, active), rows.index_select(0, active)
            return product(codewords.mT, rows).mT

        by_zone = channels[0].chunk(len(self.reach.sites), -1)
        return self._summed(map(sent, self.zones.matrix.mT, by_zone), channels)

    def mixed(self, signal: Tensor, matrices: Tensor) -> Tensor:
        if matrices.shape[1] > len(self.reach.sites):
            return super().mixed(signal, matrices)
        by_column = signal[0].mT.contiguous()
        pairs = zip(self._columns(signal), matrices[0], strict=True)
        each = (product(by_column.index_select(0, near).mT, own).mT for near, own in pairs)
        return self._summed(each, matrices[:, :, :1].flatten(1))

    def _columns(self, signal: Tensor) -> Tensor:
        return self.reach.columns(signal.shape[-1] // self.reach.site_count, signal)

    def _summed(self, terms: Iterable[Tensor], like: Tensor) -> Tensor:
        """Each zone's ``(R A, N)`` as one signal. ``like`` has ``U R A`` columns."""
        antennas = like.shape[-1] // self.reach.sites.numel()
        total = like.new_zeros(antennas * self.reach.site_count, self.shape[1])
        for near, term in zip(self.reach.columns(antennas, like), terms, strict=True):
            total.index_add_(0, near, term)
        return total.mT[None]
