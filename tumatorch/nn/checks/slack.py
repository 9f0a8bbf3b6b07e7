"""How far a decoder's own approximations move the checks' statistics, with nothing wrong.

The factors were measured at full size and a high SNR, where the approximations show most.
"""

from torch import Tensor

from tumatorch.nn.measurement import Assumptions
from tumatorch.system.converters import Converter
from tumatorch.system.scenario import Scenario

# For each unit of the share of the power that converters distort, and that tiles miss.
_RANK_BY_DISTORTION, _RANK_BY_TILES = 0.25, 3.0
_USERS_BY_DISTORTION, _USERS_BY_TILES = 2.8, 4.0
# Users that were learned from blocks are smoother than the real ones.
_RANK_BY_LEARNING = 0.12


def rank_slack(scenario: Scenario, assumed: Assumptions) -> Tensor | float:
    """What they add to the real rows' mean rank among made-up ones."""
    distorted, missed = _unmodelled_shares(scenario, assumed)
    has_learned = assumed.classifier is not None and assumed.classifier.learned_blocks > 0
    slack = _RANK_BY_DISTORTION * distorted + _RANK_BY_TILES * missed
    return slack + _RANK_BY_LEARNING * has_learned


def count_slack(scenario: Scenario, assumed: Assumptions) -> tuple[float, float]:
    """How many users too many, and how many too few, they may count in a zone."""
    distorted, missed = _unmodelled_shares(scenario, assumed)
    # Counts are whole, so a lack of under half a user never shows a wrong one.
    return _USERS_BY_DISTORTION * distorted, 0.5 + _USERS_BY_TILES * missed


def _unmodelled_shares(scenario: Scenario, assumed: Assumptions) -> tuple[float, float]:
    bits, tiling = scenario.adc_bits, assumed.tiling
    distorted = 1 - Converter(bits, scenario.antennas).gain if bits else 0.0
    return distorted, tiling.missed_share if tiling else 0.0
