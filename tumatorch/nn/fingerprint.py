"""Refuses a ``state_dict`` that has the right shapes but was made for another layout."""

import functools
import zlib
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch.system.scenario import Scenario

KEY = "fingerprint"
# Float32 holds such a number exactly, so it survives an average of state_dicts.
_RANGE = 2**20


def add_fingerprint(module: nn.Module, **facts: Any) -> None:
    """Put digests of ``facts`` into the ``state_dict``. A strict load refuses any others."""
    digests = [zlib.crc32(repr(fact).encode()) % _RANGE for fact in facts.values()]
    module.register_buffer(KEY, torch.tensor(digests))
    module.register_load_state_dict_pre_hook(functools.partial(_compare, tuple(facts)))


def layout(scenario: Scenario) -> dict[str, Any]:
    """What weights are tied to, to the centimetre. The SNR, blocklength and counts are free."""
    corners = torch.tensor([corner for zone in scenario.zone_outlines for corner in zone])
    return {
        "zones": (100 * corners).round().long().tolist(),
        "sites": (100 * scenario.site_positions).round().long().tolist(),
        "antennas": scenario.antennas,
        "messages": scenario.messages,
    }


def _compare(
    names: tuple[str, ...], module: nn.Module, state: dict[str, Tensor], prefix: str, *rest: Any
) -> None:
    own, (_, _, _, unexpected, _) = module.get_buffer(KEY), rest
    stored, state[prefix + KEY] = state.get(prefix + KEY, own), own  # Old ones have none.
    if not (own.is_meta or stored.is_meta):
        pairs = zip(names, stored.tolist(), own.tolist(), strict=False)
        if differing := [name for name, theirs, ours in pairs if abs(theirs - ours) > 0.5]:
            # A hook is not told whether the load is strict, but unexpected keys follow that.
            unexpected.append(
                f"{prefix}{KEY}: these weights were made with other {' and '.join(differing)}. "
                "Build this decoder as that one was, or use load_decoder, or pass strict=False"
            )
