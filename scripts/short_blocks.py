"""How accurate, and how honest, the decoders are on short blocks.

python scripts/short_blocks.py TRIALS
"""

import sys
import warnings

import torch
from torch import Tensor

import tumatorch as tt

# Messages, blocklength and SNR in dB.
ROWS = [(128, 50, -10), (128, 50, 10), (128, 32, 10), (128, 20, 10), (256, 64, 10)]
SEED = 1


def published(messages: int, blocklength: int, snr_db: float) -> tt.Scenario:
    return tt.Scenario.named("published", messages=messages, blocklength=blocklength, snr_db=snr_db)


def mean(values: Tensor) -> str:
    if len(values) < 2:
        return f"{values.tolist()}"
    values = values.double()
    return f"{values.mean():.5f} ± {values.std() / len(values) ** 0.5:.5f}"


def flagged(estimate: tt.Estimate) -> Tensor:
    return estimate.diverged | estimate.contradicted | estimate.mismatched


def score(scenario: tt.Scenario, name: str, trials: int) -> dict[str, Tensor]:
    """Prints one decoder's measures, and returns them for each block."""
    blocks = tt.simulate(scenario, trials, seed=SEED)
    estimate = tt.build_decoder(scenario, name)(blocks.received, blocks.codebook)
    low, high = estimate.credible_interval(0.9)
    sent = blocks.type > 0
    covered = (low <= blocks.type) & (blocks.type <= high) & sent
    scores = {
        "tv": tt.total_variation(blocks.type, estimate.type),
        "expected_tv": estimate.expected_tv(),
        "covered": covered.sum(-1) / sent.sum(-1),
        "diverged": estimate.diverged,
        "contradicted": estimate.contradicted,
        "mismatched": estimate.mismatched,
        "flagged": flagged(estimate),
    }
    print(f"  {name}:", ", ".join(f"{key} {mean(value)}" for key, value in scores.items()))
    return scores


def table(trials: int) -> None:
    """EP against `joint`, on the same blocks."""
    for row in ROWS:
        print("M, N, dB:", row)
        joint, ep = (score(published(*row), name, trials) for name in ("joint", "ep"))
        ratio = ep["expected_tv"].mean() / ep["tv"].mean()
        error = (ep["expected_tv"] - ratio * ep["tv"]).std() / ep["tv"].mean() / trials**0.5
        print(f"  ep less joint {mean(ep['tv'] - joint['tv'])}")
        print(f"  ep's expected TV over its TV {ratio:.3f} ± {error:.3f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")  # The flags are counted instead.
    with torch.no_grad():
        table(int(sys.argv[1]))
