"""The route of accelerators and of training: fixed shapes, and no waiting for the host."""

import math

import torch
from torch import Tensor

from tumatorch.kernels import quadrature
from tumatorch.kernels.denoiser import atom_table, denoise
from tumatorch.kernels.error_growth import final_error
from tumatorch.kernels.route import Route, Workload, joined
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised
from tumatorch.system.codebooks import Codebook

# The error of an effective observation, in standard deviations of its noise, up to which the
# channels stay within 1e-4 of float64's and the posterior within 1e-3.
_TOLERABLE = 9e-5
_ROUNDING = 1e-6
# Pairs of a row and an access point whose covariances a zone gets, for each active message.
_PAIRS_EACH = 32
_ELEMENTS_A_TRIAL = 2**25


class StaticRoute(Route):
    """Computes a fixed number of covariances, and gives lone access points a short prior.

    Attributes:
        allowance: What each layer may add to the error, in standard deviations of the noise.
    """

    def __init__(self, work: Workload) -> None:
        super().__init__(work)
        self.allowance = _ROUNDING
        self.layers: list[tuple[Tensor, Tensor]] = []
        self._short: Atoms | None = None
        self._merged: Atoms | None = None
        self._memberships: dict[tuple[int, int], Tensor] = {}

    def adopt(self, codebook: Codebook, atoms: Atoms) -> tuple[Codebook, Atoms]:
        work = self.work
        nodes = quadrature.node_count(work.log_gain_span, work.antennas)
        learning = atoms.log_weights.requires_grad or atoms.log_prior.requires_grad
        if work.group_size == 1 and nodes < atoms.samples and not learning:
            self._short = quadrature.compress(atoms, nodes, merge=False)
            if not work.refits and not work.own_layers:  # Nothing reads the layers' posterior.
                self._merged = quadrature.compress(atoms, nodes, merge=True)
        return super().adopt(codebook, atoms)

    def strayed(self) -> bool:
        return not self.error() <= _TOLERABLE

    def error(self) -> float:
        """The estimated error so far. This is the route's one synchronisation with the host."""
        if not self.layers or self.layers[0][0].is_meta:
            return 0
        noises, products = map(torch.stack, zip(*self.layers, strict=True))
        return final_error(
            noises, products, self.work.blocklength, self.work.antennas, self.allowance
        )

    def shortened(self, grouped: Atoms) -> Atoms:
        if self._short is None:
            return grouped
        return grouped.replace(gains=self._short.gains, log_weights=self._short.log_weights)

    def posterior_mean(self, atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
        atoms = self._merged or atoms
        shape = (atoms.samples, atoms.max_multiplicity)
        if shape not in self._memberships:
            self._memberships[shape] = atoms.membership
        table = atom_table(atoms, self._memberships[shape], noise, rows.shape[-1])
        parts = [
            denoise(table, prior.log_prior, some, noise, onsager, self.pair_count)
            for prior, some in self.slices(atoms, rows)
        ]
        results, (products, *others) = zip(*parts, strict=True)
        self.layers.append((noise.detach(), sum(others, products)))
        return joined(list(results))

    def pair_count(self, doubt: Tensor) -> int:
        """How many of each zone's ``(..., m, B)`` pairs get their covariances."""
        return min(_PAIRS_EACH * max(self.work.active), math.prod(doubt.shape[-2:]))

    def rows_at_once(self, batch: torch.Size, atoms: int, device: torch.device) -> int:
        """The same for any number of trials, so that a larger batch launches no more kernels."""
        return max(1, _ELEMENTS_A_TRIAL // (math.prod(batch[1:]) * atoms))
