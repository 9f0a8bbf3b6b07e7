"""Notices what went wrong in a decoding, and says so."""

import math
from collections import deque

import torch
from torch import Tensor

from tumatorch._tensors import squared_norm
from tumatorch.decoders.estimate import Estimate
from tumatorch.errors import warn
from tumatorch.nn import AMPState, Observation, UnrolledAMP, Verdict
from tumatorch.nn.layer import noise_by_site, residual_variance
from tumatorch.nn.neural import DECIBEL, REACH, NeuralLikelihood
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario
from tumatorch.system.tiles import Tiling

# AMP has diverged when τ ends this many times above its lowest.
_RUNAWAY = 3.0
# It has not settled when, after so many layers, some log τ still moves by this much.
_ENOUGH_LAYERS, _RESTLESS = 8, 0.08
# It has found nothing when τ keeps this share of its first value, this far above the noise.
_STALLED, _FAR_ABOVE_NOISE = 0.8, 10.0
# A wrong codebook stalls over this share of the trials that do not diverge. On 32 symbols, where
# EP fits part of any signal, a conjugated one stalled over a third.
_WIDESPREAD = 0.2
# Counts to which the rows alone give a log-probability below this are plainly wrong.
_CONTRADICTION = -25.0
# A channel varies when what strays has this share of the power that was found, and lies so many
# standard errors above zero. So many rows in turn count as neighbours.
_VARYING, _SURELY, _NEIGHBOURS = 0.15, 6.0, 8
# The products of a white codeword's neighbours stay under this share of its energy.
_ALIKE = 0.6
# A right model is flagged as mismatched in far less than this share of a large batch.
_BY_CHANCE = 0.03
# How many times above or below its expected power a signal may lie without a warning.
_STRONGEST, _WEAKEST = 30.0, 5.0
# A conjugate is tried on so many trials that are flagged, or whose τ ends this far above the noise.
_MOST_SUSPECTS, _SUSPICIOUS = 4, 4.0
# It must then win at more access points than it loses, by so many standard deviations of chance.
_CLEAR_WIN = 3.5


def is_contradicted(verdict: Verdict) -> Tensor:
    """``(trials,)``: the signal belies the counts that the decision enforced."""
    if verdict.log_evidence is None:
        return verdict.multiplicities.new_zeros(len(verdict.multiplicities), dtype=torch.bool)
    return (verdict.log_evidence < _CONTRADICTION).any(-1)


def has_diverged(noise: Tensor) -> Tensor:
    """``(trials,)`` from ``(trials, layers, B)``: τ has left its lowest far behind, or is NaN."""
    noise = noise.detach()
    rise = noise / noise.cummin(1).values
    return ~(rise[:, -2:].amax((1, 2)) <= _RUNAWAY)


def is_moving(powers: Tensor) -> Tensor:
    """``(trials,)`` from ``(trials, layers, B)``: the last layers still change some power."""
    return (powers.detach()[:, -3:].log().diff(dim=1).abs() > _RESTLESS).flatten(1).any(1)


class Course:
    """What is kept of each layer's state, to tell how the layers went."""

    def __init__(self) -> None:
        self.noises: list[Tensor] = []
        self._last_residuals: deque[Tensor] = deque(maxlen=3)

    def add(self, state: AMPState) -> None:
        self.noises.append(noise_by_site(state.noise))
        self._last_residuals.append(state.residual.detach())

    def has_failed(self, network: UnrolledAMP) -> Tensor:
        """``(trials,)``: the layers ran away, or did not settle though they had the time."""
        # Only AMP measures its first τ. Other layers may take theirs from a guess.
        guesses = not network.layers[0].needs_gaussian_codebook and len(self.noises) > 1
        noise = torch.stack(self.noises[guesses:], 1)
        stops = network.tolerance is not None
        # EP's hardest blocks still move at the end, and its posterior allows for that.
        if len(self.noises) < _ENOUGH_LAYERS or (stops and network.layers[0].uses_covariance):
            return has_diverged(noise)
        # Both must move, since a learned scale moves τ alone.
        powers = residual_variance(torch.stack([*self._last_residuals], 1), network.antennas)
        last = slice(-2 if stops else None, None)  # One that has stopped was still for one layer.
        return has_diverged(noise) | (is_moving(noise[:, last]) & is_moving(powers[:, last]))


