"""Treats a receiver's converters as a gain and a noise, and notices untold ones."""

import torch
from torch import Tensor

from tumatorch.nn.base import Stage
from tumatorch.nn.findings import Finding
from tumatorch.nn.layer import residual_variance
from tumatorch.nn.measurement import Measurement
from tumatorch.system.converters import Converter

# From so many bits on, the distortion lies 40 dB below the signal, and levels are not looked for.
FINE_BITS = 8
# A value within this share of a step from a level is that level. It allows for a file's rounding.
ON_LEVEL = 0.02
# So many values of an access point are examined. Fewer than the least would miss most levels.
_EXAMINED, _LEAST_EXAMINED = 256, 32
_EXPLAINS = ("mismatched", "contradicted", "scale", "faulty_site", "undersampled", "noisy_site")


class Bussgang(Stage):
    r"""Divides the levels by the converters' gain, and counts their distortion as noise.

    $$Q(Y) / g = Y + D, \qquad E \lvert D \rvert^2 = (1 - g) E \lvert Q(Y) \rvert^2 / g^2$$

    ``D`` is uncorrelated with ``Y``. Layers that set ``needs_levels`` get the levels as they are.
    It reports ``quantised`` if the signal shows other converters than ``scenario.adc_bits``.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks = tt.simulate(scenario)
        >>> signs = tt.nn.Measurement(tt.nn.Converter(1, 4)(blocks.received), blocks.codebook)
        >>> tt.nn.Bussgang(scenario)(signs).findings["quantised"].flagged  # It was told of none.
        tensor([True])
    """

    def forward(self, measurement: Measurement) -> Measurement:
        """``measurement`` with ``received`` ``(trials, N, F)`` and ``noise`` ``(trials, B)`` so."""
        # AMP-DA's uplink has one antenna in all.
        bits = self.scenario.adc_bits
        antennas = min(self.scenario.antennas, measurement.received.shape[-1])
        received, noise, layers = (
            measurement.received,
            measurement.noise,
            measurement.assumed.layers,
        )
        measurement = measurement.with_findings(self._finding(received.detach()))
        if bits is None or any(getattr(layer, "needs_levels", False) for layer in layers):
            return measurement
        gain = Converter(bits, antennas).gain
        if noise is not None:
            noise = noise + residual_variance(received, antennas) * (1 - gain) / gain**2
        return measurement.replace(received=received / gain, noise=noise)

    def _finding(self, received: Tensor) -> Finding:
        told, antennas = self.scenario.adc_bits, min(self.scenario.antennas, received.shape[-1])
        rows = received[:, : -(-_EXAMINED // (2 * antennas))]
        expected, seen = min(told or FINE_BITS, FINE_BITS), [0] * len(rows)
        if not rows.is_meta and 2 * antennas * rows.shape[1] >= _LEAST_EXAMINED:
            seen = _bits_seen(Converter.by_site(rows, antennas).transpose(1, 2).flatten(2)).tolist()
        flagged = [bits not in (0, expected) for bits in seen]
        bits = max((one for one in seen if one not in (0, expected)), default=expected)
        shown, advice = f"the levels of {bits}-bit converters", f"Set scenario.adc_bits={bits}."
        if bits == FINE_BITS:
            shown = f"no levels of converters with fewer than {FINE_BITS} bits"
            advice = "Set it to null, or give the converters' output before any filter."
        message = f"received shows {shown}, but scenario.adc_bits is {told or 'not set'}. {advice}"
        return Finding("quantised", torch.tensor(flagged, device="cpu"), message, _EXPLAINS)


def _bits_seen(values: Tensor) -> Tensor:
    """``(trials,)`` from ``(trials, B, n)``: at most ``FINE_BITS``, and 0 if all are silent.

    Levels differ by multiples of their least gap. An access point may leave its outer levels
    unused, so the one that spans the most of them tells the bits.
    """
    ordered = values.sort().values
    gaps, is_live = ordered.diff(), (ordered[..., 0] < 0) & (ordered[..., -1] > 0)
    steps = gaps / gaps.where(gaps > 0, torch.inf).amin(-1, keepdim=True)
    is_grid = is_live & ((steps - steps.round()).abs() < ON_LEVEL).all(-1)
    bits = (steps.round().sum(-1) + 0.5).log2().ceil().where(is_grid, 0).amax(-1)
    return bits.where(is_grid.any(-1), FINE_BITS * is_live.any(-1)).clamp(max=FINE_BITS).long()
