"""The steps that turn pilots into words: estimate their channels, and detect their symbols."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch._tensors import squared_norm
from tumatorch.nn.base import Module
from tumatorch.nn.layer import residual_variance
from tumatorch.nn.linear import scale_sites


@dataclass(frozen=True, eq=False)
class ChannelFit(Record):
    """The channels of ``L`` words in one block.

    Attributes:
        channels: ``(L, F)``.
        unknown: ``(L, B)``, the share of each one's prior variance that is left as its error's.
        residual: ``(N, F)``, the signal less what they explain.
        noise: ``(2, B)``, the variance of all else, on the pilot and after it.
    """

    channels: Tensor
    unknown: Tensor
    residual: Tensor
    noise: Tensor


class ChannelEstimator(Module):
    r"""Each access point's linear estimate of all words' channels, from their mean symbols ``X``.

    $$\hat H_b = (X^H W_b X + G_b^{-1})^{-1} X^H W_b Y_b$$

    ``W`` is the inverse of the noise, which is higher where symbols are in doubt.

    Examples:
        >>> words, channels = torch.eye(8, 2, dtype=torch.cfloat), torch.ones(2, 4).cfloat()
        >>> gains = noise = torch.ones(2, 1)
        >>> fit = tt.nn.ChannelEstimator()(words @ channels, words, gains, noise, 4)
        >>> fit.channels[0].real  # The noise is as strong as the gain.
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """

    def forward(
        self, received: Tensor, words: Tensor, gains: Tensor, noise: Tensor, pilot_symbols: int
    ) -> ChannelFit:
        """The arguments are ``(N, F)``, ``(N, L)``, ``(L, B)`` and a first guess ``(2, B)``."""
        roots, sites = gains.T.sqrt()[..., None], gains.shape[1]
        parts = list(
            zip(*(x.tensor_split([pilot_symbols]) for x in (words, received)), noise, strict=True)
        )
        grams = [
            roots * (x.mH @ x) * (roots.mT / variance[:, None, None]) for x, _, variance in parts
        ]
        products = [scale_sites(x.mH @ y, 1 / variance) for x, y, variance in parts]
        system, matched = grams[0] + grams[1], products[0] + products[1]
        # The second term keeps words that are nearly alike apart in float32.
        system.diagonal(dim1=1, dim2=2).mul_(1 + 1e-5).add_(1)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(system).L)
        by_site = matched.unflatten(1, (sites, -1)).transpose(0, 1)
        channels = (roots * (inverse @ (roots * by_site))).transpose(0, 1).flatten(1)
        residual, antennas = received - words @ channels, received.shape[1] // sites
        # A residual is smaller than the noise by what the fit has taken from it.
        measured = [
            residual_variance(rest, antennas)
            / (1 - (inverse * gram.mT).sum((1, 2)).real / len(rest)).clamp(min=0.1)
            for rest, gram in zip(residual.tensor_split([pilot_symbols]), grams, strict=True)
        ]
        unknown = inverse.diagonal(dim1=1, dim2=2).real.T
        return ChannelFit(channels, unknown, residual, torch.stack(measured))


class SymbolDetector(Module):
    r"""Each word's symbols by LMMSE over all antennas, once the others' means are cancelled.

    With :math:`R` the covariance of the residual :math:`z`, :math:`s = \hat h^H R^{-1} \hat h` and
    :math:`v` a symbol's variance, the output is

    $$(\hat h^H R^{-1} z + s \bar x) / (1 - v s),$$

    which is the symbol times its SINR, in noise whose variance is that SINR.

    Examples:
        >>> words, noise = torch.eye(8, 1, dtype=torch.cfloat), torch.full((2, 1), 1e-2)
        >>> received, gains = torch.ones(8, 4).cfloat(), torch.ones(1, 1)
        >>> fit = tt.nn.ChannelEstimator()(received, words, gains, noise, 4)
        >>> tt.nn.SymbolDetector()(fit, words[4:], torch.ones(1), gains, noise[0]).shape
        torch.Size([4, 1])
    """

    def forward(
        self, fit: ChannelFit, means: Tensor, variances: Tensor, gains: Tensor, least: Tensor
    ) -> Tensor:
        """``(n, L)`` for the last ``n`` symbols.

        Args:
            fit: Made with these ``means`` ``(n, L)``.
            variances: ``(L,)``, the mean variance of each word's symbols.
            gains: ``(L, B)``, as the fit had them.
            least: ``(B,)``, the receiver's own noise.
        """
        channels, residual, sites = fit.channels, fit.residual[-len(means) :], len(least)
        antennas, errors = channels.shape[1] // sites, gains * fit.unknown
        # A symbol's own noise is in the channel estimate, so each is fitted as if it were left out.
        weights = errors / fit.noise[1]
        leverage = (squared_norm(means.T) / len(means) @ weights).clamp(max=0.5)
        residual = scale_sites(residual, 1 / (1 - leverage))
        doubt = variances @ squared_norm(channels.unflatten(1, (sites, -1))) / antennas
        rest = (residual_variance(residual, antennas) - doubt).maximum(least + variances @ errors)
        covariance = (variances[:, None] * channels).mH @ channels + rest.repeat_interleave(
            antennas
        ).diag()
        precision = torch.linalg.inv_ex(covariance).inverse
        whitened = residual @ precision
        own = (whitened * residual.conj()).real.unflatten(1, (sites, -1)).sum(-1) @ weights.T
        strength = ((channels @ precision) * channels.conj()).real.sum(-1)
        matched: Tensor = whitened @ channels.mH + (strength - own) * means
        return matched / (1 - variances * strength).clamp(min=1e-4)
