"""The plain route: the definitions of ``tumatorch.nn``, a slice of rows at a time."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from tumatorch._tensors import log_sum, put_rows, squared_norm
from tumatorch.kernels.denoiser import Rows
from tumatorch.kernels.screening import among_silence, by_scores
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised, posterior_mean
from tumatorch.nn.likelihoods import Observation, log_likelihoods
from tumatorch.system.codebooks import Codebook


class Route:
    """Leaves nothing out, and only bounds the memory.

    Attributes:
        keeps_diagonal: Whether the layers are the library's, which take a diagonal Jacobian as one.
    """

    keeps_diagonal = False

    def adopt(self, codebook: Codebook, atoms: Atoms) -> tuple[Codebook, Atoms]:
        """The codebook and the atoms to call the modules with."""
        fine = atoms.fine and RoutedAtoms(**vars(atoms.fine), route=self)
        return codebook, RoutedAtoms(**vars(atoms.replace(fine=fine)), route=self)

    def strayed(self) -> list[int]:
        """The trials that may be outside the tolerances, and must be computed plainly."""
        return []

    def shortened(self, grouped: Atoms) -> Atoms:
        """Fewer atoms that give the same, where there are such."""
        return grouped

    def posterior_mean(self, atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
        return joined([_definition(*some, onsager) for some in self.slices(atoms, rows, noise)])

    def log_likelihoods(
        self, atoms: Atoms, energies: Tensor, noise: Tensor, size: int, exact: bool
    ) -> Tensor:
        """A few atoms of one multiplicity at a time, since fine atoms are many."""
        *batch, messages, sites = energies.shape
        seen = Observation(energies, noise)
        by_row = exact and not atoms.tiling
        width = messages + 4 * sites * (seen.row_noise.shape[-2] if by_row else 1)
        # On a CPU, small slices stay in the cache, whatever route the layers took.
        route = Route() if energies.is_cpu else self
        step = route.rows_at_once(torch.Size(batch), width, energies.device)
        columns = [-(energies / seen.row_noise).sum(-1)]
        for first in range(1, atoms.gains.shape[-2], atoms.samples):
            sums = []
            for start in range(first, first + atoms.samples, step):
                some = slice(start, min(start + step, first + atoms.samples))
                few = atoms.replace(
                    gains=atoms.gains[..., some, :], log_weights=atoms.log_weights[..., some]
                )
                sums.append(log_sum(few.final_scores(energies, noise, size, exact=exact), -1))
            columns.append(functools.reduce(torch.logaddexp, sums))
        return torch.stack(columns, -1)

    def rows_at_once(self, batch: torch.Size, atoms: int, device: torch.device) -> int:
        """For rows whose leading axes are ``batch``. An accelerator has room for each trial."""
        room = 2**21 if device.type == "cpu" else 2**22 * math.prod(batch[:1])
        return max(1, room // (math.prod(batch) * atoms))

    def slices(
        self, atoms: Atoms, rows: Tensor, noise: Tensor
    ) -> Iterator[tuple[Atoms, Tensor, Tensor]]:
        """Rows ``(..., U, M, B, A)`` in slices of messages, each with its prior and its noise."""
        by_row, by_message = noise.ndim == rows.ndim - 1, atoms.log_prior.shape[-2] > 1
        count, columns = atoms.gains.shape[-2], math.prod(rows.shape[-2:])
        width = max(count, 2 * columns) * (columns if by_row else 1)
        step = self.rows_at_once(rows.shape[:-3], width, rows.device)
        for start in range(0, rows.shape[-3], step):
            some = slice(start, start + step)
            prior = atoms.replace(log_prior=atoms.log_prior[..., some, :]) if by_message else atoms
            yield prior, rows[..., some, :, :], noise[..., some, :] if by_row else noise


def _definition(atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
    """A CPU passes over the rows to which the definition gives a mean and a Jacobian of zero."""
    plain, (messages, sites, antennas) = posterior_mean.dispatch(Atoms), rows.shape[-3:]
    if not rows.is_cpu or sites == 1 or rows.requires_grad or noise.ndim == rows.ndim - 1:
        return plain(atoms, rows, noise, onsager)
    scores = atoms.scores(squared_norm(rows), noise, antennas * atoms.tiles)
    index = by_scores(
        scores + atoms.log_prior @ atoms.membership.mT, torch.finfo(noise.dtype).eps ** 2
    )
    if index is None:
        return plain(atoms, rows, noise, onsager)
    few = Rows.of(rows, noise, atoms.log_prior).take(index)
    some = plain(atoms.replace(log_prior=few.log_prior), few.values, noise, onsager)
    assert some.posterior is not None
    assert some.slopes is not None
    mean, slopes = (put_rows(values, index, messages) for values in (some.mean, some.slopes))
    return Denoised(mean, some.jacobian, among_silence(some.posterior, index, messages), slopes)


def joined(parts: list[Denoised]) -> Denoised:
    """The result for all rows, from those of their slices."""
    if len(parts) == 1:
        return parts[0]
    return Denoised(
        torch.cat([part.mean for part in parts], -2),
        sum((part.jacobian for part in parts[1:]), parts[0].jacobian),
        torch.cat([part.posterior for part in parts if part.posterior is not None], -2),
        torch.cat([part.slopes for part in parts if part.slopes is not None], -2),
    )


@dataclass(frozen=True, eq=False)
class RoutedAtoms(Atoms):
    """Atoms that take the denoiser and the likelihood to their route."""

    route: Route = field(kw_only=True, repr=False)

    @property
    def keeps_diagonal(self) -> bool:  # type: ignore[override]
        return self.route.keeps_diagonal

    def grouped(self, size: int) -> Atoms:
        return self.route.shortened(super().grouped(size))


@posterior_mean.register
def _(atoms: RoutedAtoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
    return atoms.route.posterior_mean(atoms, rows, noise, onsager)


@log_likelihoods.register
def _(atoms: RoutedAtoms, energies: Tensor, noise: Tensor, antennas: int, exact: bool) -> Tensor:
    return atoms.route.log_likelihoods(atoms, energies, noise, antennas, exact)
