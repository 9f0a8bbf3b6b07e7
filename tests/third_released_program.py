"""A program that uses what the third release added to the API reference, and nothing else.

What it gave on that release is in data/release3/numbers.npz, beside the files that the release
wrote. None of it is ever regenerated.
"""

import torch
from support import DATA, small

import tumatorch as tt

RELEASE = DATA / "release3"
QUICK = {"iterations": 3, "samples": 30, "dtype": torch.float64}
SLOT = {"subcarriers": 24, "blocklength": 96, "delay_spread_ns": 400, "snr_db": -5}


class Floored(tt.nn.AMPLayer):
    """It reads the receiver's noise in a step that is not given the state."""

    def __init__(self, *arguments, blocklength, margin=2.0):
        super().__init__(*arguments)
        self.margin = torch.nn.Parameter(torch.tensor(margin + 1 / blocklength))

    def noise_level(self, residual, index):
        return super().noise_level(residual, index) + self.margin * self.noise_variance


class Pooling(tt.nn.EPLayer):
    def damp(self, new, old, index):
        new = super().damp(new, old, index)
        pooled = new.variances.unflatten(0, (-1, self.tiling.count if self.tiling else 1))
        return new.replace(variances=pooled.mean(1, keepdim=True).expand_as(pooled).flatten(0, 1))


class Cautious(tt.nn.MAPDecision):
    def __init__(self, world, zones=None):
        super().__init__()
        self.trust = 1 - 1 / (world.messages * zones)

    def forward(self, log_likelihood, log_prior):
        return super().forward(self.trust * log_likelihood, log_prior)


class Flagging(torch.nn.Module):
    """A whole decoder that makes its own estimate."""

    def __init__(self, scenario):
        super().__init__()
        self.inner = tt.build_decoder(scenario, **QUICK)

    def forward(self, received, codebook):
        one = self.inner(received, codebook)
        rows = one.multiplicities, one.log_posterior, one.channels, one.effective, one.noise
        return tt.Estimate(*rows, diverged=one.diverged, contradicted=~one.contradicted)


def numbers():
    found = {}
    variants = {
        "floored": {"layer": Floored},
        "cautious": {"decision": Cautious},
        "pooling": {"name": "ep", "layer": Pooling, "fine_samples": 40},
        **{name: {"name": name, "fine_samples": 40} for name in ("joint", "vamp", "covariance")},
        "lamp": {"name": "lamp"},
    }
    for world, keys in {"flat": {"codeword_energy": 2}, "slot": SLOT}.items():
        scenario = small(**keys)
        matrix = tt.simulate(scenario, dtype=torch.float64).codebook.matrix[0]
        for kind, codebook in {"fresh": None, "awkward": 1.5 * matrix + 0.2}.items():
            blocks = tt.simulate(scenario, 2, seed=3, codebook=codebook, dtype=torch.float64)
            for name, settings in variants.items():
                decoder = tt.build_decoder(scenario, **QUICK | settings)
                estimate = decoder(blocks.received, blocks.codebook)
                for member in ("posterior", "noise", "channels"):
                    found[f"{world}.{kind}.{name}.{member}"] = getattr(estimate, member).sum(-2)
                flags = ("diverged", "contradicted", "mismatched", "varying")
                found[f"{world}.{kind}.{name}.flags"] = torch.stack(
                    [getattr(estimate, flag) for flag in flags]
                ).double()
    decoder = tt.build_decoder(small(), layer=Floored, **QUICK)
    found["told"] = tt.evaluate(decoder, small(snr_db=-22, users=6), trials=4).tv
    own = tt.evaluate(tt.build_decoder(small(), module=Flagging, dtype=torch.float64), trials=2)
    found["own"] = torch.tensor([own.summary["contradicted_trials"], own.tv_mean])
    return {name: value.detach().numpy() for name, value in found.items()}
