"""What a user of the second release wrote. Stored runs name this module and its classes."""

import torch
from torch import nn

import tumatorch as tt


class Smoothed(tt.nn.AMPLayer):
    def __init__(self, *arguments, start=0.3):
        super().__init__(*arguments)
        self.pull = nn.Parameter(torch.tensor(float(start)))

    def noise_level(self, residual, index):
        own = super().noise_level(residual, index).log()
        return (own + self.pull * (own.mean(-1, keepdim=True) - own)).exp()


class Cautious(tt.nn.AMPLayer):
    def __init__(self, denoiser, antennas, noise_floor, trainable, depth):
        super().__init__(denoiser, antennas, noise_floor, trainable, depth)
        self.shares = nn.Parameter(torch.linspace(0.8, 0.9, depth))

    def denoise(self, effective, noise, atoms, index):
        denoised = super().denoise(effective, 1.2 * noise, atoms, index)
        share = self.shares[index % len(self.shares)]
        return denoised.replace(mean=share * denoised.mean, jacobian=share * denoised.jacobian)


class Relaxed(tt.nn.AMPLayer):
    def onsager(self, residual, jacobian, index):
        return super().onsager(residual, jacobian, index) / (1 + 0.1 * index)


class Damped(tt.nn.AMPLayer):
    def damp(self, new, old, index):
        return new.replace(channels=0.7 * new.channels + 0.3 * old.channels)


class Rewritten(tt.nn.AMPLayer):
    def forward(self, state, received, codebook, atoms, index):
        noise = self.noise_level(state.residual, index)
        effective = 0.9 * codebook.correlate(state.residual) + state.channels
        denoised = self.denoise(effective, noise, atoms, index)
        residual = received - codebook.superpose(denoised.mean)
        residual = residual + self.onsager(state.residual, denoised.jacobian, index)
        new = tt.nn.AMPState(denoised.mean, residual, effective, noise, denoised.posterior)
        return self.damp(new, state, index)


class Wrapped(tt.nn.AMPLayer):
    def forward(self, state, *arguments):
        new = super().forward(state, *arguments)
        return new.replace(residual=0.95 * new.residual)


class Wiener(nn.Module):
    def forward(self, effective, noise, atoms):
        antennas = effective.shape[-1] // noise.shape[-1]
        gain = (0.01 / (0.01 + noise)).repeat_interleave(antennas, -1)
        rows = effective.shape[-3] * effective.shape[-2]
        jacobian = (rows * gain).diag_embed().to(effective.dtype)
        return tt.Denoised(effective * gain[..., None, None, :], jacobian)


class Matched(nn.Module):
    """A whole decoder, which returns log-posteriors or a verdict."""

    def __init__(self, scenario, levels=4, verdict=False):
        super().__init__()
        self.zones, self.verdict = scenario.zone_count, verdict
        self.slopes = nn.Parameter(torch.arange(float(levels)))

    def forward(self, received, codebook):
        energies = codebook.correlate(received).abs().square().sum(-1, keepdim=True)
        ratios = (energies / energies.mean(1, keepdim=True)).log().unflatten(1, (self.zones, -1))
        scores = ratios * self.slopes - self.slopes.square() / 3
        return tt.nn.Verdict(scores.argmax(-1), scores.log_softmax(-1)) if self.verdict else scores


class Delegating(nn.Module):
    """A whole decoder that returns an estimate."""

    def __init__(self, scenario):
        super().__init__()
        self.inner = tt.build_decoder(scenario, iterations=2, samples=20, dtype=torch.float64)

    def forward(self, received, codebook):
        return self.inner(received, codebook)


class Shared(nn.Sequential):
    """One classifier for all zones."""

    def __init__(self, zones, features, classes, width=8):
        super().__init__(nn.Linear(features, width), nn.GELU(), nn.Linear(width, classes))
        fill(self)


def fill(module, size=0.2):
    """Give ``module`` weights that no random stream decides."""
    with torch.no_grad():
        for weight in module.parameters():
            weight.copy_(size * torch.arange(1, weight.numel() + 1).sin().view(weight.shape))
    return module
