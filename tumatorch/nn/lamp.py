"""One iteration of learned AMP."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch.errors import ConfigError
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

    def __init__(self, *arguments: Any, blocklength: int, codewords: int, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.offset = nn.Parameter(torch.zeros(codewords, blocklength, dtype=torch.complex64))

    def correlate(self, residual: Tensor, codebook: Codebook, index: int) -> Tensor:
        """The learned filter's output, ``(trials, U * M, F)``."""
        blocklength = self.offset.shape[1]
        tiling = codebook.tiling if isinstance(codebook, TiledCodebook) else None
        if (given := math.prod(tiling.grid) if tiling else residual.shape[1]) != blocklength:
            raise ConfigError(
                f"LAMPLayer holds a filter for scenario.blocklength={blocklength}, and these "
                f"blocks have {given}. Build and train it for them."
            )
        offset: Tensor = self.offset
        step = _STEP_SIZE * blocklength**-0.5 * residual
        if tiling:
            offset, step = tiling.cut(offset.mT[None])[0].mT, tiling.by_trial(step)
        return codebook.correlate(residual) + (offset @ step).flatten(0, -3)

    def untrained(self) -> AMPLayer:
        """The paper's layer."""
        return AMPLayer(self._stock_denoiser(), self.antennas, self.noise_floor)
