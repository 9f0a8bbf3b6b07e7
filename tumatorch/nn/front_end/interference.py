"""Finds a foreign transmitter, and takes its waveform out."""

import torch
from torch import Tensor

from tumatorch._tensors import probes, squared_norm
from tumatorch.nn.base import Stage
from tumatorch.nn.findings import Finding
from tumatorch.nn.front_end import waveforms
from tumatorch.nn.layer import residual_variance
from tumatorch.nn.linear import scale_sites
from tumatorch.nn.measurement import Measurement

# So many waveforms are examined. A tone has one, and a wideband signal one for each tap.
_MOST_WAVEFORMS = 8
# What a spoilt signal brings on in the checks.
CONSEQUENCES = (
    "mismatched",
    "contradicted",
    "diverged",
    "unfitted",
    "unexplained",
    "noisy_site",
)


class InterferenceRemoval(Stage):
    r"""Projects a foreign transmitter out of ``Y`` and ``C``, and reports ``interference``.

    An interferer adds :math:`S G` to a block, where ``S`` has a column for each tap. It shows as a
    waveform that several access points hear, and that no few codewords account for.

    Args:
        scenario: Gives the number of active codewords. A slot is left as it is.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=128, messages=32, snr_db=0)
        >>> blocks, tone = tt.simulate(scenario), torch.exp(1j * torch.arange(128))[:, None]
        >>> spoilt = tt.nn.Measurement(blocks.received + tone, blocks.codebook)
        >>> tt.nn.InterferenceRemoval(scenario)(spoilt).findings["interference"].flagged
        tensor([True])
    """

    reads_codewords = True

    def forward(self, measurement: Measurement) -> Measurement:
        """``measurement`` without the interferer's waveforms."""
        received, antennas = measurement.received.detach(), self.scenario.antennas
        rows, columns = received.shape[1:]
        count = min(_MOST_WAVEFORMS, rows // 4, columns - antennas)
        flagged, loudest = torch.zeros(len(received), dtype=torch.bool, device=received.device), 0
        if count and waveforms.has_sites(received, self.scenario) and not self.scenario.subcarriers:
            with torch.no_grad():
                if (flagged := self._is_present(measurement, count)).any():
                    basis = self._basis(measurement, count) * flagged[:, None, None]
                    flagged = basis.any(1).any(1)
            if flagged.any():
                loudest = int(residual_variance(basis.mH @ received, antennas).sum(0).argmax())
                measurement = waveforms.projected(measurement, basis)
        message = (
            f"A foreign transmitter is heard, most strongly at access point {loudest}, counted "
            "from 0. Its waveform was taken out, which costs the access points near it some of "
            "the users' signal. Look for it there, or move to another band."
        )
        return measurement.with_findings(
            Finding("interference", flagged, message, (*CONSEQUENCES, "scale"))
        )

    def _is_present(self, measurement: Measurement, count: int) -> Tensor:
        """``(trials,)``. Each AP is scaled to unit power, so that no AP's noise can pass for it."""
        received, antennas = measurement.received, self.scenario.antennas
        rows, columns = received.shape[1:]
        powers = residual_variance(received, antennas)
        levelled = scale_sites(received, powers.rsqrt().where(powers > 0, 0)[:, None])
        # One step of subspace iteration finds a strong waveform, at a tenth of the cost.
        sketch = levelled @ (levelled.mH @ probes(received.shape[:2], count, received))
        directions = torch.linalg.qr((sketch.mH @ levelled).mH).Q
        found, energies = waveforms.principal(levelled @ directions, count)
        edge = waveforms.noise_edge(rows, columns)
        shares = waveforms.codeword_shares(found, measurement.codebook)
        foreign = waveforms.is_foreign(shares, 1 - edge / energies, rows, self.scenario)
        # What only one access point hears is a fault of that access point.
        by_site = squared_norm((found.mH @ levelled).unflatten(-1, (-1, antennas)))
        is_shared = by_site.sum(-1) - by_site.amax(-1) > edge - rows
        # A signal that has lost its imaginary part is for the checks to name.
        return (foreign & is_shared).any(-1) & received.imag.any(1).any(1)

    def _basis(self, measurement: Measurement, count: int) -> Tensor:
        """``(trials, N, count)``, the foreign waveforms, orthonormal, and then zeros."""
        received, codebook = measurement.received, measurement.codebook
        rows, columns = received.shape[1:]
        found, energies = waveforms.principal(received, count)
        edge = self.scenario.noise_variance * waveforms.noise_edge(rows, columns)
        shares = waveforms.codeword_shares(found, codebook)
        foreign = waveforms.is_foreign(shares, 1 - edge / energies, rows, self.scenario)
        order = (energies * foreign).argsort(descending=True)
        found, kept = found.take_along_dim(order[:, None], -1), foreign.gather(-1, order)[:, None]
        basis, antennas = torch.linalg.qr(found).Q * kept, self.scenario.antennas
        # Whatever users leak into a waveform is lost, so it is taken most from where they are weak.
        channels = basis.mH @ received
        powers = residual_variance(received - basis @ channels, antennas)[:, None]
        weighted = scale_sites(channels, 1 / powers.clamp(min=self.scenario.noise_variance))
        basis = torch.linalg.qr(received @ weighted.mH).Q * kept
        # If no user is heard in what is left, the codebook is at fault.
        heard = waveforms.by_site(received - basis @ (basis.mH @ received), antennas)[0]
        is_sent = waveforms.is_sent(waveforms.codeword_shares(heard, codebook), rows)
        return basis * is_sent.any(-1)[:, None, None]
