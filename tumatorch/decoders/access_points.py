"""The access points' side of a decoder: AMP on their own antennas, then a message."""

from collections.abc import Iterator

from torch import Tensor, nn
from torch.nn.functional import pad

from tumatorch._tensors import squared_norm
from tumatorch.amp.incremental import IncrementalCodebook, suits_incremental
from tumatorch.amp.layer import AMPState, split_groups
from tumatorch.amp.network import UnrolledAMP
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.fronthaul import (
    EnergyMessage,
    LikelihoodMessage,
    Observation,
    Quantiser,
    row_likelihoods,
)
from tumatorch.priors.prior import Prior
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario


class AccessPoints(nn.Module):
    """All access points, in groups that pool their antennas. One group of all is centralized."""

    def __init__(
        self,
        scenario: Scenario,
        config: DecoderConfig,
        network: UnrolledAMP,
        quantiser: Quantiser | None,
    ) -> None:
        super().__init__()
        self.config, self.network, self.quantiser = config, network, quantiser
        self.zones, self.sites = scenario.zone_count, scenario.site_count
        self.antennas = scenario.antennas
        self.group_size, self.groups = config.grouping(self.sites)
        self.fast = config.kernels == "fast"

    def forward(self, received: Tensor, codebook: Codebook, prior: Prior) -> Iterator[AMPState]:
        """Run the layers, and yield the state after each."""
        refit = prior.refitted if self.config.counts == "estimated" else None
        built_in = self.config.denoiser is None
        atoms = prior.for_groups(self.group_size, shrink=self.fast, merge=built_in and not refit)
        received = self._fill_last_group(received, self.antennas)
        if len(received) == 1 and self.prefers_single_trials(received, codebook):
            codebook = IncrementalCodebook(codebook.matrix, received.shape[-1])
        yield from self.network(received, codebook, atoms, refit)

    def prefers_single_trials(self, received: Tensor, codebook: Codebook) -> bool:
        """Whether a lone trial would get the incremental products."""
        return self.fast and suits_incremental(codebook, received)

    def observe(self, state: AMPState, codeword_energies: Tensor | None = None) -> Observation:
        energies = squared_norm(state.effective.unflatten(-1, (-1, self.antennas)))
        return Observation(
            energies[..., : self.sites].unflatten(1, (self.zones, -1)),
            state.noise[..., : self.sites],
            codeword_energies,
        )

    def report(self, observation: Observation, prior: Prior) -> LikelihoodMessage | EnergyMessage:
        """The message that goes up the fronthaul."""
        energies, noise = observation.energies, observation.noise
        if self.config.fronthaul == "energies":
            ratios = energies / noise[:, None, None]
            return EnergyMessage(
                self.quantiser.encode(ratios, noise) if self.quantiser else ratios, noise
            )
        return LikelihoodMessage(
            row_likelihoods(
                split_groups(
                    self._fill_last_group(energies).flatten(1, 2), self.zones, self.groups
                ),
                self._fill_last_group(noise, value=1).unflatten(-1, (self.groups, -1)),
                prior.for_groups(self.group_size, shrink=self.fast),
                self.antennas,
                observation.codeword_energies,
            )
        )

    def _fill_last_group(self, values: Tensor, each: int = 1, value: float = 0) -> Tensor:
        missing = self.groups * self.group_size - self.sites
        return pad(values, (0, missing * each), value=value) if missing else values
