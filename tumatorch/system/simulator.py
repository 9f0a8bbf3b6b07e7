"""The uplink: users, fading, a codebook and noise make a received block."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tumatorch._checks import require_choice, require_integer
from tumatorch._precision import full_precision
from tumatorch._tensors import as_tensor, scale
from tumatorch.devices import require_memory, resolve_device
from tumatorch.errors import ConfigError, DataError
from tumatorch.system import ofdm
from tumatorch.system.blocks import Blocks
from tumatorch.system.codebooks import Codebook, MatrixCodebook, checked_operator, draw_codebooks
from tumatorch.system.fading import Source, draw_fading, gaussian
from tumatorch.system.impairments import Receivers
from tumatorch.system.payloads import PayloadCode
from tumatorch.system.persistence import Persistence
from tumatorch.system.scenario import Scenario
from tumatorch.system.sizes import keys_to_lower
from tumatorch.system.streams import Stream, make_generator
from tumatorch.system.traffic import OwnTraffic, Traffic, draw_each
from tumatorch.system.users import Users, as_trials, seated

UPLINKS = ("fading", "inverted")


class Simulator:
    """Simulates any trials of a scenario. See :func:`simulate` for the arguments."""

    def __init__(
        self,
        scenario: Scenario,
        *,
        codebook: Tensor | Codebook | None = None,
        uplink: str = "fading",
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        require_choice("uplink", uplink, UPLINKS)
        require_choice("dtype", dtype, (torch.float32, torch.float64))
        self.scenario, self.uplink, self.dtype = scenario, uplink, dtype
        self.device = resolve_device(device)
        self.size = scenario.zone_count * scenario.messages
        codebook = scenario.fixed_codebook if codebook is None else codebook
        if scenario.payload_bits:
            codebook = PayloadCode(scenario) if codebook is None else codebook
            if not isinstance(codebook, PayloadCode) or uplink != "fading":
                raise ConfigError("scenario.payload_bits sends a tt.PayloadCode through fading.")
        self.codebook = None if codebook is None else self._adopt(codebook)
        self.sites = scenario.site_positions.to(self.device, dtype)
        self.receivers = Receivers(scenario, uplink, self.device, dtype)

    @cached_property
    def traffic(self) -> Traffic | OwnTraffic:
        kind = Traffic if self.scenario.traffic is None else OwnTraffic
        return kind(self.scenario, self.device)

    def __call__(
        self, trials: Iterable[int], seed: int = 0, stream: Stream = Stream.EVALUATION
    ) -> Blocks:
        trials = list(trials)
        generators = [make_generator(seed, stream, trial, self.device) for trial in trials]
        # Users come first in each stream, so they are the same at any blocklength or uplink.
        users = self.traffic.draw(generators)
        if self.scenario.has_persistence:
            users = self._persistence.draw(trials, seed, stream)
        return self.send(users, generators)

    @cached_property
    def _persistence(self) -> Persistence:
        return Persistence(Traffic(self.scenario, self.device))

    def send(
        self, users: Users, generators: Sequence[Source], table: Tensor | None = None
    ) -> Blocks:
        """The users through the uplink, each trial by its own generator.

        ``table`` ``(M, bits)`` gives each message's payload, in place of a random one.
        """
        scenario, positions = self.scenario, users.positions.to(self.device, self.dtype)
        if self.codebook and self.codebook.shape[0] not in (1, len(generators)):
            raise DataError(
                f"codebook has {self.codebook.shape[0]} trials, but {len(generators)} are sent at "
                "once. Give one (N, U·M) matrix for all."
            )
        flat = scenario.subcarriers is None
        channels = self._channels(users, positions, generators) if flat else None
        codebook = self.codebook or draw_codebooks(
            scenario.ensemble,
            scenario.blocklength,
            self.size,
            generators,
            self.device,
            self.dtype.to_complex(),
        )
        columns = scenario.site_count * scenario.antennas if self.uplink == "fading" else 1
        shape = (scenario.blocklength, columns)
        noise = torch.stack([gaussian(shape, self.sites, generator) for generator in generators])
        first_of_zone = torch.arange(0, self.size, scenario.messages, device=self.device)[:, None]
        long_messages: dict[str, Tensor] = {}
        if isinstance(codebook, PayloadCode):
            each = zip(users.messages, users.seats, generators, strict=True)
            words, payloads = zip(
                *(self._words(codebook, *one, table) for one in each), strict=True
            )
            sent, counts = torch.stack(words), users.present.flatten(1).long()
            long_messages = {"payloads": torch.stack(payloads), "counts": counts}
        else:
            sent = codebook.columns((first_of_zone + users.messages).flatten(1))
        sent = sent.to(self.dtype.to_complex())  # An operator with no tensors has no precision.
        with full_precision(self.device):
            if channels is None:
                slots = map(self._slot, sent, positions, users.present, users.seats, generators)
                signal, channels = map(torch.stack, zip(*slots, strict=True))
            else:
                signal = sent @ channels.flatten(1, 2)
            signal = math.sqrt(scenario.codeword_energy) * signal
            # Impairments draw last, so all else is the same with and without them.
            received = self.receivers(
                signal, math.sqrt(scenario.noise_variance) * noise, generators
            )
        return Blocks(
            received=received,
            codebook=codebook,
            multiplicities=users.multiplicities(scenario.messages),
            positions=positions.where(users.present[..., None], math.nan),
            messages=users.messages,
            fading=channels,
            **long_messages,
        )

    def _words(
        self,
        code: PayloadCode,
        messages: Tensor,
        seats: int,
        generator: Source,
        table: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """One trial's words ``(N, U * seats)`` and payloads. A message has one in all zones."""
        if table is None:
            table = (
                draw_each([generator], (self.scenario.messages, code.bits), self.device)[0] < 0.5
            )
        tags = draw_each([generator], (len(messages), seats, code.tag_bits), self.device)[0] < 0.5
        tags = pad(tags, (0, 0, 0, messages.shape[1] - seats)).flatten(0, 1)
        zones = torch.arange(len(messages), device=self.device).repeat_interleave(messages.shape[1])
        payloads = table.to(self.device, torch.uint8)[messages.flatten()]
        return code(payloads, zones, tags), payloads

    def _channels(self, users: Users, positions: Tensor, generators: Sequence[Source]) -> Tensor:
        """``(trials, U, seats, F)`` as the receiver sees them, zero for an empty seat."""
        draws = map(self._fading_and_error, positions, users.seats, generators)
        fading, error = map(torch.stack, zip(*draws, strict=True))
        if self.uplink == "inverted":
            return self._inverted(users.present, error)[..., None]
        return scale(fading, self._amplitudes(positions, users.present)[..., None]).flatten(-2)

    def _inverted(self, present: Tensor, error: Tensor) -> Tensor:
        """Inverting h·exp(jφ) in place of h leaves exp(-jφ) at the one antenna aimed at."""
        error = 2 * error - 1 if self.scenario.phase_error == "two_sided" else error
        return torch.polar(present.to(self.dtype), -self.scenario.phase_max * error)

    def _amplitudes(self, positions: Tensor, present: Tensor) -> Tensor:
        gains = self.scenario.power_controlled(self.scenario.gains(positions, self.sites))
        return gains.sqrt().where(present[..., None], 0)

    def _slot(
        self, sent: Tensor, positions: Tensor, present: Tensor, seats: int, generator: Source
    ) -> tuple[Tensor, Tensor]:
        """One trial's signal ``(N, F)`` over OFDM, and the mean channels ``(U, seats, F)``."""
        scenario, (zones, all_seats) = self.scenario, present.shape
        places, present = positions[:, :seats].flatten(0, 1), present[:, :seats].flatten()
        sent = sent.unflatten(1, (zones, -1))[..., :seats].flatten(1)
        errors = draw_each([generator], (len(places), 3), self.device)[0].to(self.dtype)
        rotations = ofdm.user_rotations(scenario, 2 * errors[:, :2] - 1)
        if self.uplink == "inverted":  # Users invert each subcarrier, but not their own errors.
            left = self._inverted(present, errors[:, 2])
            channels = left.view(-1, 1, 1, 1).expand(-1, 1, 1, rotations.shape[-1])
            amplitudes = torch.ones_like(errors[:, :1])
        else:
            channels = ofdm.channels_by_subcarrier(scenario, places, self.sites, generator)
            amplitudes = self._amplitudes(places, present)
        signal, means = ofdm.superposed(sent, rotations, channels, amplitudes)
        return signal, pad(means.unflatten(0, (zones, -1)), (0, 0, 0, all_seats - seats))

    def _fading_and_error(
        self, positions: Tensor, seats: int, generator: Source
    ) -> tuple[Tensor, Tensor]:
        """One trial's ``(U, seats, B, A)`` and ``(U, seats)``, padded to the batch's seats."""
        zones, spare = len(positions), positions.shape[1] - seats
        places = positions[:, :seats].flatten(0, 1)
        fading = draw_fading(self.scenario, places, self.sites, generator)
        error = draw_each([generator], (zones, seats), self.device)[0].to(self.dtype)
        return pad(fading.unflatten(0, (zones, -1)), (0, 0, 0, 0, 0, spare)), pad(error, (0, spare))

    def _adopt(self, codebook: Tensor | Codebook) -> Codebook:
        if not isinstance(codebook, Codebook):
            kind = (self.device, self.dtype.to_complex())
            matrix = as_tensor("codebook", codebook, *kind).to(*kind)
            if not matrix.is_meta and not matrix.isfinite().all():
                raise DataError("codebook holds NaN or infinity. Replace those entries.")
            codebook, shape = MatrixCodebook(matrix), tuple(matrix.shape)
        else:
            shape = tuple(checked_operator(codebook).shape)
        expected = (self.scenario.blocklength, self.size)
        if shape[-2:] != expected or len(shape) > 3:
            raise DataError(
                f"codebook has shape {shape}, but the scenario needs (N, U·M) = "
                f"{expected}. Set scenario.blocklength and scenario.messages to match."
            )
        # Not by `nn.Module.to`, if it has that too, which would drop its imaginary parts.
        return Codebook.to(codebook, self.device, self.dtype)


