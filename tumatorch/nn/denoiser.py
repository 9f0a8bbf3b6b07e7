"""The Monte Carlo posterior-mean denoiser."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._checks import require_choice
from tumatorch._names import ONSAGER_MODES
from tumatorch._records import Record
from tumatorch._tensors import real_parts, scale, softmax, squared_norm
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Module
from tumatorch.system.tiles import Tiling


@dataclass(frozen=True, eq=False)
class Denoised(Record):
    r"""What a denoiser returns.

    Attributes:
        mean: ``(..., U, M, F)``, the estimate :math:`\eta(r)` of each row.
        jacobian: ``(..., F, F)``, the Wirtinger derivative :math:`\partial \eta_j / \partial r_i`
            at ``[i, j]``, summed over all rows.
        posterior: ``(..., U, M, K + 1)`` over multiplicities, if the denoiser has one.
        slopes: ``(..., U, M, B)``, each row's mean :math:`\partial \eta_j / \partial r_j` over an
            access point's antennas, if the denoiser has them.

    Examples:
        >>> effective = torch.ones(1, 6, 4, dtype=torch.cfloat)  # One zone of six rows.
        >>> halved = tt.Denoised(effective / 2, jacobian=6 * torch.eye(4, dtype=torch.cfloat) / 2)
        >>> halved.to(torch.float64).jacobian.dtype
        torch.complex128
    """

    mean: Tensor
    jacobian: Tensor
    posterior: Tensor | None = None
    slopes: Tensor | None = None


class PosteriorMeanDenoiser(Module):
    r"""The mean of ``x`` given :math:`r = x + \mathcal{CN}(0, \tau)` under a prior of atoms.

    With ``w`` the posterior over atoms and :math:`d = \tau / (\tau + g)`,

    $$\eta(r) = r (1 - \mathbb{E}_w d), \qquad
    \partial \eta_j / \partial r_i = \delta_{ij} (1 - \mathbb{E}_w d_j)
    + \bar r_i r_j \mathrm{Cov}_w(d_i, d_j) / \tau_i.$$

    Real rows take the real Gaussian law for ``w``, and the same formulas then hold.

    Args:
        onsager: Return the ``full`` Jacobian, its ``diagonal``, or ``none`` of it. With
            ``probe`` it is the diagonal too, which this denoiser knows exactly. On tiles it is
            the diagonal, or none.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=1), samples=10)()
        >>> effective = torch.full((1, 2, 32), 0.01 + 0j)  # Two rows, no stronger than the noise.
        >>> denoised = tt.PosteriorMeanDenoiser()(effective, torch.full((8,), 1e-4), atoms)
        >>> denoised.posterior.argmax(-1).tolist(), denoised.jacobian.shape
        ([[0, 0]], torch.Size([32, 32]))
    """

    def __init__(self, onsager: str = "full") -> None:
        super().__init__()
        require_choice("decoder.onsager", onsager, ONSAGER_MODES)
        self.onsager = onsager

    def forward(self, effective: Tensor, noise: Tensor, atoms: Atoms) -> Denoised:
        r"""Denoise ``effective`` ``(..., U, M, F)``, complex or real.

        ``noise`` is ``(..., B)``, or ``(..., U, M, B)`` with a :math:`\tau` for each row.
        """
        rows = effective.resolve_conj().unflatten(-1, (noise.shape[-1], -1))
        if atoms.tiling:
            denoised = _of_tiles(atoms, atoms.tiling, rows, noise, self.onsager)
        else:
            denoised = _kernel(atoms)(atoms, rows, noise, self.onsager)
        if atoms.keeps_diagonal or (self.onsager == "full" and not atoms.tiling):
            return denoised
        return denoised.replace(jacobian=denoised.jacobian[..., 0, 0].diag_embed())


def _of_tiles(atoms: Atoms, tiling: Tiling, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
    """The first axis holds each trial's tiles, which are more looks at the same gains.

    Only the energies decide the gain, so one row that has those of all tiles stands for them.
    """
    if atoms.log_prior.ndim > atoms.gains.ndim:
        atoms = atoms.replace(log_prior=atoms.log_prior[:: tiling.count])
    tiles, tau = tiling.by_trial(rows), tiling.by_trial(noise).mean(1)
    energies = squared_norm(tiles).sum(1)[..., None] / rows.shape[-1]
    amplitudes = energies.clamp(min=torch.finfo(tau.dtype).tiny ** 0.5).sqrt()
    standing = amplitudes.expand_as(tiles[:, 0]).to(rows.dtype)
    pooled = _kernel(atoms)(atoms, standing, tau, "none")
    assert pooled.slopes is not None
    gain = (pooled.mean.real / standing.real.flatten(-2)).to(rows.dtype)
    diagonal = pooled.slopes.sum((-3, -2)).repeat_interleave(rows.shape[-1], -1).to(rows.dtype)
    shared = pooled.replace(mean=None, jacobian=as_blocks(diagonal, onsager))
    each = shared.map(lambda values: values.repeat_interleave(tiling.count, 0))
    return each.replace(mean=(tiles.flatten(-2) * gain[:, None]).flatten(0, 1))


def _definition(atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
    """The definition, for rows ``(..., U, M, B, A)``. Faster kernels register behind it.

    A Jacobian that is not ``full`` is given :func:`as_blocks`.
    """
    if noise.ndim == rows.ndim - 1:
        each = _definition(atoms.for_each_row(), rows[..., None, None, :, :], noise, onsager)
        by_row = each.replace(jacobian=None).map(lambda values: values[..., 0, 0, :])
        return by_row.replace(jacobian=each.jacobian.sum((noise.ndim - 3, noise.ndim - 2)))
    antennas, membership, shares = rows.shape[-1], atoms.membership, atoms.shares(noise)
    energies, looks = squared_norm(rows), antennas * atoms.tiles
    half = 1 if rows.is_complex() else 0.5  # A real entry is half of a complex one.
    scores = atoms.scores(half * energies, noise, half * looks)
    weights = softmax(scores + atoms.log_prior @ membership.mT)
    mean_share = weights @ shares
    gain, variance = 1 - mean_share, weights @ shares.square() - mean_share.square()
    slopes = gain + variance * energies / (looks * noise[..., None, None, :])

    def jacobian_strip(site: int) -> Tensor:
        """``(..., A, F)``: the covariance terms of one access point's antennas."""
        own = slice(site, site + 1)
        covariance = weights @ (shares[..., own] * shares) - mean_share[..., own] * mean_share
        left, right = rows[..., site, :], scale(rows, covariance[..., None]).flatten(-2)
        return left.flatten(-3, -2).mH @ right.flatten(-3, -2) / noise[..., own, None]

    diagonal = gain.sum((-3, -2)).repeat_interleave(antennas, -1).to(rows.dtype)
    if onsager == "full":
        strips = [jacobian_strip(site) for site in range(noise.shape[-1])]
        jacobian = diagonal.diag_embed() + torch.cat(strips, -2)
    else:
        spread = weighted_powers(rows, variance) / noise[..., None]
        jacobian = as_blocks(diagonal + spread.flatten(-2), onsager)
    mean = scale(rows, gain[..., None]).flatten(-2)
    return Denoised(mean, jacobian, weights @ membership, slopes)


