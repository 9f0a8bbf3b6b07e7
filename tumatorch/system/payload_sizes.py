"""How a block is shared between the pilot and the coded rest of a long payload."""

from typing import NamedTuple

from tumatorch.errors import ConfigError
from tumatorch.system.layout import Layout
from tumatorch.system.polar import CRC_BITS

_LENGTHS = (32, 64, 128, 256, 512, 1024)
# Below this rate a polar code gains little, and repeating it does as well.
_LOW_RATE = 1 / 4
# Above this one, a wrong word agrees with the log-ratios nearly as well as the right one does.
_HIGHEST_RATE = 0.6
# The pilot takes this share of the block for 8 bits, and more by this power of its bits. That
# follows the best shares found for 8, 14 and 15 bits.
_PILOT_SHARE, _PILOT_GROWTH = 3 / 16, 0.7


class PayloadSizes(NamedTuple):
    """The parts of a word.

    Attributes:
        pilot_bits: How many bits the choice of pilot carries.
        pilot_symbols: The pilot's length.
        coded_bits: The rest of the payload and the tag.
        code_length: Of the channel code, in bits.
    """

    pilot_bits: int
    pilot_symbols: int
    coded_bits: int
    code_length: int

    @classmethod
    def of(cls, scenario: Layout) -> "PayloadSizes":
        """Those that the keys set, and else those that suit the scenario."""
        if scenario.payload_bits is None:
            raise ConfigError("Long messages need scenario.payload_bits. Set it, to 100 for one.")
        if scenario.subcarriers is not None:
            raise ConfigError(
                "scenario.payload_bits needs a flat block. Unset scenario.subcarriers."
            )
        pilot_bits = scenario.messages.bit_length() - 1
        if scenario.messages != 2**pilot_bits or not 1 <= pilot_bits <= 20:
            raise ConfigError(
                "With scenario.payload_bits, scenario.messages is the number of pilots a zone. Set "
                "it to a power of two from 2 to 2**20."
            )
        share = _PILOT_SHARE * max(pilot_bits / 8, 1) ** _PILOT_GROWTH
        symbols = scenario.pilot_symbols or max(round(share * scenario.blocklength), 1)
        bits = scenario.payload_bits + scenario.tag_bits - pilot_bits
        room, needed = 2 * (scenario.blocklength - symbols), bits + CRC_BITS
        possible = [n for n in _LENGTHS if needed <= _HIGHEST_RATE * n and n <= room]
        if scenario.code_length not in (None, *possible) or not possible:
            raise ConfigError(
                f"After a pilot of {symbols} symbols, the block has room for {max(room, 0)} coded "
                f"bits. The other {bits} bits of a payload need a scenario.code_length that is a "
                f"power of two, from {needed / _HIGHEST_RATE:.0f} to that room. Raise "
                "scenario.blocklength, or lower scenario.payload_bits or scenario.pilot_symbols."
            )
        length = next((n for n in possible if needed <= _LOW_RATE * n), possible[-1])
        return cls(pilot_bits, symbols, bits, scenario.code_length or length)