def signal_bytes(scenario: Scenario, dtype: torch.dtype, *, fresh_codebook: bool = True) -> int:
    """An estimate of the peak memory of simulating one trial."""
    size, columns = scenario.zone_count * scenario.messages, scenario.site_count * scenario.antennas
    fullest = scenario.census.seats if scenario.census else max(scenario.users_by_zone)
    seats = 2 * scenario.zone_count * fullest
    dense = fresh_codebook and isinstance(scenario.codebook, str) and scenario.codebook != "dft"
    stored = size * scenario.blocklength if dense else 0
    stored += scenario.messages * (scenario.payload_bits or 0)
    # A float64 codebook is drawn in float32 first.
    codebook = stored * (8 if dtype == torch.float32 else 24)
    signals = 4 * scenario.blocklength * columns + seats * (scenario.blocklength + 2 * columns)
    if scenario.faults or scenario.adc_bits:
        signals += 4 * scenario.blocklength * columns
    signals += 2 * seats * (columns * (scenario.subcarriers or 0))
    return codebook + 2 * dtype.itemsize * signals + 24 * size


def transmit(
    scenario: Scenario,
    positions: Any,
    messages: Any,
    *,
    codebook: Tensor | Codebook | None = None,
    uplink: str = "fading",
    generator: torch.Generator | None = None,
) -> Blocks:
    """Send your own users through the scenario's uplink. Their zones follow from their positions.

    The blocks take the device and precision of a ``codebook`` that is a tensor, or else those of
    such ``positions``. Arrays and lists give float32.

    Args:
        scenario: The system. Its counts and traffic play no part.
        positions: ``(trials, n, 2)`` or ``(n, 2)``, in metres. A silent user's may be NaN.
        messages: ``(trials, n)`` or ``(n,)``, from 0 to ``M - 1``, or -1 for silence. With
            ``scenario.payload_bits``, each is a payload of so many bits, on one more axis.
        codebook: ``(N, U * M)``, or one for each trial, or else the scenario's. Gradients reach it.
        uplink: ``fading``, or ``inverted`` for AMP-DA: one antenna, each channel pre-equalised.
        generator: For the fading, codebooks and noise; by default torch's own.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=16)
        >>> positions = [[-20.0, 5.0], [10.0, 30.0], [0.0, 0.0]]
        >>> blocks = tt.transmit(scenario, positions, messages=[2, 2, 0])
        >>> blocks.multiplicities[0, 0, :4].tolist()
        [1, 0, 2, 0]
    """
    if not isinstance(generator, torch.Generator | None):
        raise ConfigError("generator must be a torch.Generator, or be left out.")
    held = codebook.example() if isinstance(codebook, Codebook) and codebook.tensors() else codebook
    unset = torch.empty(0, dtype=torch.float32, device=generator.device if generator else "cpu")
    like = next((value for value in (held, positions) if isinstance(value, Tensor)), unset)
    if generator and not like.is_meta and generator.device.type != like.device.type:
        raise ConfigError(
            f"generator is on {generator.device}, but the blocks are drawn on {like.device}. "
            f"Use torch.Generator('{like.device.type}')."
        )
    dtype = torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32
    simulator = Simulator(
        scenario, codebook=codebook, uplink=uplink, device=like.device, dtype=dtype
    )
    table = None
    if scenario.payload_bits:
        table, messages = _numbered(scenario, messages)
    trials = as_trials(positions, messages)
    need = len(trials) * signal_bytes(scenario, dtype, fresh_codebook=codebook is None)
    require_memory(need, like.device, keys_to_lower(scenario, trials=len(trials)))
    return simulator.send(seated(scenario, trials, like.device), [generator] * len(trials), table)


