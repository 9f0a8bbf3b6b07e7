"""A program that uses all of the first release's API reference, and nothing else.

What it gave on that release is in data/release1/numbers.npz, which is never regenerated.
"""

import torch
from support import Shrinker, Slope, small
from torch import nn

import tumatorch as tt

QUICK = {"iterations": 4, "samples": 40, "dtype": torch.float64}
MEMBERS = ("type", "multiplicities", "posterior", "noise", "users", "active_messages", "diverged")


class Halved(nn.Module):
    """Wraps the paper's denoiser, and returns its own Jacobian."""

    def __init__(self):
        super().__init__()
        self.inner = tt.PosteriorMeanDenoiser(onsager="full")

    def forward(self, effective, noise, atoms):
        whole = self.inner(
            effective, noise, tt.Atoms(atoms.gains / 2, atoms.log_weights, atoms.log_prior)
        )
        return tt.Denoised(whole.mean, whole.jacobian)


def tunable():
    return tt.build_decoder(small("hotspots"), "learned", denoiser=Shrinker, **QUICK)


def decoders(folder):
    scenario, free = small("hotspots"), small("as_written", count_spread=0.3, codebook="dft")
    positions = 40 * torch.linspace(-1, 1, 2 * 9 * 3 * 2).view(2, 9, 3, 2).sin()
    yield "centralized", tt.build_decoder(small(), **QUICK)
    yield "distributed", tt.build_decoder(small(), "distributed", **QUICK)
    yield "groups", tt.build_decoder(scenario, group_size=5, onsager="diagonal", **QUICK)
    yield "joint", tt.build_decoder(small(), "joint", fine_samples=200, **QUICK)
    yield "bytes", tt.build_decoder(scenario, "distributed_joint", fine_samples=200, **QUICK)
    yield "estimated", tt.build_decoder(free, counts="estimated", initial_users=9, **QUICK)
    yield "stopped", tt.build_decoder(small(), **QUICK | {"iterations": 9, "tolerance": 0.05})
    yield "amp_da", tt.build_decoder(small(phase_max=0.6), "amp_da", dtype=torch.float64)
    yield "positions", tt.build_decoder(small(), sample_positions=positions, **QUICK)
    yield "density", tt.build_decoder(scenario, density=Slope(scenario, 0.7), **QUICK)
    yield "denoiser", tt.build_decoder(small(), denoiser=Halved(), **QUICK)
    restored = tunable()
    restored.load_state_dict(torch.load(folder / "state_dict.pt", weights_only=True))
    yield "state_dict", restored
    yield "saved", tt.load_decoder(folder / "saved.ckpt", denoiser=Shrinker, dtype=torch.float64)
    yield "trained", tt.load_decoder(folder / "training" / "last.ckpt", dtype=torch.float64)
    yield "prior", tt.load_decoder(folder / "saved.ckpt", scenario, "distributed", **QUICK)


@torch.no_grad()
def numbers(folder):
    results = {}
    for name, decoder in decoders(folder):
        scenario = tt.Scenario.from_dict(decoder.scenario.to_dict())
        uplink = "inverted" if name == "amp_da" else "fading"
        blocks = tt.simulate(scenario, [1, 4], seed=3, uplink=uplink, dtype=torch.float64)
        estimate = decoder(blocks.received, blocks.codebook, trace=True)
        values = {member: getattr(estimate, member) for member in MEMBERS} | {
            "received": blocks.received[:, :3],
            "positions": blocks.positions.nan_to_num(),
            "channels": (estimate.channels - blocks.channels).sum(2),
            "first_layer": estimate.layers[0].effective.sum(2),
            "tv": tt.total_variation(blocks.type, estimate.type),
        }
        results |= {f"{name}.{key}": value.numpy() for key, value in values.items()}
    awkward = tt.simulate(small()).codebook.matrix[0].cdouble() + 0.1 * torch.arange(32) / 32
    blocks = tt.simulate(small(), 2, codebook=awkward, dtype=torch.float64)
    results["awkward"] = tt.build_decoder(small(), **QUICK)(
        blocks.received, awkward
    ).posterior.numpy()
    return results
