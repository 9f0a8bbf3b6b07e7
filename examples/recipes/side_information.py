"""Side information: where traffic persists, the last block's posterior sharpens this one's."""

import torch

import tumatorch as tt

RUNS, BLOCKS, STAY = 40, 4, 0.9  # In each block, nine users in ten repeat their message.
scenario = tt.Scenario.named("as_written", rows=1, cols=1, messages=64, blocklength=64, snr_db=-18)
scenario = scenario.replace(users=10, active_messages=9)
decoder = tt.build_decoder(scenario, samples=100, iterations=8, counts="estimated")
usual = 9 / 64  # The chance that a message is active, with no side information.

random = torch.Generator().manual_seed(1)
positions = 100 * torch.rand(RUNS, 10, 2, generator=random) - 50
messages = torch.randint(64, (RUNS, 10), generator=random)
log_odds, scores = None, []
for _ in range(BLOCKS):
    blocks = tt.transmit(scenario, positions, messages, generator=random)
    alone = decoder(blocks.received, blocks.codebook)
    helped = decoder(blocks.received, blocks.codebook, log_odds)
    scores.append(torch.stack([tt.total_variation(blocks.type, e.type) for e in (alone, helped)]))

    # The decoder adds log_odds to its prior's, so give it only the change from the usual odds.
    active_next = STAY * (1 - helped.posterior[..., 0]) + (1 - STAY) * usual
    log_odds = active_next.logit() - torch.tensor(usual).logit()
    stays = torch.rand(RUNS, 10, generator=random) < STAY
    messages = messages.where(stays, torch.randint(64, (RUNS, 10), generator=random))

# The first block has no past. Blocks of a run depend on each other, so each run counts once.
without, with_past = torch.stack(scores[1:]).mean(0)
gain = without - with_past
print(f"TV {without.mean():.3f} alone, {with_past.mean():.3f} with the previous block")
print(f"paired gain {gain.mean():.3f} ± {gain.std() / RUNS**0.5:.3f} over {RUNS} runs")
