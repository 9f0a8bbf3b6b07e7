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

# With few channel uses, errors grow faster in some directions than on average.
_MARGIN = 1.5
_UNSTEADY_RISE, _GROWTH_BY_RISE = 0.02, 50.0


def final_errors(
    noises: Tensor, products: Tensor, blocklength: int, antennas: int, allowance: float
) -> list[float]:
    """Each trial's largest error in the last effective observation, in deviations of its noise.

    Args:
        noises: ``(layers, trials, ..., B)``.
        products: ``(layers, trials, ..., 3 B, 3 B)``, as in :class:`kernels.denoiser.Moments`.
        blocklength: ``N``.
        antennas: ``A``.
        allowance: The error that rounding and the other shortcuts add in every layer.
    """
    blocks = products.unflatten(-1, (3, -1)).unflatten(-3, (3, -1)).movedim((-4, -2), (0, 1))
    own = (antennas * blocks[0, 0] + 2 * blocks[0, 1]).diagonal(dim1=-2, dim2=-1)
    growth = _MARGIN * (own.diag_embed() + 2 * blocks[1, 1])
    omitted = blocks[2, 2].sum(-1) / blocklength
    noises, growth, omitted = (x.cpu().double() for x in (noises, growth, omitted))
    rises = noises.log().diff(dim=0, prepend=noises[:1].log()).clamp(min=0).amax(-1, keepdim=True)
    power = relative = torch.zeros_like(noises[0])
    for noise, rise, matrix, added in zip(noises, rises, growth, omitted, strict=True):
        inherited = torch.maximum(power / noise, relative * (rise > _UNSTEADY_RISE))
        relative = inherited * (1 + _GROWTH_BY_RISE * rise) + allowance**2
        power = noise * ((matrix @ relative[..., None])[..., 0] + added) / (blocklength * antennas)
    return relative.flatten(1).amax(1).sqrt().tolist()
