"""The values plotted in Figures 3, 4 and 5 of the paper, read from ``published.csv``.

K. Okumus, K.-H. Ngo, G. Durisi and E. G. Ström, "Type-Based Unsourced Multiple Access over
Fading Channels with Cell-Free Massive MIMO", arXiv:2504.19954. Each is a mean over 1000 trials.
"""

import csv
import functools
import math
from collections.abc import Mapping
from importlib import resources
from typing import Any

from tumatorch.decoders.config import DecoderConfig
from tumatorch.system.scenario import Scenario

_PLOTTED_KEYS = ("blocklength", "messages", "snr_db", "phase_max")
# These change how a result is computed, and not what it estimates.
_NEUTRAL_KEYS = ("seed", "kernels", "conditioning", "tolerance", "rounding", "checks")


@functools.cache
def published_points() -> list[dict[str, Any]]:
    """Each one's ``figure``, ``decoder`` and ``tv``, and the plotted keys that apply to it."""
    text = resources.files(__package__).joinpath("published.csv").read_text(encoding="utf-8")
    return [
        {key: cell if key == "decoder" else float(cell) for key, cell in row.items() if cell}
        for row in csv.DictReader(text.splitlines())
    ]


def is_papers_scenario(config: Mapping[str, Any]) -> bool:
    """Whether a run's system is the paper's, but for the keys that its figures vary."""
    ours, papers = config["scenario"], Scenario().to_dict()
    same = all(ours[key] == value for key, value in papers.items() if key not in _PLOTTED_KEYS)
    return same and not {"codebook", "input"} & config.keys()


def published_tv(config: Mapping[str, Any]) -> float | None:
    """The paper's value for a run's config, if it plots this scenario with this decoder."""
    ours, papers = config["decoder"], DecoderConfig.named(config["decoder"]["name"]).own_settings()
    same = all(ours[key] == value for key, value in papers.items() if key not in _NEUTRAL_KEYS)
    if not same or "checkpoint" in config or not is_papers_scenario(config):
        return None
    for point in published_points():
        plotted = [(config["scenario"][key], point[key]) for key in _PLOTTED_KEYS if key in point]
        here = all(math.isclose(*values, abs_tol=1e-3) for values in plotted)
        if here and point["decoder"] == ours["name"]:
            return point["tv"]
    return None