@torch.no_grad()
def is_varying(
    state: AMPState, observation: Observation, codebook: Codebook, tiling: Tiling | None
) -> Tensor:
    r"""``(trials,)``: channels vary over rows where the decoder took them to be constant.

    If the channel of codeword ``c`` strays by :math:`\delta_n`, then :math:`\bar c_n Z_n` holds
    :math:`|c_n|^2 \delta_n`. That is smooth in ``n``, where noise and other codewords are white. So
    the products of neighbours measure its power, here for each access point's strongest row.
    """
    energies, rows = observation.energies.flatten(1, 2).max(1)
    codewords, tiles = codebook.columns(rows), tiling.count if tiling else 1
    codewords = tiling.cut(codewords) if tiling else codewords
    (_, length, sites), residual = codewords.shape, state.residual
    if length < 2 * _NEIGHBOURS:
        return rows.new_zeros(len(rows), dtype=torch.bool)
    terms = codewords.conj()[..., None] * residual.reshape(len(codewords), length, sites, -1)
    weights = squared_norm(codewords[..., None])[..., None]
    # An error in the row's own estimate is smooth too, but it is constant.
    terms = terms - weights * (terms.sum(1, keepdim=True) / weights.sum(1, keepdim=True))

    def neighbours(values: Tensor) -> Tensor:
        near = values[:, : length - length % _NEIGHBOURS].unflatten(1, (-1, _NEIGHBOURS))
        products = squared_norm(near.sum(2)) - squared_norm(near).sum(2)
        return products.view(len(rows), -1, sites).sum(1)

    antennas = terms.shape[-1]
    noise = residual_variance(residual, antennas)
    stray = neighbours(terms) / (neighbours(weights.to(terms.dtype)) * noise)
    found = (energies / noise - antennas).clamp(min=0)
    variance = length * antennas / ((_NEIGHBOURS - 1) * tiles)
    # An access point counts by how well it can tell, and no single strong one may rule.
    trust = found / (variance + (_VARYING * found).square())
    total, doubt = (trust * stray).nansum(-1), (variance * trust.square().nansum(-1)).sqrt()
    varies = (total > _VARYING * (trust * found).nansum(-1)) & (total > _SURELY * doubt)
    # Where neighbours in the codewords are alike, interference is smooth too and nothing is known.
    alike = neighbours(codewords[..., None]).sum(-1) / weights.view(len(rows), -1).sum(-1)
    return varies & (alike < _ALIKE)


def scale_fault(received: Tensor, signal_power: float, scenario: Scenario) -> str | None:
    """What to say of a signal whose power is far from what its users and the noise would give."""
    power = float(squared_norm(received.detach()).mean()) / received.shape[-1]
    expected = scenario.noise_variance + signal_power
    # Shadowing leaves the typical link as it is, and lifts the mean as a log-normal law does.
    lift = math.exp((scenario.shadowing_db * DECIBEL) ** 2 / 2)
    # The noise may be weaker than the scenario says at no cost, since τ is measured.
    if signal_power / _WEAKEST <= power <= _STRONGEST * (expected + (lift - 1) * signal_power):
        return None
    amount = "none of the power that"
    if power:  # Rounded, so that a long capture draws the same warning just once.
        decibels = 10 * abs(round(math.log10(power / expected)))
        amount = f"about {decibels} dB {'more' if power > expected else 'less'} power than"
    return (
        f"received has {amount} the scenario implies. If about as many users sent as "
        "scenario.users says, rescale it, or set scenario.codeword_energy, scenario.snr_db and "
        "scenario.path_loss to match."
    )


@torch.no_grad()
def is_conjugated(received: Tensor, codebook: Codebook, result: Estimate, world: Scenario) -> bool:
    """Whether the conjugate of the codebook explains better the trials that went badly.

    On a short block any codebook fits much of any signal, so the layers cannot tell. But only
    the right one holds the codeword that stands out at each access point.
    """
    suspects = result.diverged | result.contradicted | result.mismatched
    suspects |= result.noise[:, -1].mean(-1) > _SUSPICIOUS * world.noise_variance
    if not (trials := suspects.nonzero()[:_MOST_SUSPECTS, 0].tolist()):
        return False
    signal, words = received[trials], codebook.select(trials)
    antennas = min(world.antennas, signal.shape[-1])  # AMP-DA's uplink has one in all.
    as_given, conjugate = (
        squared_norm(words.correlate(one).unflatten(-1, (-1, antennas))).amax(1)
        for one in (signal, signal.conj_physical())
    )
    wins = (conjugate - as_given).sign()
    return bool(wins.sum() > _CLEAR_WIN * math.sqrt(wins.numel()))


