"""One iteration of vector AMP."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tumatorch._checks import require_number
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.layer import AMPLayer, AMPState, mix_antennas, residual_variance
from tumatorch.nn.linear import measured_noise, scale_sites
from tumatorch.nn.spectrum import decomposed, gram
from tumatorch.system.codebooks import Codebook

# The least `v`, as a share of the residual's power.
_LEAST_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class VAMPState(AMPState):
    r"""The state of VAMP: the linear step's mean, and the codebook's :math:`C C^H = Q \Lambda Q^H`.

    Attributes:
        means: ``m``, ``(trials, U * M, F)``.
        basis: ``Q``, ``(trials or 1, N, n)``, where ``n`` is the lesser of ``N`` and ``U * M``.
        spectrum: :math:`\Lambda`, ``(trials or 1, n, 1)``.
        coupling: If ``C`` is being learned, :math:`Q^H C C^H Q` off its diagonal, with ``Q`` held
            still and ``n = N``. It is zero, and only carries the gradient.
        site_noise: ``(trials, B)``, the receiver's noise: as told, or else as measured.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=24, messages=32, snr_db=0)
        >>> blocks, decoder = tt.simulate(scenario), tt.build_decoder(scenario, "vamp")
        >>> decoder.network(blocks.received, blocks.codebook, decoder.prior()).spectrum.shape
        torch.Size([1, 24, 1])
    """

    means: Tensor = field(kw_only=True)
    basis: Tensor = field(kw_only=True)
    spectrum: Tensor = field(kw_only=True)
    coupling: Tensor | None = field(default=None, kw_only=True)
    site_noise: Tensor | None = field(default=None, kw_only=True)


class VAMPLayer(AMPLayer):
    r"""Rangan, Schniter and Fletcher's VAMP, in which an access point's rows share one variance.

    With :math:`W = (\sigma^2 I + v C C^H)^{-1}` and ``s`` the mean of :math:`c_j^H W c_j`,

    $$R = m + C^H W (Y - C m) / s, \qquad \tau = 1 / s - v, \qquad
    m' = (\eta(R; \tau) - R \bar J)(I - \bar J)^{-1},$$

    where :math:`\bar J` is the rows' mean Jacobian. ``v`` is measured on :math:`Y - C m`, as in
    OAMP, since a few strong users take a block far from the prior's mean.

    Of the trainable scalars, ``damping`` moves the log-odds of the share below, ``noise_scale``
    scales :math:`\tau`, and ``onsager_scale`` the Jacobian.

    Args:
        arguments: Those of :class:`AMPLayer`.
        damping: The share of the old mean that a layer keeps. VAMP's paper has 0, which converges
            fastest on long blocks. The default steadies short ones.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario, layer=tt.nn.VAMPLayer, onsager="diagonal")
        >>> tt.evaluate(decoder, trials=2).tv_mean < 0.25
        True
    """

    needs_gaussian_codebook = False
    tile_tolerance = None
    works_by_zone = False

    def __init__(self, *arguments: Any, damping: float = 0.4, **options: Any) -> None:
        super().__init__(*arguments, **options)
        require_number("damping", damping, 0, 0.99)
        self.damping = damping

    def initial_state(self, received: Tensor, codebook: Codebook, atoms: Atoms) -> VAMPState:
        """The mean starts at zero. The codebook's spectrum is found once, for all layers."""
        start = super().initial_state(received, codebook, atoms)
        spectrum, basis = decomposed(matrix := codebook.matrix)
        spectrum, rank, coupling = spectrum.clamp(min=0), min(matrix.shape[1:]), None
        if matrix.requires_grad and torch.is_grad_enabled():
            # Eigenvectors have no gradient where their eigenvalues repeat.
            change = basis.mH @ ((product := gram(matrix)) - product.detach()) @ basis
            own = change.diagonal(dim1=-2, dim2=-1)
            spectrum, rank = spectrum + own.real, matrix.shape[1]
            coupling = (change - own.diag_embed()).to(received.dtype)
        return VAMPState(
            **vars(start),
            means=start.channels,
            basis=basis[..., -rank:].to(received.dtype),
            spectrum=spectrum[:, -rank:, None].to(start.noise.dtype),
            coupling=coupling,
        )

    def forward(
        self, state: AMPState, received: Tensor, codebook: Codebook, atoms: Atoms, index: int = 0
    ) -> AMPState:
        """Iteration ``index`` on ``received`` ``(trials, N, F)``. The residual is ``Y - C m``."""
        assert isinstance(state, VAMPState)
        rows, spectrum = codebook.shape[-1], state.spectrum
        power = residual_variance(state.residual, self.antennas)[:, None]
        floor = self.receiver_noise(state) if state.site_noise is None else state.site_noise
        excess = torch.maximum(power - floor[:, None], _LEAST_SHARE * power)
        variance = excess * received.shape[1] / spectrum.sum(1, keepdim=True)
        inverse = 1 / (floor[:, None] + variance * spectrum)
        reach = (spectrum * inverse).sum(1, keepdim=True) / rows
        rotated = state.basis.mH @ state.residual
        if state.coupling is not None:
            rotated = rotated - state.coupling @ scale_sites(rotated, variance * inverse)
        whitened = state.basis @ scale_sites(rotated, inverse / reach)
        effective = state.means + self.correlate(whitened, codebook, index)
        # This is `1 / s - v`, in a form that loses no digits.
        noise = (rows - spectrum.shape[1] + floor * inverse.sum(1)) / rows
        noise = self.scaled((noise / reach[:, 0]).clamp(min=self.noise_floor), "noise_scale", index)
        if index > 0 and not self.tiling:  # At first, a strong user looks like noise.
            floor = self._measured_noise(state, floor, inverse.detach(), rotated.detach())

        denoised = self.denoise(effective, noise, atoms, index)
        slope = self.scaled(denoised.jacobian, "onsager_scale", index) / rows
        rest = torch.eye(slope.shape[-1], dtype=slope.dtype, device=slope.device) - slope
        means = denoised.mean - mix_antennas(effective, slope)
        means = mix_antennas(means, torch.linalg.inv_ex(rest).inverse)
        new = state.replace(
            channels=denoised.mean,
            residual=received - codebook.superpose(means),
            effective=effective,
            noise=noise,
            posterior=denoised.posterior,
            means=means,
            site_noise=floor.expand_as(noise),
        )
        return self.damp(new, state, index)

    def _measured_noise(
        self, state: VAMPState, used: Tensor, inverse: Tensor, rotated: Tensor
    ) -> Tensor:
        """``(trials, B)``. What lies outside the codebook's range is noise alone."""
        whitened, spare = scale_sites(rotated, inverse), state.residual.shape[1] - rotated.shape[1]
        if spare:
            outside = scale_sites(state.residual - state.basis @ rotated, 1 / used[:, None])
            whitened = torch.cat([whitened, outside], 1)
        traces = inverse.sum(1) + spare / used, inverse.square().sum(1) + spare / used.square()
        return measured_noise(used, self.receiver_noise(state), whitened, *traces)

    def damp(self, new: AMPState, old: AMPState, index: int) -> AMPState:
        """Keep a share of the old mean, and of the residual that goes with it."""
        assert isinstance(new, VAMPState)
        assert isinstance(old, VAMPState)
        odds = self.scaled(
            new.noise.new_full((), self.damping / (1 - self.damping)), "damping", index
        )
        kept = odds / (1 + odds) * (index > 0)  # The first layer's old mean is no estimate.
        return new.replace(
            means=new.means + kept * (old.means - new.means),
            residual=new.residual + kept * (old.residual - new.residual),
        )

    def untrained(self) -> "VAMPLayer":
        """The library's layer, with the paper's denoiser and this damping."""
        return VAMPLayer(
            self._stock_denoiser(), self.antennas, self.noise_floor, damping=self.damping
        )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"damping": self.damping}
