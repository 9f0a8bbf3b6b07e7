"""A layer of one's own: AMP that learns how far to trust each access point's noise estimate."""

import torch

import tumatorch as tt


class SmoothedLayer(tt.nn.AMPLayer):
    """On a short block τ is a noisy estimate, so lean it toward the mean over access points."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.pull = torch.nn.Parameter(torch.tensor(0.0))  # At zero, this is the paper's layer.

    def noise_level(self, residual, index):
        log_noise = super().noise_level(residual, index).log()
        return torch.lerp(log_noise, log_noise.mean(-1, keepdim=True), self.pull).exp()


scenario = tt.Scenario(
    rows=1, cols=2, antennas=1, blocklength=32, messages=16, users=4, active_messages=3, snr_db=-15
)
papers = tt.build_decoder(scenario, iterations=3, samples=50)
ours = tt.build_decoder(scenario, iterations=3, samples=50, layer=SmoothedLayer)

optimizer = torch.optim.Adam(ours.parameters(), lr=0.05)
for step in range(20):
    optimizer.zero_grad()
    tt.loss(ours, tt.simulate(scenario, trials=16, seed=100 + step)).backward()
    optimizer.step()

before, after = (tt.evaluate(decoder, trials=500, seed=1) for decoder in (papers, ours))
gain = before.tv - after.tv
pull = ours.network.layers[0].pull.item()
print(f"pull {pull:.2f}: TV {before.tv_mean:.4f} to {after.tv_mean:.4f}")
print(f"paired gain {gain.mean():.4f} ± {gain.std() / len(gain) ** 0.5:.4f}")
