"""Small problems, and the paper's equations written out slowly."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import torch
from torch import nn

from tumatorch import Scenario, total_variation
from tumatorch.decoders.config import PRESETS, DecoderConfig
from tumatorch.runs import folders, trial_table

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
CAMPUS = ROOT / "examples" / "campus"
SHORT_MESSAGES = [name for name in PRESETS if name != "payload"]
MULTISOURCE = ("centralized", "distributed", "learned", "joint", "distributed_joint")

SMALL = {
    "rows": 1,
    "cols": 2,
    "antennas": 2,
    "blocklength": 64,
    "messages": 16,
    "users": 5,
    "active_messages": 3,
    "snr_db": -12,
}
SMALL_KEYS = [f"scenario.{key}={value}" for key, value in SMALL.items()]
QUICK = [*SMALL_KEYS, "decoder.samples=30", "decoder.iterations=3"]


def small(name="published", **changes):
    return Scenario.named(name, **SMALL | changes)


def relative_error(value, exact):
    return (torch.linalg.vector_norm(value - exact) / torch.linalg.vector_norm(exact)).item()


@torch.no_grad()
def tv(decoder, blocks):
    return total_variation(blocks.type, decoder(blocks.received, blocks.codebook).type)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def write_run(folder, tv, scenario=(), decoder=(), **entries):
    """The folder that ``evaluate`` would leave, had its trials given these TVs."""
    preset = DecoderConfig.named(dict(decoder).get("name", "centralized"))
    config = {
        "scenario": {"name": "published"} | Scenario().to_dict() | dict(scenario),
        "decoder": preset.to_dict() | dict(decoder),
    } | {"seed": 0, "precision": 32, "device": "cpu"}
    with folders.claim(folder, "evaluate", config | entries):
        blank = dict.fromkeys([*trial_table.MEASURES, "diverged", "contradicted"], 0)
        trial_table.append_trials(
            folder, [blank | {"trial": i, "tv": one} for i, one in enumerate(tv)]
        )


def arrays(path):
    with np.load(path) as file:
        return dict(file)


def papers_prior(users, active, messages, largest):
    binomial = [
        math.comb(users, k) * active**-k * (1 - 1 / active) ** (users - k) for k in range(users + 1)
    ]
    share = active / messages
    return [1 - share] + [share * binomial[k] / sum(binomial[1:]) for k in range(1, largest + 1)]


def papers_denoiser(row, noise, gains, prior, energy):
    """The posterior mean and multiplicities of one row, with full covariance matrices.

    ``gains`` is ``(samples, K, B)``; ``row`` is sqrt(energy) x plus noise of variance ``noise``.
    """
    antennas = len(row) // len(noise)

    def spread(values):
        return np.kron(np.diag(values), np.eye(antennas))

    def density(covariance):
        quadratic = (row.conj() @ np.linalg.solve(covariance, row)).real
        return np.exp(-quadratic) / np.linalg.det(np.pi * covariance)

    evidence, means = [prior[0] * density(spread(noise))], [0 * row]
    for k in range(1, len(prior)):
        signals = [spread(sample[:k].sum(0)) for sample in gains]
        likelihoods = [density(spread(noise) + energy * signal) for signal in signals]
        estimates = [
            np.sqrt(energy) * signal @ np.linalg.solve(spread(noise) + energy * signal, row)
            for signal in signals
        ]
        evidence.append(prior[k] * np.mean(likelihoods))
        means.append(np.average(estimates, axis=0, weights=likelihoods))
    posterior = np.array(evidence) / sum(evidence)
    return posterior @ np.array(means), posterior


class Shrinker(nn.Module):
    """A user's denoiser, with no Onsager term of its own."""

    def __init__(self, scenario=None):
        super().__init__()
        self.threshold = nn.Parameter(torch.tensor(2.0))

    def forward(self, effective, noise, atoms):
        power = (effective.real**2 + effective.imag**2).mean(-1, keepdim=True)
        level = noise.mean(-1)[..., None, None, None]
        return effective * torch.sigmoid(4 * (power / level - self.threshold))


class Slope(nn.Module):
    """A user's density."""

    def __init__(self, scenario, start=0.0):
        super().__init__()
        self.slope = nn.Parameter(torch.full((2,), start))

    def forward(self, points):
        return points @ self.slope


class Fuse(Slope):
    """A density that turns to NaN once it has been trained for a while."""

    def forward(self, points):
        return super().forward(points) + (0.2 - self.slope.abs().sum()).log()
