"""What each ingredient of the joint decoders adds.

python scripts/ablation.py SNR_DB TRIALS [SCENARIO]

Each family's layers run once a block, and every variant decides from that same observation.
"""

import sys
from collections import defaultdict
from typing import Any

import torch
from tqdm import trange

from tumatorch import Scenario, build_decoder, simulate
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.evaluation.intervals import Mean
from tumatorch.system.metrics import tv_of

_FINE = {"use_margin": True, "fronthaul": "energies", "fine_samples": 8000}
FAMILIES: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "joint": {
        "the paper's decision": ("centralized", {}),
        "+ the margin": ("centralized", {"use_margin": True}),
        "+ 8000 samples": ("centralized", _FINE),
        "+ least expected TV": ("joint", {}),
    },
    "distributed_joint": {
        "the paper's fusion": ("distributed", {}),
        "+ energies in place of likelihoods": ("distributed", {"fronthaul": "energies"}),
        "+ the joint decision": ("distributed_joint", {"bits": None}),
        "+ 8 bits": ("distributed_joint", {}),
        "with 4 bits": ("distributed_joint", {"bits": 4}),
    },
}


def decoder_for(scenario: Scenario, name: str, settings: dict[str, Any]) -> MultisourceDecoder:
    decoder = build_decoder(scenario, name, **settings)
    assert isinstance(decoder, MultisourceDecoder)
    return decoder


@torch.no_grad()
def main(snr_db: float, trials: int, name: str) -> None:
    scenario = Scenario.named(name, snr_db=snr_db)
    layers = {family: decoder_for(scenario, family, {}) for family in FAMILIES}
    variants = {
        (f, label): decoder_for(scenario, *spec)
        for f in FAMILIES
        for label, spec in FAMILIES[f].items()
    }
    tv: dict[tuple[str, str], list[float]] = defaultdict(list)
    for trial in trange(trials, leave=False):
        blocks = simulate(scenario, [trial])
        seen = {
            f: decoder.observe(blocks.received, blocks.codebook) for f, decoder in layers.items()
        }
        for (family, label), decoder in variants.items():
            verdict = decoder.conclude(seen[family])
            if verdict.log_evidence is not None and decoder.network.group_size is None:
                marginal_mode = verdict.log_posterior.argmax(-1)
                tv[family, "+ the counts"].append(
                    tv_of(blocks.multiplicities, marginal_mode).item()
                )
            tv[family, label].append(tv_of(blocks.multiplicities, verdict.multiplicities).item())

    print(f"{name}, {snr_db:g} dB, {trials} trials: TV, and its paired change from the row above")
    above: dict[str, list[float]] = {}
    for (family, label), values in tv.items():
        change = Mean.of(
            [now - before for now, before in zip(values, above.get(family, values), strict=True)],
            least=-1,
        )
        print(f"| {family} | {label} | {show(Mean.of(values))} | {show(change)} |")
        above[family] = values


def show(mean: Mean) -> str:
    return f"{mean.value:.4f} ± {mean.stderr or 0:.4f}"


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(float(sys.argv[1]), int(sys.argv[2]), sys.argv[3] if len(sys.argv) > 3 else "published")
