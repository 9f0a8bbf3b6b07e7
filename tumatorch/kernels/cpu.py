"""The route of a CPU with no gradients: it looks at the data, and skips what cannot matter."""

import math

import torch
from torch import Tensor

from tumatorch._tensors import put_rows, take_rows, true_first
from tumatorch.kernels.denoiser import energy_ratios
from tumatorch.kernels.incremental import IncrementalCodebook
from tumatorch.kernels.route import Workload
from tumatorch.kernels.static import StaticRoute
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised
from tumatorch.nn.multiplicity import activity
from tumatorch.system.codebooks import Codebook, MatrixCodebook

# With fewer active codewords a channel use than this, AMP forgets errors and may be allowed more.
_LIGHT_LOAD, _LIGHT_ALLOWANCE = 0.35, 1e-5
# The covariances that are left out may add this many allowances to the error.
_OMITTED = 3.5
_LEAST_FOR_INCREMENTAL = 2**18
_ELEMENTS_AT_ONCE = 2**22


class CpuRoute(StaticRoute):
    """Skips silent rows, small covariances, small changes in the products, and settled layers."""

    def __init__(self, work: Workload) -> None:
        super().__init__(work)
        if sum(work.active) < _LIGHT_LOAD * work.blocklength and not work.quantised:
            self.allowance = _LIGHT_ALLOWANCE
        self._codebook: IncrementalCodebook | None = None
        self._last: tuple[Tensor, Tensor, Tensor, Denoised] | None = None
        self._gain_range: tuple[Tensor, Tensor] | None = None

    def adopt(self, codebook: Codebook, atoms: Atoms) -> tuple[Codebook, Atoms]:
        lone = isinstance(codebook, MatrixCodebook) and self.work.trials == 1
        if lone and math.prod(codebook.shape) >= _LEAST_FOR_INCREMENTAL:
            codebook = self._codebook = IncrementalCodebook(codebook.matrix[0], self.allowance)
        return super().adopt(codebook, atoms)

    def posterior_mean(self, atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
        if self._last and self._is_unchanged(rows, noise, atoms.log_prior):
            self.layers.append(self.layers[-1])
            return self._last[-1]
        denoised = self._of_live_rows(atoms, rows, noise, onsager)
        self._last = rows, noise, atoms.log_prior, denoised
        if self._codebook:
            self._codebook.jacobian = denoised.jacobian
        return denoised

    def pair_count(self, doubt: Tensor) -> int:
        """All large doubts, and so many small ones that the rest add up to little."""
        threshold = self.allowance * self.work.blocklength
        most = self.work.antennas * (_OMITTED * threshold) ** 2
        while True:
            omitted = doubt.clamp(min=0) * (doubt <= threshold)  # Rounding makes some negative.
            if not (omitted * omitted.sum(-1, keepdim=True)).sum((-3, -2)).max() > most:
                return max(int((doubt > threshold).sum((-2, -1)).max()), 1)
            threshold /= 2

    def rows_at_once(self, batch: torch.Size, atoms: int, device: torch.device) -> int:
        return max(1, _ELEMENTS_AT_ONCE // (math.prod(batch) * atoms))

    def _is_unchanged(self, rows: Tensor, noise: Tensor, log_prior: Tensor) -> bool:
        """Whether the input is within the allowance, or rounding, of the last one denoised."""
        assert self._last is not None
        old_rows, old_noise, old_prior, _ = self._last
        return (
            torch.allclose(noise, old_noise, rtol=self.allowance, atol=0)
            and torch.allclose(log_prior, old_prior, rtol=0, atol=1e-5)
            and bool(
                (
                    energy_ratios(rows - old_rows, noise)
                    <= rows.shape[-1] * self.allowance**2 + 1e-13 * energy_ratios(rows, noise)
                ).all()
            )
        )

    def _of_live_rows(self, atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
        """Rows that are provably silent get a zero estimate, with no product."""
        messages, sites, _ = rows.shape[-3:]
        index = None if sites == 1 else true_first(self._may_be_active(atoms, rows, noise))
        if index is None or index.shape[-1] > 0.7 * messages:
            return super().posterior_mean(atoms, rows, noise, onsager)
        log_prior = take_rows(atoms.log_prior.expand(*rows.shape[:-2], -1), index)
        live = take_rows(rows.flatten(-2), index).unflatten(-1, (sites, -1))
        some = super().posterior_mean(atoms.replace(log_prior=log_prior), live, noise, onsager)
        assert some.posterior is not None
        posterior = put_rows(some.posterior, index, messages)
        posterior[..., 0] += posterior.sum(-1) == 0
        return Denoised(put_rows(some.mean, index, messages), some.jacobian, posterior)

    def _may_be_active(self, atoms: Atoms, rows: Tensor, noise: Tensor) -> Tensor:
        """``(..., U, M)``, by letting each AP have the gain that suits it best among the atoms'."""
        if self._gain_range is None:
            self._gain_range = atoms.gains[..., 1:, :].aminmax(dim=-2, keepdim=True)
        tau, antennas = noise[..., None, None, :], rows.shape[-1]
        most, least = (tau / (tau + gains) for gains in self._gain_range)
        ratios = energy_ratios(rows, noise)
        share = (antennas / ratios).clamp(least, most)
        evidence = (ratios * (1 - share) + antennas * share.log()).sum(-1)
        return ~(evidence + activity(atoms.log_prior) < math.log(self.allowance / 10))
