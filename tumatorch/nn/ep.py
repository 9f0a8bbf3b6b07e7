"""One iteration of expectation propagation."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from tumatorch._tensors import squared_norm
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.layer import AMPLayer, AMPState, noise_by_site
from tumatorch.nn.linear import linear_step, measured_noise, scale_sites
from tumatorch.system.codebooks import Codebook

# These two were tuned on short blocks of `published`. A layer keeps this share of the old message.
_KEPT = 0.2
# `1 - α` stays above this share of the noise's mean share, since a variance must be positive.
_LEAST_SHARE = 0.6
# Below this, float32 no longer resolves `1 - α`.
_RESOLVED = 1e-6


@dataclass(frozen=True, eq=False)
class EPState(AMPState):
    r"""The state of EP: each row's message :math:`\mathcal{CN}(m, v I)` to the linear step.

    Attributes:
        means: ``m``, ``(trials, U * M, F)``.
        variances: ``v``, ``(trials, U * M, B)``.
        site_noise: ``(trials, B)``, the receiver's noise: as told, or else as measured.
        steps: For a :class:`CovarianceLayer`, the last change in ``log v``.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=24, messages=32, snr_db=0)
        >>> blocks, decoder = tt.simulate(scenario), tt.build_decoder(scenario, "ep")
        >>> decoder.network(blocks.received, blocks.codebook, decoder.prior()).variances.shape
        torch.Size([1, 32, 8])
    """

    means: Tensor = field(kw_only=True)
    variances: Tensor = field(kw_only=True)
    site_noise: Tensor | None = field(default=None, kw_only=True)
    steps: Tensor | None = field(default=None, kw_only=True)


class EPLayer(AMPLayer):
    r"""Expectation propagation, which keeps each access point's ``N x N`` covariance.

    From the other rows' messages, each row gets an observation ``r`` and its own :math:`\tau`.
    With :math:`\alpha` the denoiser's mean slope at that row and access point, its new message is

    $$v = \tau \alpha / (1 - \alpha), \qquad m = (\eta(r) - \alpha r) / (1 - \alpha).$$

    The arguments are :class:`AMPLayer`'s. ``damping`` moves the log-odds of the share of the old
    message that is kept, ``noise_scale`` scales the denoiser's :math:`\tau`, and ``onsager_scale``
    scales ``v``.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=24, messages=32, snr_db=0)
        >>> blocks, atoms = tt.simulate(scenario), tt.nn.Prior(scenario, samples=50)()
        >>> denoiser = tt.PosteriorMeanDenoiser("diagonal")
        >>> layer = tt.nn.EPLayer(denoiser, antennas=4, noise_variance=scenario.noise_variance)
        >>> state = tt.nn.UnrolledAMP(layer, 5)(blocks.received, blocks.codebook, atoms)
        >>> state.noise.shape  # One for each row and access point.
        torch.Size([1, 32, 8])
    """

    needs_gaussian_codebook = False
    tile_tolerance = None
    uses_covariance = True

    def initial_state(self, received: Tensor, codebook: Codebook, atoms: Atoms) -> EPState:
        """Each message starts with no mean, and the prior's mean gain."""
        start = super().initial_state(received, codebook, atoms)
        weights = (atoms.log_weights[..., None, :] + atoms.log_prior @ atoms.membership.mT).exp()
        gains = (weights @ atoms.gains).movedim(-4, -2).flatten(-2)
        messages = codebook.shape[-1] // gains.shape[-3]
        variances = gains.expand(len(received), -1, messages, -1).flatten(1, 2)
        return EPState(**vars(start), means=start.channels, variances=variances)

    def forward(
        self, state: AMPState, received: Tensor, codebook: Codebook, atoms: Atoms, index: int = 0
    ) -> AMPState:
        """Iteration ``index`` on ``received`` ``(trials, N, F)``."""
        assert isinstance(state, EPState)
        nominal = self.receiver_noise(state)
        floor = nominal if state.site_noise is None else state.site_noise
        effective, noise, whitened, precision = linear_step(
            received, codebook, state.means, state.variances, floor
        )
        # The first messages are the prior's, under which a strong user looks like noise.
        if index > 0 and not self.tiling:
            trace = precision.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)
            square_trace = squared_norm(precision.detach().mT.flatten(-2))
            floor = measured_noise(floor, nominal, whitened, trace, square_trace)
        # Scaled to one τ an access point, all rows share their atoms' terms, and any denoiser fits.
        common = noise_by_site(noise)
        to_common = (common[:, None] / noise).sqrt()
        told = self.scaled(common, "noise_scale", index)
        denoised = self.denoise(scale_sites(effective, to_common), told, atoms, index)
        if denoised.slopes is None:
            raise ConfigError(
                "EPLayer needs each row's slope. Let the denoiser return only its mean, with a "
                "decoder.onsager other than none, or give its Denoised the field slopes."
            )
        channels = scale_sites(denoised.mean, 1 / to_common)

        gain = self._norms(channels) / self._norms(effective)
        rest = torch.maximum(1 - denoised.slopes, _LEAST_SHARE * (1 - gain)).clamp(_RESOLVED, 1)
        slopes = 1 - rest
        new = state.replace(
            channels=channels,
            residual=received - codebook.superpose(channels),
            effective=effective,
            noise=noise,
            posterior=denoised.posterior,
            site_noise=floor.expand(precision.shape[:2]),
            means=scale_sites(channels - scale_sites(effective, slopes), 1 / rest),
            variances=self.scaled(noise * slopes / rest, "onsager_scale", index),
        )
        return self.damp(new, state, index)

    def damp(self, new: AMPState, old: AMPState, index: int) -> AMPState:
        """Keep a share of the old message."""
        assert isinstance(new, EPState)
        assert isinstance(old, EPState)
        odds = self.scaled(new.noise.new_full((), _KEPT / (1 - _KEPT)), "damping", index)
        kept = odds / (1 + odds)
        return new.replace(
            means=new.means + kept * (old.means - new.means),
            variances=new.variances + kept * (old.variances - new.variances),
        )

    def _norms(self, rows: Tensor) -> Tensor:
        """Each row's at each access point. The floor keeps a zero row's gradient finite."""
        energies = squared_norm(rows.unflatten(-1, (-1, self.antennas)))
        return (energies + self.noise_floor * _RESOLVED).sqrt()
