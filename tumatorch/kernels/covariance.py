r"""Shares of :math:`\sum_m \bar r_{m,i} r_{m,j} \mathrm{Cov}_m(d_i, d_j)` in the Jacobian.

The covariance is over row ``m``'s posterior, and depends only on the two access points. Arguments:

- ``rows`` ``(..., U, m, B, A)``, the effective observations;
- ``weights`` ``(..., U, m, n)``, their posterior over atoms;
- ``mean`` and ``variance`` ``(..., U, m, B)``, of ``d``.

Rows are multiplied in real parts, since complex products this thin are several times slower.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from tumatorch._tensors import scale, take_rows

# A CPU takes covariances so many array elements at a time, to stay in its cache.
_CPU_ELEMENTS = 2**19


def within_access_points(rows: Tensor, variance: Tensor) -> Tensor:
    """``(..., F, F)``, the diagonal ``A x A`` blocks."""
    parts = torch.view_as_real(rows).flatten(-2)
    weighted = parts * variance[..., None]
    left, right = (x.flatten(-4, -3).transpose(-3, -2) for x in (parts, weighted))
    spread = _as_complex(left.mT @ right).movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
    return spread.flatten(-4, -3).flatten(-2)


def of_pairs(rows: Tensor, weights: Tensor, mean: Tensor, shares: Tensor, pairs: Tensor) -> Tensor:
    """``(..., F, F)``, the terms in which one of the two access points is paired with the row.

    Each of the ``pairs`` ``(..., U, P)``, ``row * B + access point``, costs one row of a covariance
    matrix; its column follows by symmetry. ``shares`` is each atom's ``d``, ``(..., U, B, n)``.
    """
    sites = rows.shape[-2]
    row, site = pairs // sites, pairs % sites

    def second_moments(row: Tensor, site: Tensor) -> Tensor:
        return (take_rows(weights, row) * take_rows(shares, site)) @ shares.mT

    if rows.is_cpu:
        shares, step = shares.contiguous(), max(64, _CPU_ELEMENTS // weights[..., 0, :].numel())
        second = torch.cat([*map(second_moments, row.split(step, -1), site.split(step, -1))], -2)
    else:
        second = second_moments(row, site)
    means = take_rows(mean, row)
    covariance = torch.addcmul(second, means.gather(-1, site[..., None]), means, value=-1)
    # A term whose two access points are both paired is met from both sides.
    count = mean.new_ones(mean.shape).flatten(-2).scatter_(-1, pairs, 0.5).view(mean.shape)
    right = take_rows(rows.flatten(-2), row).unflatten(-1, (sites, -1))
    right = scale(right, (take_rows(count, row) * covariance)[..., None]).flatten(-2)
    half = _outer_sums(take_rows(rows.flatten(-3, -2), pairs), right, site, sites).flatten(-3, -2)
    return half + half.mT.conj_physical()


def of_rows(
    rows: Tensor,
    weights: Tensor,
    mean: Tensor,
    gains: Tensor,
    noise: Tensor,
    chosen: Tensor,
    lightest: float,
) -> tuple[Tensor, Tensor]:
    """The terms of the ``chosen`` ``(..., p)`` of the ``U * m`` rows, from their heavier atoms.

    ``gains`` is ``(..., U, n, B)`` and ``noise`` ``(..., B)``. Atoms of less weight than
    ``lightest`` may be left out.

    Returns:
        ``(..., F, F)``, and the part ``(..., U, m, B)`` of each variance that is in it.
    """
    *batch, zones, messages, sites, antennas = rows.shape
    atoms, noise, gains = weights.shape[-1], noise[..., None, None, :], gains.flatten(-3, -2)
    gains = gains.expand(*batch, -1, -1).contiguous()
    rows, weights, mean = (
        take_rows(x.flatten(-3, -2), chosen) for x in (rows.flatten(-2), weights, mean)
    )
    parts = torch.view_as_real(rows).view(*batch, -1, sites, 2 * antennas)
    # Rows with about as many heavy atoms are taken together.
    counts, order = (weights > lightest).sum(-1, dtype=torch.int32).sort(descending=True)
    needs = counts.flatten(0, -2).amax(0).clamp(min=1).tolist()
    total = parts.new_zeros(*batch, sites, 2 * antennas, 2 * antennas * sites)
    variances, start = [], 0
    while start < len(needs):
        each = math.prod(batch) * sites * (needs[start] + antennas * sites)
        some = order[..., start : start + max(8, _CPU_ELEMENTS // each)]
        heavy, atom = take_rows(weights, some).topk(needs[start], sorted=False)
        atom = atom + chosen.gather(-1, some)[..., None] // messages * atoms
        shares = noise / (noise + take_rows(gains, atom.flatten(-2)).view(*atom.shape, sites))
        centred = shares - take_rows(mean, some)[..., None, :]
        covariance = (centred * heavy[..., None]).mT @ centred
        own = take_rows(parts.flatten(-2), some).unflatten(-1, (sites, -1))
        by_site = covariance.transpose(-3, -2).contiguous()[..., None, :]
        right = by_site * own.mT.contiguous()[..., None, :, :, :]
        total = total + own.movedim(-3, -1).contiguous() @ right.flatten(-2)
        variances.append(covariance.diagonal(dim1=-2, dim2=-1))
        start += some.shape[-1]
    covered = torch.cat(variances, -2)
    index = chosen.gather(-1, order)[..., None].expand_as(covered)
    covered = covered.new_zeros(*batch, zones * messages, sites).scatter_(-2, index, covered)
    spread = _as_complex(total.unflatten(-1, (-1, sites)).mT.flatten(-2)).flatten(-3, -2)
    return spread, covered.unflatten(-2, (-1, messages))


def _outer_sums(left: Tensor, right: Tensor, site: Tensor, sites: int) -> Tensor:
    """``(..., B, a, c)``: each site's sum of ``conj(left)`` ``(..., U, P, a)`` times ``right``."""
    batch = site.shape[:-2]
    if not left.is_cpu or right.requires_grad:
        terms = torch.view_as_real(left.conj_physical()[..., None] * right[..., None, :])
        terms = terms.reshape(*batch, -1, terms.shape[-3:].numel())
        index = site.flatten(-2)[..., None].expand_as(terms)
        sums = torch.zeros(*batch, sites, terms.shape[-1], dtype=terms.dtype, device=terms.device)
        sums.scatter_add_(-2, index, terms)
        return torch.view_as_complex(sums.unflatten(-1, (left.shape[-1], -1, 2)))
    # A CPU can sum weighted rows without ever writing the terms.
    left, right = (torch.view_as_real(x).flatten(-2).flatten(0, -2) for x in (left, right))
    bags, width = math.prod(batch) * sites, left.shape[-1]
    bag = (site + torch.arange(0, bags, sites, device="cpu").view(*batch, 1, 1)).flatten()
    # The shape of `bincount` depends on the values, so an older torch cannot trace it.
    sizes = bag.new_zeros(bags).scatter_add_(0, bag, torch.ones_like(bag)).repeat(width)
    order = bag.argsort()
    factors, starts = left.index_select(0, order).mT.flatten(), sizes.cumsum(0) - sizes
    sums = embedding_bag(order.repeat(width), right, starts, mode="sum", per_sample_weights=factors)
    return _as_complex(sums.view(width, *batch, sites, -1).movedim(0, -2))


def _as_complex(products: Tensor) -> Tensor:
    """``conj(left) * right`` ``(..., a, c)``, from the products ``(..., 2 a, 2 c)`` of parts."""
    products = torch.view_as_complex(products.unflatten(-1, (-1, 2)))
    return torch.add(products[..., 0::2, :], products[..., 1::2, :], alpha=-1j)
