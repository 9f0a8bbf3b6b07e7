"""What all decoders share: checking their input, and reporting what went wrong."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from tumatorch._precision import full_precision
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.estimate import Estimate
from tumatorch.decoders.flags import warn_of_flags
from tumatorch.decoders.inputs import checked_log_odds, checked_signals
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario

# Gives what to keep of the estimate after each layer. With none, those are not made.
Trace = Callable[[Estimate], Estimate] | None


class Decoder(nn.Module, ABC):
    """Estimates the type from a received signal and its codebook. See ``build_decoder``."""

    anchor: Tensor

    def __init__(self, scenario: Scenario, config: DecoderConfig, dtype: torch.dtype) -> None:
        super().__init__()
        self.scenario, self.config = scenario, config
        # Follows `.to()`, and so tells the device and precision of a decoder with no tensors.
        self.register_buffer("anchor", torch.zeros((), dtype=dtype), persistent=False)

    def forward(
        self,
        received: Tensor,
        codebook: Tensor | Codebook,
        log_odds: Tensor | None = None,
        *,
        trace: bool = False,
    ) -> Estimate:
        """Decode a batch of blocks. NumPy arrays may stand for the tensors.

        Args:
            received: ``(trials, N, F)`` or ``(N, F)``, complex. Column ``b * A + a``.
            codebook: ``(trials, N, U * M)``, or ``(N, U * M)`` for all trials. Column
                ``u * M + m``.
            log_odds: ``(trials, U, M)`` or ``(U, M)``: side information, added to each message's
                log-odds of being active.
            trace: Also return the estimate after each layer.
        """
        received, codebook = self._checked(received, codebook)
        if log_odds is not None:
            log_odds = checked_log_odds(log_odds, len(received), self.scenario, self.anchor)
        with full_precision(received.device):
            estimate = self._decode(received, codebook, log_odds, (lambda e: e) if trace else None)
        if not received.is_meta:
            neural = self.config.name == "neural"
            warn_of_flags(estimate, self.scenario.noise_variance, neural=neural)
        return estimate

    def by_layer(self, received: Tensor, codebook: Codebook) -> tuple[Estimate, ...]:
        """The estimate after each layer, without the rows that would fill the memory."""
        with full_precision(received.device):
            checked = self._checked(received, codebook)
            return self._decode(*checked, None, Estimate.without_rows).layers

    def statistics(self) -> dict[str, float]:
        """The fronthaul load and the centre's work for one block, where they apply."""
        return {}

    @abstractmethod
    def _decode(
        self, received: Tensor, codebook: Codebook, log_odds: Tensor | None, trace: Trace
    ) -> Estimate: ...

    def _checked(self, received: Tensor, codebook: Tensor | Codebook) -> tuple[Tensor, Codebook]:
        return checked_signals(received, codebook, self.scenario, self.config.uplink, self.anchor)

    def _told_users(self) -> int | None:
        """The number of users in every block, if the decoder may rely on it."""
        varying = self.scenario.count_spread or self.scenario.traffic is not None
        fixed = self.config.counts == "known" and not varying
        return sum(self.scenario.users_by_zone) if fixed else None
