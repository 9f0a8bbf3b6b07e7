"""One iteration of learned AMP."""

import math
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tumatorch.compat import weights as old_weights
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised
from tumatorch.nn.layer import AMPLayer
from tumatorch.system.codebooks import Codebook
from tumatorch.system.tiles import TiledCodebook

# A step of the default learning rate then moves an entry by a thousandth of a codeword's.
_STEP_SIZE = 0.02


class LAMPLayer(AMPLayer):
    r"""Borgerding, Schniter and Rangan's LAMP: AMP with a learned matched filter.

    $$R = (C + \Delta)^H Z + X$$

    :math:`\Delta` starts at zero, which is the paper's layer. It is learned for one fixed codebook,
    and is shared by all the iterations that this layer runs.

    Args:
        arguments: Those of :class:`AMPLayer`.
        blocklength: ``N``.
        codewords: ``U * M``.
        shrinkage: Also learn three numbers for each iteration, as LAMP's paper does: a scale of the
            prior's gains, a shift of its log-odds of activity, and a scale of the estimate.

    Attributes:
        offset: :math:`\Delta^H` up to a factor, ``(U * M, N, 2)``, as real and imaginary parts.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> lamp = tt.build_decoder(scenario, layer=tt.nn.LAMPLayer)  # It is told N and U * M.
        >>> amp = tt.build_decoder(scenario)
        >>> tt.compare(tt.evaluate(amp, trials=2), tt.evaluate(lamp, trials=2)).mean  # Untrained.
        0.0
    """

    needs_gaussian_codebook = False
    needs_fixed_codebook = True
    tile_tolerance = None
    works_by_zone = False

    def __init__(
        self,
        *arguments: Any,
        blocklength: int,
        codewords: int,
        shrinkage: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        # DDP on a GPU is reported to lose the imaginary gradient of a complex parameter.
        self.offset = nn.Parameter(torch.zeros(codewords, blocklength, 2, dtype=torch.float32))
        depth = signature(AMPLayer).bind(*arguments, **options).arguments.get("depth", 1)
        self.shrinkage = nn.Parameter(torch.zeros(depth, 3)) if shrinkage else None
        self.register_load_state_dict_pre_hook(old_weights.split_complex_offset)

    def correlate(self, residual: Tensor, codebook: Codebook, index: int) -> Tensor:
        """The learned filter's output, ``(trials, U * M, F)``."""
        blocklength = self.offset.shape[1]
        tiling = codebook.tiling if isinstance(codebook, TiledCodebook) else None
        if (given := math.prod(tiling.grid) if tiling else residual.shape[1]) != blocklength:
            raise ConfigError(
                f"LAMPLayer holds a filter for scenario.blocklength={blocklength}, and these "
                f"blocks have {given}. Build and train it for them."
            )
        offset = (
            torch.view_as_complex(self.offset) if residual.is_complex() else self.offset[..., 0]
        )
        step = _STEP_SIZE * blocklength**-0.5 * residual
        if tiling:
            offset, step = tiling.cut(offset.mT[None])[0].mT, tiling.by_trial(step)
        return codebook.correlate(residual) + (offset @ step).flatten(0, -3)

    def denoise(self, effective: Tensor, noise: Tensor, atoms: Atoms, index: int) -> Denoised:
        """The denoiser, under any learned shrinkage."""
        if self.shrinkage is None:
            return super().denoise(effective, noise, atoms, index)
        spread, odds, size = self.shrinkage[min(index, len(self.shrinkage) - 1)]
        log_prior = atoms.log_prior + pad(odds.expand(atoms.max_multiplicity), (1, 0))
        atoms = atoms.replace(gains=atoms.gains * spread.exp(), log_prior=log_prior)
        denoised = super().denoise(effective, noise, atoms, index)
        return denoised.replace(
            mean=denoised.mean * size.exp(), jacobian=denoised.jacobian * size.exp()
        )

    def untrained(self) -> AMPLayer:
        """The paper's layer."""
        return AMPLayer(self._stock_denoiser(), self.antennas, self.noise_floor)

    def _arguments(self) -> dict[str, Any]:
        held = super()._arguments()
        if self.shrinkage is None:
            return held
        return held | {"shrinkage": True, "depth": len(self.shrinkage)}
