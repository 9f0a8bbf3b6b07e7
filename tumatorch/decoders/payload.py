"""The decoder of long payloads: the layers find the pilots, and the likelihood counts each word."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tumatorch._precision import full_precision
from tumatorch._tensors import IMPOSSIBLE, squared_norm
from tumatorch.decoders.base import Decoder, Trace, copied, kept, retargetable
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.decoders.parts import facts
from tumatorch.decoders.payload_rounds import Rounds, Words
from tumatorch.errors import ConfigError, DataError
from tumatorch.nn import Atoms, InterpolatedLikelihood, MAPDecision, Measurement, Observation
from tumatorch.nn.estimate import Estimate, concatenate
from tumatorch.nn.findings import Finding, left_to_the_run
from tumatorch.nn.front_end import FrontEnd
from tumatorch.nn.words import ChannelEstimator, ChannelFit, SymbolDetector
from tumatorch.system.payload_sizes import PayloadSizes
from tumatorch.system.payloads import PayloadCode
from tumatorch.system.scenario import Scenario

# A zone has at least so many rows beyond its decoded words, for those that were lost.
_SPARE_ROWS = 4


@dataclass(frozen=True, eq=False)
class PayloadEstimate(Estimate):
    """The result of ``decoder=payload``. Its rows are each zone's decoded words, and then spares.

    Attributes:
        payloads: ``(trials, n, bits)``, the distinct ones, with the most users first.
        counts: ``(trials, n)``, their users over all zones. Spare entries have 0.
        undecoded: ``(trials,)``, about how many users were heard and could not be decoded.
    """

    payloads: Tensor = dataclasses.field(kw_only=True)
    counts: Tensor = dataclasses.field(kw_only=True)
    undecoded: Tensor = dataclasses.field(kw_only=True)

    @property
    def type(self) -> Tensor:
        """``(trials, n)``, over ``payloads``."""
        return self.counts / self.counts.sum(-1, keepdim=True).clamp(min=1).to(self.undecoded)

    def expected_tv(self) -> Tensor:
        """``(trials,)``: the share of users who are lost, and half that of those miscounted."""
        k = torch.arange(self.log_posterior.shape[-1], device=self.counts.device)
        errors = (self.posterior * (k - self.multiplicities[..., None]).abs()).sum(-1)
        miscounted = errors.where(self.multiplicities > 0, 0).sum((1, 2))
        lost, found = errors.sum((1, 2)) - miscounted, self.counts.sum(-1)
        return ((lost + miscounted / 2) / (found + lost)).where(found > 0, 1).clamp(max=1)

    def credible_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        raise ConfigError("Payloads have no credible interval. Use expected_tv and undecoded.")


class PayloadDecoder(MultisourceDecoder):
    """Decodes the words of a :class:`PayloadCode` in rounds, and counts the users of each.

    It has the parts of any multisource decoder, and two more that may be replaced: ``estimator``, a
    :class:`nn.ChannelEstimator`, and ``detector``, a :class:`nn.SymbolDetector`.
    """

    def __init__(self, scenario: Scenario, *parts: Any, **options: Any) -> None:
        PayloadSizes.of(scenario)
        super().__init__(scenario, *parts, **options)
        if self.recurrent is not None:
            raise ConfigError("decoder=payload has no memory. Remove decoder.recurrent.")
        self.estimator, self.detector = ChannelEstimator(), SymbolDetector()

    @retargetable
    @torch.no_grad()
    def forward(self, received: Tensor, code: PayloadCode, *, trace: Trace = False) -> Estimate:
        """Decode ``received`` ``(trials, N, F)``, whose users sent words of ``code``."""
        measurement, code = self._admit_code(received, code)
        with full_precision(self.anchor.device):
            whole = [stage for stage in self.front_end if not _reads_codewords(stage)]
            measurement, finder, atoms = FrontEnd(*whole)(measurement), self._finder(), self.prior()
            blocks = zip(measurement.received, measurement.noise, strict=True)
            decoded = [self._decode_block(*block, code, finder) for block in blocks]
            per_zone = (
                torch.bincount(x[0].pilots // self.scenario.messages, minlength=1) for x in decoded
            )
            least = facts(self.scenario)["candidates"], *self.scenario.active_by_zone
            rows = max(*(int(n.max()) for n in per_zone), *least) + _SPARE_ROWS
            estimate = concatenate([self._counted(*block, code, atoms, rows) for block in decoded])
            assert estimate.atoms is not None
            estimate = estimate.replace(atoms=atoms.replace(log_prior=estimate.atoms.log_prior))
            layers = (kept(estimate, trace),) if trace else ()
            return self._review(
                measurement.replace(codebook=code), estimate.replace(layers=layers), trace
            )

    @property
    def depth(self) -> int:
        return 1

    def observe(self, received: Tensor, codebook: Any) -> Observation:
        """Run the layers on the pilots alone."""
        measurement, code = self._admit_code(received, codebook)
        return self._finder().observe(
            measurement.received[:, : code.sizes.pilot_symbols], code.pilots
        )

    def statistics(self) -> dict[str, float]:
        scenario = self.scenario
        energy = scenario.codeword_energy * scenario.reference_gain / (scenario.payload_bits or 1)
        return {"eb_n0_db": 10 * math.log10(energy / scenario.noise_variance)}

    def trial_bytes(self, device: torch.device) -> int:
        words, sites = 2 * sum(self.scenario.active_by_zone), self.scenario.site_count
        numbers = 16 * words * (sites * words + 2 * self.scenario.blocklength)
        return self._finder().trial_bytes(device) + self.anchor.element_size() * numbers

    def _admit_code(self, received: Any, code: Any) -> tuple[Measurement, PayloadCode]:
        if not isinstance(code, PayloadCode) or code.sizes != PayloadSizes.of(self.scenario):
            raise DataError(
                "decoder=payload takes the tt.PayloadCode of its own scenario in place of a "
                f"codebook, and was given {getattr(code, 'sizes', None) or type(code).__name__}."
            )
        code = code.to(self.anchor.device, self.anchor.dtype)
        return self._admit(received, code)[0], code

    def _finder(self) -> MultisourceDecoder:
        """These parts as a decoder of the pilots, whose number changes from round to round."""
        finder, scenario = copied(self, lambda part: part), self.scenario
        finder.__class__, symbols = MultisourceDecoder, PayloadSizes.of(scenario).pilot_symbols
        finder.front_end = FrontEnd(*filter(_reads_codewords, self.front_end))
        finder.checks, finder.decision = nn.ModuleList(), MAPDecision()
        finder.prior = copied(self.prior, lambda part: part)
        finder.prior.estimate_counts = True
        if isinstance(getattr(self.fusion, "likelihood", None), InterpolatedLikelihood):
            finder.prior.fine_samples = None  # Only the counting needs them.
        energy = scenario.codeword_energy * symbols / scenario.blocklength
        sizes = {"blocklength": symbols, "codeword_energy": energy, "payload_bits": None}
        keys = sizes | {"tag_bits": 0, "pilot_symbols": None, "code_length": None}
        pilots: MultisourceDecoder = finder.told(scenario.replace(**keys))
        return pilots

    def _decode_block(
        self, received: Tensor, noise: Tensor, code: PayloadCode, finder: Decoder
    ) -> tuple[Words, ChannelFit, Estimate]:
        energy, first = self.scenario.codeword_energy, list[Finding]()

        def find(signal: Tensor) -> Estimate:
            with left_to_the_run():
                heard = finder(signal * math.sqrt(energy), code.pilots)
            # Later rounds see what cancelling has left, which is no receiver's fault.
            first.extend(() if first else heard.findings.values())
            if reach := self.prior.in_reach:  # Every access point helps to decode a word.
                heard = heard.replace(
                    channels=reach.put(heard.channels), effective=reach.put(heard.effective)
                )
            return heard.replace(noise=heard.noise / energy)

        parts = code, find, self.estimator, self.detector
        words, fit, heard = Rounds(received / math.sqrt(energy), noise / energy, *parts).run()
        return words, fit, heard.without_rows().replace(findings={}).with_findings(*first)

    def _counted(
        self,
        words: Words,
        fit: ChannelFit,
        heard: Estimate,
        code: PayloadCode,
        atoms: Atoms,
        rows: int,
    ) -> PayloadEstimate:
        """One block's result. Each word is now a known codeword of the whole block."""
        scenario, count = self.scenario, len(words.pilots)
        zones = words.pilots // scenario.messages
        place = zones, (zones[:, None] == zones).tril(-1).sum(1)

        def by_zone(values: Tensor, spare: Tensor) -> Tensor:
            table = spare.expand(scenario.zone_count, rows, *values.shape[1:])
            return table.index_put(place, values)[None]

        # The estimate of a channel without its own prior is the channel in Gaussian noise.
        known = (1 - fit.unknown[:count]).clamp(min=1e-4)
        energies = (
            squared_norm(fit.channels[:count].unflatten(1, (-1, scenario.antennas))) / known**2
        )
        noise, silence = words.gains * fit.unknown[:count] / known, fit.noise[1]
        seen = Observation(by_zone(energies, scenario.antennas * silence), by_zone(noise, silence))
        seen = seen.map(atoms.reach.take) if atoms.reach else seen
        is_word = by_zone(
            torch.ones_like(zones, dtype=torch.bool), zones.new_zeros((), dtype=torch.bool)
        )

        decoded = is_word.sum(-1)
        lost = (
            heard.active_messages
            if self.estimates_counts
            else (self.prior.active_messages - decoded)
        )
        active = (
            (lost / (rows - decoded))[..., None].clamp(1e-6, 1 - 1e-6).where(~is_word, 1)[..., None]
        )
        law = atoms.log_prior.logsumexp(-2, keepdim=True)[..., 1:].log_softmax(-1)
        log_prior = torch.cat([(-active).log1p(), active.log() + law], -1).clamp(min=IMPOSSIBLE)
        scores = self.log_likelihood(seen, atoms).nan_to_num(0).where(is_word[..., None], 0)
        verdict = self.decision(scores, log_prior)
        # The median count has the least expected error, and a decoded word has a user.
        median = (verdict.log_posterior.exp().cumsum(-1) < 0.5).sum(-1).clamp(min=1) * is_word

        payloads, index = code.payloads_of(words.pilots, words.coded).unique(
            dim=0, return_inverse=True
        )
        counts = zones.new_zeros(len(payloads)).index_add(0, index, median[0][place])
        counts, order = counts.sort(descending=True, stable=True)
        spare, nothing = (
            scenario.zone_count * rows - len(counts),
            fit.channels.new_empty(*median.shape, 0),
        )
        return PayloadEstimate(
            median,
            verdict.log_posterior,
            channels=nothing,
            effective=nothing,
            noise=scenario.codeword_energy * silence[None, None],
            observation=seen,
            told_users=self._told_users(),
            findings=heard.findings,
            log_evidence=verdict.log_evidence,
            atoms=Atoms(log_prior[..., :0], log_prior[..., :0], log_prior),
            log_likelihood=scores,
            payloads=pad(payloads[order], (0, 0, 0, spare))[None],
            counts=pad(counts, (0, spare))[None],
            undecoded=heard.users.sum(-1),
        )


def _reads_codewords(stage: nn.Module) -> bool:
    """Such a stage would take the coded symbols for a fault, so it sees only the pilots."""
    return getattr(stage, "reads_codewords", False)
