"""The linear step of EP: an estimate of each row, taking all other rows as Gaussian."""

import torch
from torch import Tensor

from tumatorch._precision import widest
from tumatorch._tensors import scale, squared_norm
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.reach import ZonalCodebook

# A Gaussian exceeds its mean by so many deviations with a chance of 1e-7.
_DEVIATIONS = 5.2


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
    return linear_step(received, codebook, means, variances, noise_variance)[:2]


def linear_step(
    received: Tensor, codebook: Codebook, means: Tensor, variances: Tensor, noise_variance: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    r""":func:`leave_one_out`, and then :math:`\Sigma^{-1} (Y - C m)` and :math:`\Sigma^{-1}`."""
    # A strong row's τ is a small difference of large terms, which float32 would lose.
    wide, narrow = widest(received.device), variances.dtype
    variances = variances.to(wide)
    covariance = codebook.covariance(variances)
    # Noise further below the signal than half the digits would be lost in that difference too.
    resolved, diagonal = torch.finfo(wide).eps ** 0.5, covariance.diagonal(dim1=-2, dim2=-1)
    least = resolved * diagonal.detach().real.sum(-1, keepdim=True)
    diagonal += torch.maximum(least, noise_variance.to(wide)[..., None])
    precision = torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance).L)
    spread = 1 / codebook.quadratic(precision).clamp(min=torch.finfo(narrow).eps ** 4)

    unexplained = (received - codebook.superpose(means)).to(precision.dtype)
    by_site = unexplained.unflatten(-1, (precision.shape[1], -1)).transpose(1, 2)
    whitened = (precision @ by_site).transpose(1, 2).flatten(-2)
    stored = codebook if isinstance(codebook, ZonalCodebook) else MatrixCodebook(codebook.matrix)
    matched = stored.to(wide).correlate(whitened).to(received.dtype)
    noise = torch.maximum(spread - variances, resolved * spread)
    return means + scale_sites(matched, spread.to(narrow)), noise.to(narrow), whitened, precision


def measured_noise(
    used: Tensor, told: Tensor, whitened: Tensor, trace: Tensor, square_trace: Tensor
) -> Tensor:
    r"""Update each AP's noise variance ``(trials, B)``, if the signal refutes the scenario's.

    With :math:`W = \Sigma^{-1}`, the ratio :math:`\lVert W Z \rVert^2 / (A \mathrm{tr} W)` is 1
    at the likeliest noise. Under the model it has about a gamma law, whose cube root is Gaussian.

    Args:
        used: The variance in :math:`\Sigma`.
        told: The scenario's, which is also the least.
        whitened: :math:`W Z`, ``(trials, N, F)``, where ``Z`` is the signal less its mean.
        trace: Of ``W``, ``(trials, B)``.
        square_trace: Of :math:`W^2`.
    """
    antennas = whitened.shape[-1] // trace.shape[-1]
    energies = squared_norm(whitened.mT.contiguous()).unflatten(-1, (-1, antennas)).mean(-1)
    ratio = (energies / trace).detach()
    deviation = (square_trace / antennas * (1 if whitened.is_complex() else 2)).sqrt() / (3 * trace)
    is_refuted = (used > told) | (ratio ** (1 / 3) > 1 + _DEVIATIONS * deviation)
    return torch.maximum(told, used * ratio.to(used.dtype)).where(is_refuted, told)


def scale_sites(signal: Tensor, factors: Tensor) -> Tensor:
    """Complex ``(..., B * A)`` times one real factor for each access point, ``(..., B)``."""
    return scale(signal.unflatten(-1, (factors.shape[-1], -1)), factors[..., None]).flatten(-2)
