"""What all decoders share: checking their input, and reporting what went wrong."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._precision import full_precision
from tumatorch.decoders.estimate import Estimate
from tumatorch.decoders.flags import is_conjugated, warn_of_flags
from tumatorch.decoders.inputs import checked_log_odds, checked_signals
from tumatorch.decoders.trained_codebook import TrainedCodebook
from tumatorch.errors import warn
from tumatorch.nn import Prior, UnrolledAMP
from tumatorch.nn.base import Module
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario

# Gives what to keep of the estimate after each layer. With none, those are not made.
Trace = Callable[[Estimate], Estimate] | None
COUNT_KEYS = ("users", "active_messages", "max_multiplicity", "count_spread")
_OPERATING_KEYS = ("snr_db", "blocklength", "codeword_energy", *COUNT_KEYS)


class Decoder(Module, ABC):
    """Estimates the type from a received signal and its codebook. See ``build_decoder``.

    Attributes:
        scenario: What it was built for.
        uplink: The one that its blocks must come from.
        origin: The keys that built it and the tree that they gave, to tell an edit when saving.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder, blocks = tt.build_decoder(scenario), tt.simulate(scenario, trials=2)
        >>> decoder(blocks.received, blocks.codebook).type.shape
        torch.Size([2, 32])
    """

    uplink = "fading"
    origin: tuple[dict[str, Any], Any] | None = None
    anchor: Tensor
    __call__: Callable[..., Estimate]
    # Only a MultisourceDecoder has these. They stand here for a type checker to find.
    prior: Prior
    network: UnrolledAMP
    fusion: nn.Module
    decision: nn.Module

    def __init__(self, scenario: Scenario, dtype: torch.dtype) -> None:
        super().__init__()
        self.scenario, self._trained_on = scenario, TrainedCodebook()
        # Follows `.to()`, and so tells the device and precision of a decoder with no tensors.
        self.register_buffer("anchor", torch.zeros((), dtype=dtype), persistent=False)

    @property
    def depth(self) -> int:
        """How many layers it runs."""
        return 1

    @property
    def estimates_counts(self) -> bool:
        """Whether it works out each block's numbers of users, and is not told them."""
        return False

    @property
    def codebook(self) -> Tensor | None:
        """``(N, U * M)``: the one codebook that its weights were trained on, if they hang on it."""
        return self._trained_on.matrix

    def remember_codebook(self, codebook: Tensor | Codebook | None) -> None:
        """Say that it was trained on this one codebook, or with ``None`` on fresh ones."""
        matrix = codebook.matrix[0] if isinstance(codebook, Codebook) else codebook
        kept = matrix is not None and self._has_codeword_weights()
        self._trained_on.matrix = matrix.detach().cpu() if matrix is not None and kept else None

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
            if is_conjugated(received, codebook, estimate, self.scenario):
                warn(
                    "The signal fits the conjugate of this codebook better than the codebook, so "
                    "this is no result. One of the two is conjugated: undo that. If neither is, "
                    "check that they belong together."
                )
            else:
                self._warn(estimate)
            learning = torch.is_grad_enabled() and self.training
            if learning and self._has_codeword_weights():
                self._trained_on.follow(codebook, len(received), estimate.tensors())
            if not any(part.requires_grad for part in codebook.tensors()):
                self._trained_on.warn_of_another(codebook)
        return estimate

    def by_layer(
        self, received: Tensor, codebook: Codebook, keep: Trace = Estimate.without_rows
    ) -> tuple[Estimate, ...]:
        """What to ``keep`` of each layer's estimate, since all their rows would fill the memory."""
        with full_precision(received.device):
            return self._decode(*self._checked(received, codebook), None, keep).layers

    def statistics(self) -> dict[str, float]:
        """The fronthaul load and the centre's work for one block, where they apply."""
        return {}

    def trial_bytes(self, device: torch.device) -> int:
        """An estimate of what decoding adds for each trial of a batch, without gradients."""
        scenario = self.scenario
        rows = scenario.zone_count * scenario.messages + scenario.blocklength
        return self.anchor.element_size() * 24 * rows * scenario.site_count * scenario.antennas

    @contextlib.contextmanager
    def told(self, world: Scenario) -> Iterator[None]:
        """Meanwhile it knows the SNR, blocklength and counts of ``world``, as an operator does."""
        told = {key: getattr(world, key) for key in _OPERATING_KEYS}
        changes = {key: new for key, new in told.items() if new != getattr(self.scenario, key)}
        with contextlib.ExitStack() as undo:
            for owner, name, value in list(self._retold(changes) if changes else ()):
                undo.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
            if world.traffic != self.scenario.traffic and not self.estimates_counts:
                warn("The decoder keeps its own counts under scenario.traffic. Build it for that.")
            yield

    def _retold(self, changes: dict[str, Any]) -> Iterator[tuple[object, str, Any]]:
        """Each attribute that follows from the changed keys: its owner, its name and its value."""
        yield self, "scenario", self.scenario.replace(**changes)

    @abstractmethod
    def _decode(
        self, received: Tensor, codebook: Codebook, log_odds: Tensor | None, trace: Trace
    ) -> Estimate: ...

    def _warn(self, estimate: Estimate) -> None:
        warn_of_flags(estimate, self.scenario)

    def _checked(self, received: Tensor, codebook: Tensor | Codebook) -> tuple[Tensor, Codebook]:
        return checked_signals(received, codebook, self.scenario, self.uplink, self.anchor)

    def _told_users(self) -> int | None:
        """The number of users in every block, if the decoder may rely on it."""
        varying = self.scenario.count_spread or self.scenario.traffic is not None
        return None if varying or self.estimates_counts else sum(self.scenario.users_by_zone)

    def _has_codeword_weights(self) -> bool:
        """Whether a weight that reads the signal runs along the codewords or their entries."""
        sizes = (self.scenario.blocklength, self.scenario.zone_count * self.scenario.messages)
        readers = (self._modules.get("network") or self).parameters()
        lengths = {n for weight in readers for n in (*weight.shape, weight.numel()) if n}
        return any(length % size == 0 for length in lengths for size in sizes)
