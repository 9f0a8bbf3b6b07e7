"""Tests whether channels vary over rows where the decoder took them to be constant."""

import torch
from torch import Tensor

from tumatorch._tensors import squared_norm
from tumatorch.nn.base import Stage
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import Finding
from tumatorch.nn.layer import residual_variance
from tumatorch.nn.likelihoods import Observation
from tumatorch.nn.measurement import Measurement

# What strays is harmless below this share of the power that was found, as it is in a tile.
_VARYING = 0.15
# So many rows in turn count as neighbours.
_NEIGHBOURS = 8
# The products of a white codeword's neighbours stay under this share of its energy.
_ALIKE = 0.6


class VariationCheck(Stage):
    r"""Reports ``varying``.

    If the channel of codeword ``c`` strays by :math:`\delta_n`, then :math:`\bar c_n Z_n` holds
    :math:`|c_n|^2 \delta_n`. That is smooth in ``n``, where noise and other codewords are white. So
    the products of neighbours measure its power, here for each access point's strongest row.
    """

    def forward(self, measurement: Measurement, estimate: Estimate) -> Finding:
        """The finding."""
        mend = (
            "Set scenario.subcarriers, and scenario.delay_spread_ns, scenario.timing_error_ns and "
            "scenario.carrier_error_hz, from which decoder.tile follows."
            if self.scenario.subcarriers is None
            else "Set a smaller decoder.tile. Its default, auto, follows scenario.subcarriers, "
            "scenario.delay_spread_ns, scenario.timing_error_ns and scenario.carrier_error_hz."
        )
        message = (
            "The channel varies over frequency or time where this decoder takes it to be flat, so "
            f"the result is less accurate than it claims. {mend}"
        )
        explains: tuple[str, ...] = (
            "diverged",
            "mismatched",
            "contradicted",
            "scale",
            "faulty_site",
            "noisy_site",
        )
        explains += ("interference",)  # A user whose channel turns sends no codeword's waveform.
        residual, seen = estimate.residual, estimate.observation
        statistic = (
            None if residual is None or seen is None else self._stray(measurement, residual, seen)
        )
        if statistic is None:
            return Finding("varying", estimate.varying, message, explains)
        finding = Finding.of_statistic("varying", *statistic, _VARYING, message, explains)
        return finding.replace(flagged=finding.flagged | estimate.varying)

    @torch.no_grad()
    def _stray(
        self, measurement: Measurement, residual: Tensor, seen: Observation
    ) -> tuple[Tensor, Tensor] | None:
        """The share ``(trials, 1)`` of the power that strays, and its standard deviation."""
        by_zone, messages = seen.energies.max(2, keepdim=True)
        if reach := getattr(measurement.assumed.prior, "in_reach", None):
            by_zone, messages = reach.put(by_zone), reach.put(messages)
        energies, zones = by_zone[:, :, 0].max(1)
        rows = zones * seen.energies.shape[2] + messages[:, :, 0].gather(1, zones[:, None])[:, 0]
        codewords, tiling = measurement.codebook.columns(rows), measurement.assumed.tiling
        residual = residual / measurement.amplitude(self.scenario.codeword_energy)[:, None, None]
        if tiling:
            residual = tiling.aligned(residual)
        codewords, residual = (
            tiling.cut(x) if tiling else x[:, None] for x in (codewords, residual)
        )
        _, tiles, length, sites = codewords.shape
        if length < 2 * _NEIGHBOURS:
            return None
        terms = codewords.conj()[..., None] * residual.unflatten(-1, (sites, -1))
        weights = squared_norm(codewords[..., None])[..., None]
        # An error in the row's own estimate is smooth too, but it is constant.
        terms = terms - weights * (terms.sum(2, keepdim=True) / weights.sum(2, keepdim=True))

        def neighbours(values: Tensor) -> Tensor:
            near = values[:, :, : length - length % _NEIGHBOURS].unflatten(2, (-1, _NEIGHBOURS))
            return (squared_norm(near.sum(3)) - squared_norm(near).sum(3)).sum((1, 2))

        antennas = terms.shape[-1]
        noise = residual_variance(residual, antennas).mean(1)
        stray = neighbours(terms) / (neighbours(weights.to(terms.dtype)) * noise)
        found = (energies / noise - antennas).clamp(min=0)
        variance = length * antennas / ((_NEIGHBOURS - 1) * tiles)
        # An access point counts by how well it can tell, and no single strong one may rule.
        trust = found / (variance + (_VARYING * found).square())
        total, doubt = (trust * stray).nansum(-1), (variance * trust.square().nansum(-1)).sqrt()
        whole = (trust * found).nansum(-1)
        # Where neighbours in the codewords are alike, interference is smooth too.
        alike = neighbours(codewords[..., None]).sum(-1) / weights.flatten(1).sum(-1)
        return (total / whole).where(alike < _ALIKE, torch.nan)[:, None], (doubt / whole)[:, None]
