"""The channel code of long payloads, which Sionna provides."""

import functools
from typing import Any, Protocol

import torch
from torch import Tensor

from tumatorch.io.libraries import library

CRC_BITS = 11
# In the paper's scenario, twice as long a list took twice the time and decoded few more words.
_LIST_SIZE = 8


class ChannelCode(Protocol):
    """What a :class:`PayloadCode` needs of one. Its class is called with ``(bits, length)``."""

    def encode(self, bits: Tensor) -> Tensor:
        """From ``(n, bits)`` to ``(n, length)``, both of 0 and 1."""

    def decode(self, log_ratios: Tensor) -> tuple[Tensor, Tensor]:
        """From ``log p(0) / p(1)`` ``(n, length)``, the bits, and whether they pass a check."""


class PolarCode:
    """5G's polar code with an 11-bit CRC, under list decoding. It runs on the host."""

    def __init__(self, bits: int, length: int) -> None:
        self.bits, self.length = bits, length
        _sionna_parts(bits, length)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((self.bits, self.length))

    def encode(self, bits: Tensor) -> Tensor:
        add_crc, encoder, _ = _sionna_parts(self.bits, self.length)
        word: Tensor = encoder(add_crc(bits.cpu().float()))
        return word.to(bits)

    def decode(self, log_ratios: Tensor) -> tuple[Tensor, Tensor]:
        bits, passes = _sionna_parts(self.bits, self.length)[2](-log_ratios.cpu().float())
        return bits[:, : self.bits].to(log_ratios.device), passes.to(log_ratios.device, torch.bool)


@functools.cache
def _sionna_parts(bits: int, length: int) -> tuple[Any, Any, Any]:
    # Importing Sionna seeds torch's generator, which belongs to the caller.
    with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.inference_mode(False):
        fec = library("sionna.phy.fec", "scenario.payload_bits", "sionna")
        frozen, _ = fec.polar.utils.generate_5g_ranking(bits + CRC_BITS, length)
        crc, kind = f"CRC{CRC_BITS}", {"precision": "single", "device": "cpu"}
        return (
            fec.crc.CRCEncoder(crc, **kind),
            fec.polar.PolarEncoder(frozen, length, **kind),
            fec.polar.PolarSCLDecoder(
                frozen, length, _LIST_SIZE, crc, return_crc_status=True, **kind
            ),
        )
