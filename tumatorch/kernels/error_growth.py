r"""Estimates how far a route's shortcuts have moved the result.

AMP usually forgets a small error within a few layers, but an overloaded system amplifies it
without limit. To first order, a layer turns an error of power :math:`P_b` an entry into

$$P'_b = \frac{\tau_b}{N A} \sum_m \Big[ (A g_{mb}^2 + 2 g_{mb} u_{mb}) \frac{P_b}{\tau_b}
+ 2 u_{mb} \sum_c u_{mc} \frac{P_c}{\tau_c} + \frac{o_{mb}}{N} \sum_c o_{mc} \Big],$$

where ``g`` is a row's gain, ``u`` its doubt, and ``o`` the doubt whose covariances were left out.
Each covariance is taken at its largest, the product of the two standard deviations.

That is an average over codebooks. On very short blocks a few correlated codewords can make AMP
oscillate instead, which shows as a rising τ. Such a layer is taken to forget nothing, and to
amplify the error in step with the rise, by a factor fitted with a margin on random small systems.
"""

import torch
from torch import Tensor

from tumatorch.system.reach import Reach

# With few channel uses, errors grow faster in some directions than on average.
_MARGIN = 1.5
_UNSTEADY_RISE, _GROWTH_BY_RISE = 0.02, 50.0


def error_sums(gain: Tensor, doubt: Tensor, omitted: Tensor | None, antennas: int) -> Tensor:
    """``(..., B, B + 2)``: the sums over rows ``(..., U, m, B)`` of the three terms above."""
    gain, doubt = gain.detach().flatten(-3, -2), doubt.detach().flatten(-3, -2)
    own = (gain * doubt.add(gain, alpha=antennas / 2)).sum(-2)[..., None]
    if omitted is None:
        left_out = torch.zeros_like(own)
    else:
        omitted = omitted.detach().flatten(-3, -2)
        left_out = omitted.mT @ omitted.sum(-1, keepdim=True)
    return torch.cat([doubt.mT @ doubt, own, left_out], -1)


def final_errors(
    noises: Tensor,
    products: Tensor,
    blocklength: int,
    antennas: int,
    allowance: float,
    reach: Reach | None = None,
) -> list[float]:
    """Each trial's largest error in the last effective observation, in deviations of its noise.

    Args:
        noises: ``(layers, trials, ..., B)``.
        products: ``(layers, trials, ..., B, B + 2)``, each layer's :func:`error_sums`.
        blocklength: ``N``.
        antennas: ``A``.
        allowance: The error that rounding and the other shortcuts add in every layer.
        reach: If given, the groups are zones, whose errors add up at each access point.
    """
    noises, products = noises.cpu().double(), products.cpu().double()
    growth = 2 * _MARGIN * (products[..., -2].diag_embed() + products[..., :-2])
    omitted = products[..., -1] / blocklength
    rises = noises.log().diff(dim=0, prepend=noises[:1].log()).clamp(min=0).amax(-1, keepdim=True)
    power = relative = torch.zeros_like(noises[0])
    for noise, rise, matrix, added in zip(noises, rises, growth, omitted, strict=True):
        inherited = torch.maximum(power / noise, relative * (rise > _UNSTEADY_RISE))
        relative = inherited * (1 + _GROWTH_BY_RISE * rise) + allowance**2
        power = noise * ((matrix @ relative[..., None])[..., 0] + added) / (blocklength * antennas)
        power = reach.copies(reach.pooled(power.flatten(1))).view_as(power) if reach else power
    return relative.flatten(1).amax(1).sqrt().tolist()
