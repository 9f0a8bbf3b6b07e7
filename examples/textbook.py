"""Sparse recovery as in the paper of Borgerding, Schniter and Rangan: AMP, VAMP, LAMP and LVAMP.

python examples/textbook.py [STEPS [PICTURE]]
"""

import sys

import torch
from matplotlib.figure import Figure

import tumatorch as tt

ROWS, COLUMNS, ACTIVE, SNR_DB, DEPTH = 250, 500, 0.1, 40, 15
NOISE = ACTIVE * COLUMNS / ROWS * 10 ** (-SNR_DB / 10)
torch.manual_seed(0)
matrix = torch.randn(ROWS, COLUMNS) / ROWS**0.5
# The Bernoulli-Gaussian prior has two atoms: silence, and a variance of 1.
law = torch.tensor([[[1 - ACTIVE, ACTIVE]]])
atoms = tt.Atoms(torch.tensor([[[0.0], [1.0]]]), torch.zeros(1, 2), law.log())


def errors_by_layer(network: tt.nn.UnrolledAMP, trials: int) -> torch.Tensor:
    """Each trial's squared error after each layer, over the mean energy of the signal."""
    signal = torch.randn(trials, COLUMNS, 1) * (torch.rand(trials, COLUMNS, 1) < ACTIVE)
    received = matrix @ signal + NOISE**0.5 * torch.randn(trials, ROWS, 1)
    states: list[tt.nn.AMPState] = []
    network(received, matrix, atoms, watch=states.append)
    errors = torch.stack([(state.channels - signal).square().sum((1, 2)) for state in states])
    return errors / signal.square().sum((1, 2)).mean()


def trained(layer: tt.nn.AMPLayer, steps: int) -> tt.nn.UnrolledAMP:
    network = tt.nn.UnrolledAMP(layer, DEPTH)
    rates = [{"params": x, "lr": 0.3 if x.ndim == 3 else 0.02} for x in network.parameters()]
    optimiser = torch.optim.Adam(rates)  # LAMP's matrix needs the larger steps.
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        errors_by_layer(network, 32).mean(1).log().mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return network


def main(steps: int = 400, picture: str = "textbook.png") -> dict[str, torch.Tensor]:
    common = {"denoiser": tt.PosteriorMeanDenoiser(), "antennas": 1, "noise_variance": NOISE}
    learned = {"trainable": ["noise_scale", "onsager_scale"], "depth": DEPTH, **common}
    sizes = {"blocklength": ROWS, "codewords": COLUMNS}
    networks = {
        "AMP": tt.nn.UnrolledAMP(tt.nn.AMPLayer(**common), DEPTH),
        "VAMP": tt.nn.UnrolledAMP(tt.nn.VAMPLayer(damping=0, **common), DEPTH),
        "LAMP": trained(tt.nn.LAMPLayer(shrinkage=True, **sizes, **learned), steps),
        "LVAMP": trained(tt.nn.VAMPLayer(damping=0, **learned), steps),
    }
    axes, curves = (figure := Figure((4.6, 3), layout="constrained")).subplots(), {}
    for (name, network), style in zip(networks.items(), ("o-", "s-", "o--", "x--"), strict=True):
        torch.manual_seed(1)  # All are scored on the same new signals.
        errors = errors_by_layer(network.requires_grad_(False), 2000)
        curves[name] = 10 * errors.mean(1).log10()
        doubt = 4.343 * errors.std(1) / errors.mean(1) / errors.shape[1] ** 0.5
        print(
            f"{name:6}",
            *(f"{curves[name][t - 1]:.1f} ± {doubt[t - 1]:.1f}" for t in (5, 7, 10, 15)),
            sep="  ",
        )
        axes.plot(range(1, DEPTH + 1), curves[name], style, markersize=4, label=name)
    axes.set(xlabel="layer", ylabel="NMSE (dB)", xticks=range(1, DEPTH + 1, 2))
    axes.legend()
    figure.savefig(picture, dpi=150)
    return curves


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:3])
