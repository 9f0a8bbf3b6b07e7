"""One step toward the powers that make each access point's sample covariance likeliest."""

from typing import Any

import torch
from torch import Tensor

from tumatorch._tensors import squared_norm
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import is_built_in
from tumatorch.nn.denoiser import PosteriorMeanDenoiser
from tumatorch.nn.ep import EPState
from tumatorch.nn.layer import AMPLayer, AMPState
from tumatorch.nn.linear import leave_one_out, scale_sites
from tumatorch.system.codebooks import Codebook

# Of those tried for N from 32 to 128, these lowered the objective fastest.
_STEP, _MOMENTUM = 2.0, 0.8
# A power of zero could never grow again, so each keeps this share of its τ.
_LEAST_SHARE = 1e-5


class CovarianceLayer(AMPLayer):
    r"""The covariance estimate of Fengler, Haghighatshoar, Jung and Caire, which uses no prior.

    Each access point minimises :math:`\log\det\Sigma + \mathrm{tr}(\Sigma^{-1} Y Y^H) / A` over the
    powers ``v`` in :math:`\Sigma = \sigma^2 I + \sum_j v_j c_j c_j^H`. All rows step at once,

    $$\Delta \log v = 2 \log \frac{\lVert r \rVert^2 / A}{\tau + v} + 0.8\, \Delta_{last},$$

    where ``r`` and :math:`\tau` leave the row out. No row passes its own optimum, :math:`v =
    (\lVert r \rVert^2 / A - \tau)_+`. Fengler's coordinate descent takes the rows there one at a
    time, which a GPU cannot do in parallel. A likelihood of ``r`` then counts the users.

    The arguments are :class:`AMPLayer`'s. ``damping`` shortens the step, ``noise_scale`` scales
    :math:`\tau`, and ``onsager_scale`` scales ``v``.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario, layer=tt.nn.CovarianceLayer)
        >>> tt.evaluate(decoder, trials=2).tv_mean < 0.25
        True
    """

    needs_gaussian_codebook = False
    tile_tolerance = None
    uses_covariance = True
    overfits = True

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if not (isinstance(self.denoiser, PosteriorMeanDenoiser) and is_built_in(self.denoiser)):
            raise ConfigError("A CovarianceLayer calls no denoiser. Remove decoder.denoiser.")

    def initial_state(self, received: Tensor, codebook: Codebook, atoms: Atoms) -> EPState:
        """The received power, shared equally among the rows."""
        start, (_, blocklength, rows) = (
            super().initial_state(received, codebook, atoms),
            codebook.shape,
        )
        variances = (start.noise * blocklength / rows)[:, None].expand(-1, rows, -1)
        variances = variances.clamp(min=self.noise_floor)
        return EPState(**vars(start), means=start.channels, variances=variances)

    def forward(
        self, state: AMPState, received: Tensor, codebook: Codebook, atoms: Atoms, index: int = 0
    ) -> AMPState:
        """Step ``index``. The channels are the linear estimate under the new powers."""
        assert isinstance(state, EPState)
        effective, noise = leave_one_out(
            received, codebook, state.means, state.variances, self.receiver_noise(state)
        )
        noise = self.scaled(noise, "noise_scale", index)
        seen = squared_norm(effective.unflatten(-1, (-1, self.antennas))) / self.antennas
        old, best = state.variances.log(), (seen - noise).maximum(_LEAST_SHARE * noise).log()
        slope = ((seen + self.noise_floor) / (noise + state.variances)).log()
        steps = _STEP * slope / self.scaled(noise.new_ones(()), "damping", index)
        if state.steps is not None:  # A row that turns round starts from rest.
            steps = steps + _MOMENTUM * state.steps * (state.steps * slope > 0)
        new = torch.where(slope > 0, (old + steps).minimum(best), (old + steps).maximum(best))
        variances = self.scaled(new.exp(), "onsager_scale", index)
        channels = scale_sites(effective, variances / (variances + noise))
        return state.replace(
            channels=channels,
            residual=received - codebook.superpose(channels),
            effective=effective,
            noise=noise,
            variances=variances,
            steps=new - old,
        )
