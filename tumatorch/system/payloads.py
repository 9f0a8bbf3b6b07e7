"""Long messages: a pilot that the payload picks, and then the rest of it, coded."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tumatorch._tensors import as_tensor
from tumatorch.errors import ConfigError, DataError
from tumatorch.system.codebooks import Codebook, draw_codebooks
from tumatorch.system.payload_sizes import PayloadSizes
from tumatorch.system.polar import ChannelCode, PolarCode
from tumatorch.system.scenario import Scenario
from tumatorch.system.streams import Stream, make_generator

# Pilots share so many orders of the coded symbols, each of which a pilot turns by its own step.
_ORDERS = 61
# A pilot's scrambling is a stretch of one sequence, at one of this prime number of places.
_PLACES = 2**21 - 9
_HASH_PRIME = 2**31 - 1


class PayloadCode(Codebook):
    """The words of long payloads. As a :class:`Codebook` it is their pilots, followed by zeros.

    The payload is mixed invertibly. Its first bits then pick one of its zone's pilots. The rest
    goes through a channel code, and is repeated and scrambled in a pattern that the pilot picks.

    Args:
        scenario: With ``payload_bits``. Its ``codebook`` says what the pilots are drawn from.
        seed: Of the pilots, the mixing and the patterns.
        channel_code: A class with ``encode`` and ``decode``, built from ``(bits, length)``.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=256, messages=32, payload_bits=40)
        >>> words = tt.PayloadCode(scenario)(torch.randint(2, (3, 40)), zones=[0, 0, 0])
        >>> words.shape, words.norm(dim=0)
        (torch.Size([256, 3]), tensor([1.0000, 1.0000, 1.0000]))
    """

    well_behaved = True

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        channel_code: Callable[[int, int], ChannelCode] = PolarCode,
    ) -> None:
        self.sizes = sizes = PayloadSizes.of(scenario)
        if scenario.fixed_codebook is not None:
            raise ConfigError("scenario.payload_bits draws its pilots. Unset scenario.codebook.")
        self.bits, self.tag_bits = scenario.payload_bits or 0, scenario.tag_bits
        self.shape = (1, scenario.blocklength, scenario.zone_count * scenario.messages)
        self.channel_code = channel_code(sizes.coded_bits, sizes.code_length)
        generator, data = make_generator(seed, Stream.PAYLOADS), self.shape[1] - sizes.pilot_symbols
        ensemble = "unit_norm" if scenario.ensemble == "gaussian" else scenario.ensemble
        with torch.device("cpu"):
            self.pilots = draw_codebooks(
                ensemble,
                sizes.pilot_symbols,
                self.shape[2],
                [generator],
                torch.device("cpu"),
                torch.cfloat,
            )
            orders = [torch.randperm(data, generator=generator) for _ in range(_ORDERS)]
            self.orders = torch.stack(orders) % (sizes.code_length // 2)
            self.turns = torch.randint(4, (_PLACES + data,), generator=generator).byte()
            self.hash_weights = torch.randint(
                _HASH_PRIME, (sizes.coded_bits + 1,), generator=generator
            )
            entries = torch.randint(2, (sizes.coded_bits,) * 2, generator=generator).numpy()
        # A product of triangular matrices with ones on their diagonals is invertible.
        unit = np.eye(len(entries), dtype=int)
        mixing = (np.tril(entries, -1) + unit) @ (np.triu(entries, 1) + unit) % 2
        self.mixing, self.unmixing = (
            torch.from_numpy(x).float() for x in (mixing, _inverse(mixing))
        )

    @property
    def pilot_amplitude(self) -> float:
        """The root of the share of a word's energy that its pilot has."""
        return math.sqrt(self.sizes.pilot_symbols / self.shape[1])

    def correlate(self, signal: Tensor) -> Tensor:
        return self.pilot_amplitude * self.pilots.correlate(signal[:, : self.sizes.pilot_symbols])

    def superpose(self, channels: Tensor) -> Tensor:
        data = self.shape[1] - self.sizes.pilot_symbols
        return pad(self.pilot_amplitude * self.pilots.superpose(channels), (0, 0, 0, data))

    def energies(self) -> Tensor:
        return self.hash_weights.new_full(
            self.shape[::2], self.pilot_amplitude**2, dtype=self.mixing.dtype
        )

    def __call__(self, payloads: Any, zones: Any, tags: Any = None) -> Tensor:
        """The words ``(N, n)``, of unit energy.

        Args:
            payloads: ``(n, bits)``, of 0 and 1.
            zones: ``(n,)``, each user's.
            tags: ``(n, tag_bits)``. By default, torch's generator draws any that are needed.
        """
        device, messages = self.mixing.device, 2**self.sizes.pilot_bits
        bits, zones = (
            as_tensor(*x, device, torch.float64).to(device)
            for x in (("payloads", payloads), ("zones", zones))
        )
        if (
            bits.shape != (*zones.shape, self.bits)
            or zones.ndim != 1
            or ((bits != 0) & (bits != 1)).any()
        ):
            raise DataError(
                f"payloads has shape {tuple(bits.shape)} and zones {tuple(zones.shape)}. Give "
                f"(n, {self.bits}) bits that are 0 or 1, and (n,) zones."
            )
        if ((zones < 0) | (zones >= self.shape[2] // messages) | (zones != zones.long())).any():
            raise DataError(
                f"zones must be whole numbers from 0 to {self.shape[2] // messages - 1}."
            )
        tags = (
            torch.randint(2, (len(bits), self.tag_bits)) if tags is None else torch.as_tensor(tags)
        )
        head, rest = torch.cat([bits.long(), tags.to(device, torch.long)], -1).tensor_split(
            [self.sizes.pilot_bits], -1
        )
        number = (head << torch.arange(head.shape[1], device=device)).sum(-1)
        pilots = zones.long() * messages + (number ^ self._hash(rest))
        return self.words(pilots, (rest.to(self.mixing) @ self.mixing % 2).byte())

    def payloads_of(self, pilots: Tensor, coded: Tensor) -> Tensor:
        """The payloads ``(n, bits)`` of words, from their pilots and the bits that were coded."""
        rest = (coded.to(self.mixing) @ self.unmixing % 2).long()
        number = pilots ^ self._hash(rest)
        head = number[:, None] >> torch.arange(self.sizes.pilot_bits, device=rest.device) & 1
        return torch.cat([head, rest], -1)[:, : self.bits].byte()

    def words(self, pilots: Tensor, coded: Tensor) -> Tensor:
        """``(N, n)``, from the pilots ``(n,)`` and the bits for the channel code."""
        if not len(pilots):
            return self.example().new_zeros(self.shape[1], 0)
        signs = 1 - 2 * self.channel_code.encode(coded).to(self.mixing)
        order, scrambling = self.pattern(pilots)
        symbols = torch.view_as_complex(signs.unflatten(1, (-1, 2)).contiguous()).T.gather(0, order)
        return torch.cat([self.pilot_words(pilots), scrambling * symbols])

    def pilot_words(self, pilots: Tensor) -> Tensor:
        """``(pilot_symbols, n)``, as they stand in the words."""
        return self.pilot_amplitude * self.pilots.columns(pilots[None])[0]

    def pattern(self, pilots: Tensor) -> tuple[Tensor, Tensor]:
        """For each symbol after the pilot, which pair of coded bits it has, and its factor.

        Both are ``(N - pilot_symbols, n)``. A symbol is its factor times ``±1 ± j``.
        """
        steps = torch.arange(self.orders.shape[1], device=pilots.device)[:, None]
        order = self.orders[pilots % _ORDERS, (steps + pilots // _ORDERS) % len(steps)]
        turns = self.turns[steps + pilots * 40503 % _PLACES].to(self.mixing)
        return order, torch.polar(
            torch.full_like(turns, (2 * self.shape[1]) ** -0.5), math.pi / 2 * turns
        )

    def _hash(self, rest: Tensor) -> Tensor:
        """Not linear, since under a linear one a counter's values would collide in pairs."""
        value = ((rest * self.hash_weights[1:]).sum(-1) + self.hash_weights[0]) % _HASH_PRIME
        return value.square() % _HASH_PRIME % 2**self.sizes.pilot_bits


def _inverse(matrix: NDArray[Any]) -> NDArray[Any]:
    """Over the field of two elements, by elimination. No leading minor may be zero."""
    both = np.concatenate([matrix, np.eye(len(matrix), dtype=int)], 1)
    for index, row in enumerate(both):
        others = np.flatnonzero(both[:, index])
        both[others[others != index]] ^= row
    return both[:, len(matrix) :]


def tally(payloads: Tensor, counts: Tensor) -> dict[bytes, int]:
    """The users of each distinct payload of one block, as bytes whose first bit is the highest."""
    users: dict[bytes, int] = {}
    packed = np.packbits(payloads.byte().cpu().numpy(), axis=-1)
    for payload, count in zip(map(bytes, packed), counts.tolist(), strict=True):
        users |= {payload: users.get(payload, 0) + count} if count else {}
    return users
