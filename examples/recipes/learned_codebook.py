"""Learn a codebook through the channel and the decoder: learned_codebook.py [N LAYERS]"""

import sys

import torch

import tumatorch as tt

length, layers = map(int, sys.argv[1:] or (32, 2))
unit = length // 16
counts = {"messages": 24 * unit, "users": 7 * unit, "active_messages": 6 * unit}
scenario = tt.Scenario(rows=1, cols=1, antennas=1, blocklength=length, snr_db=0, **counts)
decoder = tt.build_decoder(scenario, iterations=layers, samples=20)
gaussian = tt.simulate(scenario).codebook.matrix[0]
codebook = tt.nn.LearnedCodebook(gaussian)  # Every codeword keeps unit energy.
unit_norm = codebook().detach()

# The gradient through AMP is noisy, so the batches are large.
optimizer = torch.optim.Adam(codebook.parameters(), lr=0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 80)
for step in range(80):
    blocks = tt.simulate(scenario, trials=48, seed=100 + step, codebook=codebook())
    optimizer.zero_grad()
    tt.loss(decoder, blocks).backward()
    torch.nn.utils.clip_grad_norm_(codebook.parameters(), 1.0)
    optimizer.step()
    schedule.step()

learned = tt.evaluate(decoder, trials=1000, seed=2, codebook=codebook().detach())
print(f"TV {learned.tv_mean:.4f} with the learned codebook")
for name, other in (("Gaussian", gaussian), ("unit-norm", unit_norm)):
    gain = tt.evaluate(decoder, trials=1000, seed=2, codebook=other).tv - learned.tv
    print(f"paired gain {gain.mean():.4f} ± {gain.std() / 1000**0.5:.4f} over {name} codewords")
