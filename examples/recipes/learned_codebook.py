"""Learn a codebook through the channel and the decoder. Takes the number of steps."""

import sys

import torch

import tumatorch as tt

steps = int(sys.argv[1]) if sys.argv[1:] else 10
sizes = {"rows": 1, "cols": 2, "antennas": 2, "blocklength": 32, "messages": 32}
scenario = tt.Scenario(**sizes, users=8, active_messages=6, snr_db=0)
decoder = tt.build_decoder(scenario, iterations=4, samples=30)
gaussian = tt.simulate(scenario).codebook.matrix[0]
codebook = tt.nn.LearnedCodebook(gaussian)
unit_norm = codebook().detach()

optimizer = torch.optim.Adam(codebook.parameters(), lr=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for step in range(steps):
    blocks = tt.simulate(scenario, range(16 * step, 16 * step + 16), seed=1, codebook=codebook())
    optimizer.zero_grad()
    tt.loss(decoder, blocks).backward()
    torch.nn.utils.clip_grad_norm_(codebook.parameters(), 1.0)
    optimizer.step()
    schedule.step()


@torch.no_grad()
def tv(matrix: torch.Tensor) -> torch.Tensor:
    blocks = tt.simulate(scenario, 1000, seed=2, codebook=matrix)
    return tt.total_variation(blocks.type, decoder(blocks.received, blocks.codebook).type)


learned = tv(codebook())
for name, other in (("Gaussian", tv(gaussian)), ("unit-norm", tv(unit_norm))):
    error = (learned - other).std() / len(other) ** 0.5
    print(f"TV {learned.mean():.4f} learned, {other.mean():.4f} {name}, ± {error:.4f} paired")
