r"""Shares of :math:`\sum_m \bar r_{m,i} r_{m,j} \mathrm{Cov}_m(d_i, d_j)` in the Jacobian.

The covariance is over row ``m``'s posterior, and depends only on the two access points.
"""

import math

import torch
from torch import Tensor

from tumatorch._tensors import scale, take_rows

# A CPU takes pairs so many array elements at a time, to stay in its cache.
_CPU_ELEMENTS = 2**20


def weighted_sums(weights: Tensor, values: Tensor) -> Tensor:
    """``weights @ values``, with the few columns on the left, where a CPU takes them faster."""
    return (values.mT @ weights.mT).mT


def within_access_points(rows: Tensor, variance: Tensor) -> Tensor:
    """``(..., F, F)``, the diagonal ``A x A`` blocks, given the variance of each row's ``d``."""
    # Real products, since complex ones this thin are several times slower.
    parts = torch.view_as_real(rows).flatten(-2)
    weighted = parts * variance[..., None]
    left, right = (x.flatten(-4, -3).transpose(-3, -2) for x in (parts, weighted))
    products = torch.view_as_complex((left.mT @ right).unflatten(-1, (-1, 2)))
    blocks = torch.add(products[..., 0::2, :], products[..., 1::2, :], alpha=-1j)
    spread = blocks.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
    return spread.flatten(-4, -3).flatten(-2)


def of_pairs(rows: Tensor, weights: Tensor, shares: Tensor, mean: Tensor, pairs: Tensor) -> Tensor:
    """``(..., F, F)``, the terms in which one of the two access points is paired with the row.

    Each pair costs one row of a covariance matrix; its column follows by symmetry.

    Args:
        rows: ``(..., U, m, B, A)``, the effective observations.
        weights: ``(..., U, m, n)``, their posterior over atoms.
        shares: ``(..., U, n, B)``, each atom's ``d``.
        mean: ``(..., U, m, B)``, of ``d``.
        pairs: ``(..., U, P)``, each ``row * B + access point``.
    """
    sites, antennas = rows.shape[-2:]
    by_site = shares.mT.contiguous() if rows.is_cpu else shares.mT
    flat_mean = mean.flatten(-2)
    # A term whose two access points are both paired is met from both sides.
    count = torch.ones_like(flat_mean).scatter(-1, pairs, 0.5).view(mean.shape)
    half = rows.new_zeros(*rows.shape[:-4], sites, antennas * sites * antennas)
    each = math.prod(rows.shape[:-3]) * max(shares.shape[-2], half.shape[-1])
    in_parts = rows.is_cpu and not weights.requires_grad
    for some in pairs.split(max(32, _CPU_ELEMENTS // each), -1) if in_parts else [pairs]:
        row, site = some // sites, some % sites
        second = weighted_sums(take_rows(weights, row) * take_rows(by_site, site), shares)
        own_mean = flat_mean.gather(-1, some)[..., None]
        covariance = torch.addcmul(second, own_mean, take_rows(mean, row), value=-1)
        whole = take_rows(rows.flatten(-2), row).unflatten(-1, (sites, antennas))
        right = scale(whole, (take_rows(count, row) * covariance)[..., None]).flatten(-2)
        left = take_rows(rows.flatten(-3, -2), some).conj_physical()
        terms = (left[..., None] * right[..., None, :]).flatten(-2)
        half = _add_rows(half, site.flatten(-2), terms.flatten(-3, -2))
    half = half.view(*half.shape[:-2], sites * antennas, -1)
    return half + half.mT.conj_physical()


def _add_rows(table: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    """``table`` ``(..., B, c)`` with ``rows`` ``(..., p, c)`` added at ``index`` ``(..., p)``."""
    if not table.is_cpu:
        return table.scatter_add(-2, index[..., None].expand_as(rows), rows)
    starts = torch.arange(0, math.prod(table.shape[:-1]), table.shape[-2], device=table.device)
    flat = (index + starts.view(*index.shape[:-1], 1)).flatten()
    return table.flatten(0, -2).index_add(0, flat, rows.flatten(0, -2)).view(table.shape)
