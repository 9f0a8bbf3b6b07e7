"""Finds faulty access points and antennas, and mends them or sets them aside."""

import math

import torch
from scipy.special import gammainccinv, gammaincinv
from torch import Tensor

from tumatorch._tensors import column_powers, probes, scale, squared_norm
from tumatorch.nn.base import Stage
from tumatorch.nn.findings import Finding
from tumatorch.nn.front_end import waveforms
from tumatorch.nn.front_end.interference import CONSEQUENCES
from tumatorch.nn.front_end.waveforms import FALSE_ALARM
from tumatorch.nn.measurement import Measurement
from tumatorch.system.reach import ZonalCodebook

# A gain within 6 dB of the right one is a matter of calibration, and no fault.
_HARMLESS = 0.25
# An access point is tried at up to so many samples early or late.
_MOST_DELAY = 8
# With more antennas, predicting each from all is too slow, and only its own AP's are used.
_MOST_PREDICTORS = 64
# So many of a zone's positions stand for all, in the chance that its users go unheard.
_POSITIONS = 128


class SiteScreening(Stage):
    """Mends or sets aside what one AP or antenna got wrong, and reports ``faulty_site``.

    An antenna whose noise is too low is scaled up, and an AP that is early or late is shifted. An
    AP that is dead, or that the codebook does not explain, is set aside: it is given so much noise
    that the layers learn nothing from it. A fault that most APs share is left to the checks.

    Args:
        scenario: Gives the noise and the number of active codewords.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks = tt.simulate(scenario)
        >>> dead = tt.nn.Measurement(blocks.received * (torch.arange(32) >= 4), blocks.codebook)
        >>> tt.nn.SiteScreening(scenario)(dead).findings["faulty_site"].message[:36]
        'Access point 0, counted from 0, hear'
    """

    reads_codewords = True

    def forward(self, measurement: Measurement) -> Measurement:
        """``measurement`` with its faults mended or set aside."""
        received, antennas = measurement.received, self.scenario.antennas
        if not waveforms.has_sites(received, self.scenario) or received.shape[1] <= 2 * antennas:
            clean = torch.zeros(len(received), dtype=torch.bool, device=received.device)
            return measurement.with_findings(Finding("faulty_site", clean, ""))
        with torch.no_grad():
            powers = column_powers(received).unflatten(-1, (-1, antennas))
            dead = self._dead(measurement, powers)
            weak = self._weak(measurement, powers) & (powers > 0) & ~dead[..., None]
            unexplained, stray = self._unexplained(measurement)
            flagged, message = (dead | unexplained | weak.any(-1)).any(-1), ""
        if flagged.any():
            delays = self._delays(measurement, unexplained)
            stray = stray & (delays == 0)
            flagged = (dead | stray | (delays != 0) | weak.any(-1)).any(-1)
            measurement = _mended(measurement, self._gains(measurement, weak), delays, dead | stray)
            message = _message(dead, weak, delays, stray)
        return measurement.with_findings(Finding("faulty_site", flagged, message, CONSEQUENCES))

    def _weak(self, measurement: Measurement, powers: Tensor) -> Tensor:
        """``(trials, B, A)``, true for an antenna that has less noise than it must have.

        What the other antennas cannot predict of an antenna is at least its noise, whose energy
        has a gamma law. Fading cannot lower this floor, as it does an antenna's whole power.
        """
        received, noise = measurement.received, self.scenario.noise_variance
        rows, columns = received.shape[1:]
        size = columns if columns <= min(rows // 2, _MOST_PREDICTORS) else powers.shape[-1]
        size = 1 if self.scenario.adc_bits else size  # Coarse levels may repeat exactly.
        unit = scale(received, (rows * powers).rsqrt().where(powers > 0, 0).flatten(1)[:, None])
        groups = unit.unflatten(-1, (-1, size)).transpose(1, 2)
        gram = groups.mH @ groups
        gram.diagonal(dim1=-2, dim2=-1).add_(columns * torch.finfo(gram.dtype).eps)
        precisions = torch.linalg.inv_ex(gram).inverse.diagonal(dim1=-2, dim2=-1).real
        left = rows - size + 1
        floors = powers / precisions.reshape(powers.shape).abs() * rows / left
        least = noise * float(gammaincinv(left, FALSE_ALARM)) / left
        is_local = _are_few((floors < least).flatten(1)) & _is_whole(measurement)
        return (floors < _HARMLESS * least) & is_local[..., None]

    @torch.no_grad()
    def _gains(self, measurement: Measurement, weak: Tensor) -> Tensor:
        """The factors that bring a weak antenna's noise to that of the others at its AP."""
        received, codebook, scenario = measurement.received, measurement.codebook, self.scenario
        shares = waveforms.codeword_shares(
            waveforms.by_site(received, scenario.antennas)[0], codebook
        )
        count = min(3 * sum(scenario.active_by_zone), received.shape[1] // 2)
        basis = torch.linalg.qr(waveforms.nearest_codewords(shares, codebook, count)).Q
        floors = column_powers(received - basis @ (basis.mH @ received)).view_as(weak)
        sound = ((floors * ~weak).sum(-1) / (~weak).sum(-1)).nan_to_num(scenario.noise_variance)
        return (sound[..., None] / floors).where(weak, 1)

    def _dead(self, measurement: Measurement, powers: Tensor) -> Tensor:
        """``(trials, B)``: an antenna gives zeros, or all give noise where users must be heard."""
        scenario, prior, dead = self.scenario, measurement.assumed.prior, (powers == 0).any(-1)
        rows, antennas = measurement.received.shape[1], scenario.antennas
        if prior is not None and not (prior.estimate_counts or scenario.count_spread):
            looks, power = rows * antennas, powers.mean(-1) / scenario.noise_variance
            quiet = power < float(gammainccinv(looks, FALSE_ALARM)) / looks
            # Chernoff's bound on the chance of so little power, over places, fading and noise.
            tilt = math.sqrt(-math.log(FALSE_ALARM) / looks)
            snr = _HARMLESS * scenario.codeword_energy / scenario.noise_variance
            gains = snr * prior.samples.gains[:, :_POSITIONS]
            by_zone = (1 + gains * tilt / (1 + tilt)).pow(-antennas).mean(1).log()
            by_zone = prior.in_reach.put(by_zone[:, None])[:, 0] if prior.in_reach else by_zone
            users = sum(k * one for k, one in zip(scenario.active_by_zone, by_zone, strict=True))
            bound = looks * (tilt * power.clamp(min=1) - math.log1p(tilt)) + users
            dead |= (
                quiet & (bound < math.log(FALSE_ALARM)) & _are_few(quiet) & _is_whole(measurement)
            )
        return dead & ~dead.all(-1, keepdim=True)

    def _unexplained(self, measurement: Measurement) -> tuple[Tensor, Tensor]:
        """``(trials, B)`` twice: by the noise that was told, and also by any white noise."""
        received, scenario = measurement.received, self.scenario
        rows, antennas = received.shape[1], scenario.antennas
        if scenario.subcarriers:  # No one channel carries a codeword through a slot.
            return (torch.zeros_like(received[:, 0, ::antennas], dtype=torch.bool),) * 2
        heard, energies = waveforms.by_site(received, antennas)
        shares, is_served = self._shares(heard, measurement)
        edge = waveforms.noise_edge(rows, antennas) / energies[..., -1]
        told, white = (
            waveforms.is_foreign(shares, 1 - edge * noise, rows, scenario)
            for noise in (scenario.noise_variance, energies[..., 0] / rows)
        )
        told &= is_served
        told &= (told.sum(-1) < waveforms.is_sent(shares, rows).sum(-1))[:, None]
        return told, told & white & _is_whole(measurement)

    def _shares(self, heard: Tensor, measurement: Measurement) -> tuple[Tensor, Tensor | bool]:
        """Of each access point's waveform along the codewords that reach it, and whether any do."""
        codebook, reach = measurement.codebook, getattr(measurement.assumed.prior, "in_reach", None)
        if reach is None or not codebook.well_behaved:
            return waveforms.codeword_shares(heard, codebook), True
        matched = ZonalCodebook(codebook, reach, len(heard)).correlate(heard)
        near = squared_norm(matched[..., None]).unflatten(-1, reach.sites.shape).transpose(1, 2)
        shares = reach.put(near).flatten(1, 2).mT.contiguous()
        return shares, shares.any(-1)

    @torch.no_grad()
    def _delays(self, measurement: Measurement, suspects: Tensor) -> Tensor:
        """``(trials, B)``, the samples by which a suspect is late, if the codebook then fits it."""
        heard = waveforms.by_site(measurement.received, self.scenario.antennas)[0]
        delays, best = torch.zeros_like(suspects, dtype=torch.long), heard.real.new_zeros(())
        for delay in range(-_MOST_DELAY, _MOST_DELAY + 1) if suspects.any() else ():
            shares = waveforms.codeword_shares(heard.roll(-delay, 1), measurement.codebook)
            fit = shares.amax(-1) * (
                suspects & waveforms.is_sent(shares, heard.shape[1], FALSE_ALARM)
            )
            delays, best = delays.masked_fill(fit > best, delay), torch.maximum(fit, best)
        return delays


def _is_whole(measurement: Measurement) -> Tensor | bool:
    """``(trials, 1)``, false where interference was removed, and some noise and signal with it."""
    removal = measurement.findings.get("interference")
    return True if removal is None else ~removal.flagged[:, None]


def _are_few(faulty: Tensor) -> Tensor:
    return 2 * faulty.sum(-1, keepdim=True) <= faulty.shape[-1]


def _mended(measurement: Measurement, gains: Tensor, delays: Tensor, aside: Tensor) -> Measurement:
    received, noise, antennas = measurement.received, measurement.noise, gains.shape[-1]
    trials, rows, columns = received.shape
    late = delays.repeat_interleave(antennas, -1)[:, None]
    order = (torch.arange(rows, device=received.device)[:, None] + late) % rows
    received = scale(received.gather(1, order), gains.flatten(1).sqrt()[:, None])
    # No codeword arrives with more energy than the loudest antenna has in the whole block.
    loud = rows * column_powers(received.detach()).amax(-1, keepdim=True)
    hiss = scale(probes((trials, rows), columns, received), loud.sqrt()[..., None])
    received = hiss.where(aside.repeat_interleave(antennas, -1)[:, None], received)
    return measurement.replace(
        received=received, noise=noise if noise is None else loud.where(aside, noise)
    )


def _message(dead: Tensor, weak: Tensor, delays: Tensor, stray: Tensor) -> str:
    """Of the fault that most blocks have."""

    def named(kind: str, faulty: Tensor) -> str:
        numbers = faulty.flatten(1).any(0).nonzero()[:, 0].tolist()
        return f"{kind} {', '.join(map(str, numbers))}, counted from 0,"

    counts = [int(one.flatten(1).any(1).sum()) for one in (dead, weak, delays, stray)]
    commonest = counts.index(max(counts))
    if commonest == 0:
        return (
            f"{named('Access point', dead)} hears no user on one or all of its antennas, so it was "
            "set aside. Check its power and cables, or take it out of scenario.sites and received."
        )
    if commonest == 1:
        return (
            f"{named('The antenna in column', weak)} is far weaker than the receiver's noise "
            "allows, so it was scaled up. Check its cable and its gain."
        )
    if commonest == 2:
        delay = int(delays[delays != 0].mode().values)
        return (
            f"{named('Access point', delays == delay)} is {'late' if delay > 0 else 'early'} by "
            f"{abs(delay)} of the block's samples, so it was shifted. Correct its clock."
        )
    return (
        f"{named('Access point', stray)} hears a signal that the codebook does not explain, so it "
        "was set aside. Check its timing, its carrier and the order of its I and Q."
    )
