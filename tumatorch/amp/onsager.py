r"""The part of the denoiser's Jacobian that comes from its uncertainty about the atom.

Every function returns a share of :math:`\sum_m \bar r_{m,i} r_{m,j} \mathrm{Cov}_m(d_i, d_j)`,
where the covariance is over row ``m``'s posterior and depends only on the two access points.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from tumatorch._tensors import chunk_length, scale, take_rows, true_first
from tumatorch.amp.scores import weighted_sums


@dataclass(frozen=True)
class RowPosterior:
    """The posterior over atoms of some rows.

    Attributes:
        rows: ``(..., U, m, B, A)``, the effective observations.
        ratios: ``(..., U, m, B)``, their energies over the noise.
        weights: ``(..., U, m, n)``, not normalised.
        total: ``(..., U, m, 1)``, their sum.
        share: ``(..., U, n, B)``, each atom's ``d``.
        mean: ``(..., U, m, B)``, of ``d``.
    """

    rows: Tensor
    ratios: Tensor
    weights: Tensor
    total: Tensor
    share: Tensor
    mean: Tensor


def within_access_points(rows: Tensor, variance: Tensor) -> Tensor:
    """``(..., F, F)``, the diagonal ``A x A`` blocks, given the variance of each row's ``d``."""
    # Real products, since complex ones this thin are several times slower.
    parts = torch.view_as_real(rows).flatten(-2)
    weighted = parts * variance[..., None]
    left, right = (x.flatten(-4, -3).transpose(-3, -2) for x in (parts, weighted))
    products = torch.view_as_complex((left.mT @ right).unflatten(-1, (-1, 2)))
    blocks = products[..., 0::2, :] - 1j * products[..., 1::2, :]
    spread = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
    return spread.flatten(-4, -3).flatten(-2)


def between_access_points(posterior: RowPosterior) -> Tensor:
    """``(..., F, F)``, all but the diagonal blocks, from every row's whole covariance."""
    rows, share, mean = posterior.rows, posterior.share, posterior.mean
    sites, antennas = rows.shape[-2:]
    widest = max(share.numel(), 2 * rows.numel())
    others = 1 - torch.eye(sites, device=share.device, dtype=share.dtype)
    step = chunk_length(widest, share.device)
    strips = []
    for start in range(0, sites, step):
        some = slice(start, start + step)
        pairs = (share[..., some, None] * share[..., None, :]).flatten(-2)
        second = (posterior.weights @ pairs / posterior.total).unflatten(-1, (-1, sites))
        covariance = (second - mean[..., some, None] * mean[..., None, :]) * others[some]
        right = scale(rows[..., None, :, :], covariance[..., None]).flatten(-2)
        left = rows[..., some, :].conj_physical()
        strips.append(torch.einsum("...umba,...umbf->...baf", left, right))
    return torch.cat(strips, -3).reshape(*rows.shape[:-4], sites * antennas, -1)


def between_uncertain_access_points(posterior: RowPosterior, uncertain: Tensor) -> Tensor:
    """As :func:`between_access_points`, but only where one of the two is marked ``uncertain``.

    Each marked (row, access point) of ``(..., U, m, B)`` costs one row of a covariance; its
    column follows by symmetry. The terms left out are small and have independent phases.
    """
    rows, share = posterior.rows, posterior.share
    batch, (sites, antennas) = rows.shape[:-4], rows.shape[-2:]
    by_site = share.mT.contiguous()
    half = rows.new_zeros(math.prod(batch) * sites, antennas * sites * antennas)
    first = sites * torch.arange(math.prod(batch), device=rows.device).view(*batch, 1, 1)
    # Four arrays of this size are alive at once.
    each = 4 * math.prod(rows.shape[:-3]) * max(share.shape[-2], 2 * half.shape[-1])
    for pairs in true_first(uncertain.flatten(-2)).split(chunk_length(each, rows.device), -1):
        row, site = pairs // sites, pairs % sites
        tilted = take_rows(posterior.weights, row).mul_(take_rows(by_site, site))
        mean, marked = take_rows(posterior.mean, row), take_rows(uncertain, row)
        second = weighted_sums(tilted, share) / take_rows(posterior.total, row)
        covariance = second - mean.gather(-1, site[..., None]) * mean
        # A term with both access points marked is met from both sides.
        count = marked.gather(-1, site[..., None]) * (1 - one_hot(site, sites)) * (1 - marked / 2)
        right = scale(
            take_rows(rows.flatten(-2), row).unflatten(-1, (sites, antennas)),
            (count * covariance)[..., None],
        )
        left = take_rows(rows.flatten(-3, -2), pairs).conj_physical()
        terms = left[..., None] * right.flatten(-2)[..., None, :]
        half.index_add_(0, (first + site).flatten(), terms.reshape(-1, half.shape[-1]))
    half = half.view(*batch, sites * antennas, sites * antennas)
    return half + half.mT.conj_physical()
