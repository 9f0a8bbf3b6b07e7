"""Train a decoder in a plain torch loop, and compare it with the paper's on the same blocks."""

import torch

import tumatorch as tt

sizes = {"rows": 1, "cols": 2, "antennas": 2, "blocklength": 64, "messages": 64}
scenario = tt.Scenario.named("hotspots", **sizes, users=8, active_messages=5, snr_db=-24)
paper = tt.build_decoder(scenario, iterations=3, samples=50)
decoder = tt.build_decoder(scenario, "learned", iterations=3, samples=50)

optimizer = torch.optim.Adam(decoder.parameters(), lr=0.05)
for step in range(20):
    blocks = tt.simulate(scenario, range(4 * step, 4 * step + 4), seed=1)
    optimizer.zero_grad()
    tt.loss(decoder, blocks).backward()
    torch.nn.utils.clip_grad_norm_(decoder.parameters(), 1.0)
    optimizer.step()

before, after = (tt.evaluate(one, trials=200, seed=2) for one in (paper, decoder))
gain = before.tv - after.tv
print(f"TV {before.tv_mean:.3f} before and {after.tv_mean:.3f} after")
print(f"paired gain {gain.mean():.3f} ± {gain.std() / len(gain) ** 0.5:.3f}")