def warn_if_unfit(classifier: NeuralLikelihood, estimate: Estimate) -> None:
    """Whether a classifier was fitted at all, and for the noise that the layers left."""
    assert estimate.observation is not None
    offsets = classifier.noise_offsets(estimate.observation).masked_fill(estimate.diverged, 0)
    above, below = (offsets > 1).any(), (offsets < -1).any()
    checks = torch.stack([classifier.steps > 0, classifier.log_shares.any(), above, below])
    fitted, trained_by_hand, above, below = checks.tolist()
    if not (fitted or trained_by_hand):
        warn("decoder=neural has not been fitted, so this is no result. Raise decoder.fit_steps.")
    elif fitted and (above or below):
        reach = REACH * float(classifier.noise_deviations[0]) / DECIBEL
        warn(
            f"The noise after the layers is more than {reach:.0f} dB "
            f"{'above' if above else 'below'} what decoder=neural was fitted for, so it may be "
            "wrong. Fit or train it at this scenario.snr_db and scenario.blocklength."
        )


def warn_of_flags(
    estimate: Estimate, scenario: Scenario, *, neural: bool = False, is_amp: bool = False
) -> None:
    """One cause brings on other flags too, so only the first that explains them is named."""
    tau, steady = estimate.noise.detach().mean(-1), ~estimate.varying
    stalled = tau[:, -1] > _STALLED * tau[:, 0]
    stalled &= tau[:, -1] > _FAR_ABOVE_NOISE * scenario.noise_variance
    stalled &= ~estimate.diverged & (tau.shape[1] > 2)
    # A crowded block can stall by itself. The codebook is not to blame if it explains the others.
    stalled &= stalled.sum() > _WIDESPREAD * (~estimate.diverged).sum()
    misfits = estimate.mismatched & (estimate.mismatched.float().mean() > _BY_CHANCE)
    others = torch.stack([estimate.diverged, estimate.contradicted, misfits, stalled]) & steady
    varying, *flags = torch.cat([estimate.varying[None], others]).any(-1).tolist()
    diverged, contradicted, mismatched, unexplained = flags
    if varying:
        mend = (
            "Set scenario.subcarriers, and scenario.delay_spread_ns, scenario.timing_error_ns and "
            "scenario.carrier_error_hz, from which decoder.tile follows."
            if scenario.subcarriers is None
            else "Set a smaller decoder.tile. Its default, auto, follows scenario.subcarriers, "
            "scenario.delay_spread_ns, scenario.timing_error_ns and scenario.carrier_error_hz."
        )
        warn(
            "The channel varies over frequency or time where this decoder takes it to be flat, so "
            f"the trials flagged as mismatched are less accurate than they claim. {mend}"
        )
    if unexplained:
        warn(
            "The codebook explains almost none of a signal that is far above the noise. Check "
            "that the two belong together, that neither is conjugated, and scenario.snr_db."
        )
    if diverged:
        what, other = ("AMP", " On short blocks, use decoder=ep.") if is_amp else ("The layers", "")
        warn(
            f"{what} diverged or did not settle, so the trials flagged as diverged are less "
            "accurate than they claim, or no result. Raise decoder.iterations or "
            f"scenario.blocklength, or check the codebook and decoder.conditioning.{other}"
        )
    if varying or unexplained:
        return
    if mismatched:
        mend = (
            "Train decoder=neural on blocks of this channel; they need no labels."
            if neural
            else "Use decoder=neural, which can learn the channel from a map or unlabelled blocks."
        )
        warn(
            "The signal does not fit this decoder's channel model, so the trials flagged as "
            f"mismatched are less accurate than they claim. {_cause_of_misfit(scenario)} {mend}"
        )
    elif contradicted:
        warn(
            "The signal contradicts scenario.users or scenario.active_messages, which this decoder "
            f"enforces. {_crowding(scenario)}Correct them, or set decoder.counts=estimated."
        )


def _crowding(scenario: Scenario) -> str:
    """Rows that the layers have not separated fit neither the counts nor the channel model."""
    if (active := sum(scenario.active_by_zone)) <= scenario.blocklength:
        return ""
    return (
        f"The likely cause is that the {scenario.blocklength} symbols of scenario.blocklength are "
        f"too few for these layers to separate {active} codewords. If not: "
    )


def _cause_of_misfit(scenario: Scenario) -> str:
    if scenario.shadowing_db and scenario.gain_map is None:
        return "The likely cause is the shadowing of scenario.shadowing_db."
    if scenario.channel != "rayleigh":
        return "The likely cause is scenario.channel, since the model has Rayleigh fading."
    return _crowding(scenario) + (
        "Either the fading is correlated or the gains are other than the scenario's, as under "
        "shadowing. First check the order of the sites, the scale, the path loss or map, and that "
        "scenario.users is not far too low."
    )