def _numbered(scenario: Scenario, payloads: Any) -> tuple[Tensor, Tensor]:
    """The distinct ``payloads``, and the number of each user's among them."""
    bits = as_tensor("messages", payloads, torch.device("cpu"), torch.float64).cpu()
    if (
        bits.ndim < 2
        or bits.shape[-1] != scenario.payload_bits
        or ((bits != 0) & (bits != 1)).any()
    ):
        raise DataError(f"messages must be payloads, (n, {scenario.payload_bits}) bits of 0 and 1.")
    table, numbers = bits.flatten(0, -2).unique(dim=0, return_inverse=True)
    if len(table) > scenario.messages:
        raise DataError("There are more payloads than scenario.messages. Send a block at a time.")
    return table, numbers.view(bits.shape[:-1])


def simulate(
    scenario: Scenario,
    trials: int | Iterable[int] = 1,
    *,
    seed: int = 0,
    codebook: Tensor | Codebook | None = None,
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
        codebook: ``(N, U * M)``, used in every trial in place of the scenario's.
        uplink: ``fading``, or ``inverted`` for AMP-DA: one antenna, each channel pre-equalised.
        device: Where the blocks are drawn, or ``auto``.
        dtype: ``torch.float32`` or ``torch.float64``; signals have the matching complex type.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks = tt.simulate(scenario, trials=3)
        >>> blocks.received.shape  # Trials, symbols, and the antennas of 8 access points.
        torch.Size([3, 64, 32])
        >>> torch.equal(tt.simulate(scenario, [2]).multiplicities, blocks[2].multiplicities)
        True
    """
    if not isinstance(trials, Iterable):
        require_integer("trials", trials, 1)
        trials = range(trials)
    indices = trials if isinstance(trials, range) else list(trials)
    if not indices or min(indices[0], indices[-1]) < 0:
        raise ConfigError("trials must list at least one trial, numbered from 0.")
    need = len(indices) * signal_bytes(scenario, dtype, fresh_codebook=codebook is None)
    require_memory(need, resolve_device(device), keys_to_lower(scenario, trials=len(indices)))
    simulator = Simulator(scenario, codebook=codebook, uplink=uplink, device=device, dtype=dtype)
    return simulator(indices, seed)