posterior_mean = functools.singledispatch(_definition)


def _kernel(atoms: Atoms) -> Callable[..., Denoised]:
    """Plain atoms skip the dispatch, which the compiler of torch 2.6 cannot follow."""
    return _definition if type(atoms) is Atoms else posterior_mean


def weighted_powers(rows: Tensor, weights: Tensor) -> Tensor:
    """``(..., B, A)``: the powers of rows ``(..., U, M, B, A)``, summed with weights for each."""
    sums = (real_parts(rows).flatten(-2).square() * weights[..., None]).sum((-4, -3))
    return sums.unflatten(-1, (rows.shape[-1], -1)).sum(-1)


def as_blocks(diagonal: Tensor, onsager: str) -> Tensor:
    """A Jacobian's diagonal ``(..., F)`` as ``F`` blocks of size 1, which ``none`` sets to zero."""
    return (torch.zeros_like(diagonal) if onsager == "none" else diagonal)[..., None, None]


def restrict(jacobian: Tensor, onsager: str) -> Tensor:
    """The Jacobian as that kind of Onsager term uses it."""
    if onsager == "full":
        return jacobian
    diagonal = jacobian.diagonal(dim1=-2, dim2=-1).diag_embed()
    return torch.zeros_like(jacobian) if onsager == "none" else diagonal
