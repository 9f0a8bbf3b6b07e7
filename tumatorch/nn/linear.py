"""What the signal says of each row, if all the other rows are Gaussian."""

import torch
from torch import Tensor

from tumatorch._precision import widest
from tumatorch._tensors import scale
from tumatorch.system.codebooks import Codebook, MatrixCodebook


def leave_one_out(
    received: Tensor, codebook: Codebook, means: Tensor, variances: Tensor, noise_variance: Tensor
) -> tuple[Tensor, Tensor]:
    r"""Each row as :math:`r = x + \mathcal{CN}(0, \tau)`, with no belief about the row itself.

    $$\Sigma_b = \sigma^2 I + \sum_j v_j c_j c_j^H, \qquad s_j = c_j^H \Sigma_b^{-1} c_j$$

    $$r_j = m_j + c_j^H \Sigma_b^{-1} (Y_b - C m) / s_j, \qquad \tau_j = 1 / s_j - v_j$$

    Args:
        received: ``Y``, ``(trials, N, F)``.
        codebook: ``C``.
        means: ``m``, ``(trials, U * M, F)``.
        variances: ``v``, ``(trials, U * M, B)``.
        noise_variance: :math:`\sigma^2`, ``(trials or 1, B or 1)``.

    Returns:
        ``r``, shaped like ``means``, and :math:`\tau`, shaped like ``variances``.
    """
    # A strong row's τ is a small difference of large terms, which float32 would lose.
    wide, narrow, sites = widest(received.device), variances.dtype, variances.shape[-1]
    variances = variances.to(wide)
    covariance = codebook.covariance(variances)
    # Noise further below the signal than half the digits would be lost in that difference too.
    resolved, diagonal = torch.finfo(wide).eps ** 0.5, covariance.diagonal(dim1=-2, dim2=-1)
    least = resolved * diagonal.detach().real.sum(-1, keepdim=True)
    diagonal += torch.maximum(least, noise_variance.to(wide)[..., None])
    precision = torch.linalg.inv_ex(covariance).inverse
    spread = 1 / codebook.quadratic(precision).clamp(min=torch.finfo(narrow).eps ** 4)

    unexplained = (
        (received - codebook.superpose(means)).to(precision.dtype).unflatten(-1, (sites, -1))
    )
    whitened = (precision @ unexplained.transpose(1, 2)).transpose(1, 2).flatten(-2)
    matched = MatrixCodebook(codebook.matrix).to(wide).correlate(whitened).to(received.dtype)
    noise = torch.maximum(spread - variances, resolved * spread)
    return means + scale_sites(matched, spread.to(narrow)), noise.to(narrow)


def scale_sites(signal: Tensor, factors: Tensor) -> Tensor:
    """Complex ``(..., B * A)`` times one real factor for each access point, ``(..., B)``."""
    return scale(signal.unflatten(-1, (factors.shape[-1], -1)), factors[..., None]).flatten(-2)
