"""The uplink: users, fading, a codebook and noise make a received block."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._checks import require_choice, require_integer
from tumatorch._records import Record
from tumatorch._tensors import as_tensor, full_precision, scale
from tumatorch.errors import ConfigError, DataError
from tumatorch.system.codebooks import Codebook, MatrixCodebook, draw_codebooks
from tumatorch.system.devices import require_memory, resolve_device, signal_bytes
from tumatorch.system.metrics import message_type
from tumatorch.system.scenario import Scenario
from tumatorch.system.streams import Stream, make_generator
from tumatorch.system.traffic import Traffic, Users, draw_each

UPLINKS = ("fading", "inverted")


@dataclass(frozen=True, eq=False)
class Blocks(Record):
    """Simulated blocks. A decoder gets ``received`` and ``codebook``; the rest is the truth.

    Attributes:
        received: ``(trials, N, F)``, complex.
        codebook: The operator ``C``; its ``matrix`` is ``(trials, N, U * M)``.
        multiplicities: ``(trials, U, M)``.
        positions: ``(trials, U, seats, 2)`` in metres; NaN where a zone has fewer users.
        messages: ``(trials, U, seats)``, the message of each user.
        fading: ``(trials, U, seats, F)``, the channel of each user.
    """

    received: Tensor
    codebook: Codebook
    multiplicities: Tensor
    positions: Tensor
    messages: Tensor
    fading: Tensor

    @property
    def type(self) -> Tensor:
        """``(trials, M)``."""
        return message_type(self.multiplicities, self.received.dtype.to_real())

    @property
    def channels(self) -> Tensor:
        """``X``, ``(trials, U, M, F)``: the sum of the channels of each codeword's users."""
        summed = self.fading.new_zeros(*self.multiplicities.shape, self.fading.shape[-1])
        return summed.scatter_add(2, self.messages[..., None].expand_as(self.fading), self.fading)


class Simulator:
    """Simulates any trials of a scenario. See :func:`simulate` for the arguments."""

    def __init__(
        self,
        scenario: Scenario,
        *,
        codebook: Tensor | None = None,
        uplink: str = "fading",
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        require_choice("uplink", uplink, UPLINKS)
        require_choice("dtype", dtype, (torch.float32, torch.float64))
        self.scenario, self.uplink, self.dtype = scenario, uplink, dtype
        self.device = resolve_device(device)
        self.size = scenario.zone_count * scenario.messages
        self.codebook = None if codebook is None else self._adopt(codebook)
        self.traffic = Traffic(scenario, self.device)
        self.sites = scenario.site_positions.to(self.device, dtype)

    def __call__(
        self, trials: Iterable[int], seed: int = 0, stream: Stream = Stream.EVALUATION
    ) -> Blocks:
        scenario = self.scenario
        generators = [make_generator(seed, stream, trial, self.device) for trial in trials]
        # Users come first in each stream, so they are the same at any blocklength or uplink.
        users = self.traffic.draw(generators)
        channels = self._channels(users, generators)
        codebook = self.codebook or draw_codebooks(
            scenario.codebook,
            scenario.blocklength,
            self.size,
            generators,
            self.device,
            self.dtype.to_complex(),
        )
        noise = self._gaussian(generators, scenario.blocklength, channels.shape[-1])
        first_of_zone = torch.arange(0, self.size, scenario.messages, device=self.device)[:, None]
        sent = codebook.columns((first_of_zone + users.messages).flatten(1))
        with full_precision(self.device):
            signal = sent @ channels.flatten(1, 2)
        return Blocks(
            received=math.sqrt(scenario.codeword_energy) * signal
            + math.sqrt(scenario.noise_variance) * noise,
            codebook=codebook,
            multiplicities=users.multiplicities(scenario.messages),
            positions=users.positions.to(self.dtype).where(users.present[..., None], math.nan),
            messages=users.messages,
            fading=channels,
        )

    def _channels(self, users: Users, generators: Sequence[torch.Generator]) -> Tensor:
        """``(trials, U, seats, F)`` as the receiver sees them, zero for an empty seat."""
        scenario, seats = self.scenario, users.present.shape[1:]
        fading = self._gaussian(generators, *seats, scenario.site_count, scenario.antennas)
        error = draw_each(generators, seats, self.device).to(self.dtype)
        if self.uplink == "inverted":
            # Inverting h·exp(jφ) in place of h leaves exp(-jφ) at the one antenna aimed at.
            error = 2 * error - 1 if scenario.phase_error == "two_sided" else error
            return torch.polar(users.present.to(self.dtype), -scenario.phase_max * error)[..., None]
        gains = scenario.gains(users.positions.to(self.dtype), self.sites)
        return scale(fading, (gains.sqrt() * users.present[..., None])[..., None]).flatten(-2)

    def _gaussian(self, generators: Sequence[torch.Generator], *shape: int) -> Tensor:
        parts = draw_each(generators, (*shape, 2), self.device, normal=True).to(self.dtype)
        return torch.view_as_complex(parts * math.sqrt(0.5))

    def _adopt(self, codebook: Tensor) -> Codebook:
        codebook = as_tensor("codebook", codebook, self.device, self.dtype.to_complex())
        expected = (self.scenario.blocklength, self.size)
        if tuple(codebook.shape) != expected:
            raise DataError(
                f"codebook has shape {tuple(codebook.shape)}, but the scenario needs (N, U·M) = "
                f"{expected}. Set scenario.blocklength and scenario.messages to match."
            )
        if not codebook.is_meta and not codebook.isfinite().all():
            raise DataError("codebook holds NaN or infinity. Replace those entries.")
        return MatrixCodebook(codebook.to(self.device, self.dtype.to_complex()))


def simulate(
    scenario: Scenario,
    trials: int | Iterable[int] = 1,
    *,
    seed: int = 0,
    codebook: Tensor | None = None,
    uplink: str = "fading",
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float32,
) -> Blocks:
    r"""Simulate :math:`Y = \sqrt{E} \sum_u C_u X_u + W`.

    On one kind of device, trial ``i`` depends only on the scenario, ``seed`` and ``i``.

    Args:
        scenario: The system.
        trials: How many trials, or which ones.
        seed: Names the sequence of trials.
        codebook: ``(N, U * M)``, used in every trial in place of a fresh one.
        uplink: ``fading``, or ``inverted`` for AMP-DA: one antenna, each channel pre-equalised.
        device: Where the blocks are drawn, or ``auto``.
        dtype: ``torch.float32`` or ``torch.float64``; signals have the matching complex type.
    """
    if not isinstance(trials, Iterable):
        require_integer("trials", trials, 1)
        trials = range(trials)
    indices = trials if isinstance(trials, range) else list(trials)
    if not indices or min(indices[0], indices[-1]) < 0:
        raise ConfigError("trials must list at least one trial, numbered from 0.")
    need = len(indices) * signal_bytes(scenario, dtype, fresh_codebook=codebook is None)
    require_memory(need, resolve_device(device), "trials, scenario.messages, scenario.blocklength")
    simulator = Simulator(scenario, codebook=codebook, uplink=uplink, device=device, dtype=dtype)
    return simulator(indices, seed)
