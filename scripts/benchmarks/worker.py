"""Times tasks in whichever tumatorch is on the path, by the public API of every release.

It reads a task from each line of its input, and answers with the seconds that one turn took.
"""

import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch

import tumatorch as tt

Turn = Callable[[int], object]


def trials(device: str, name: str, snr_db: float, settings: dict[str, Any]) -> Turn:
    """Full-size trials, simulated, decoded and scored: one on a CPU, and otherwise 16."""
    scenario, count = tt.Scenario(snr_db=snr_db), 1 if device == "cpu" else 16
    quiet: dict[str, Any] = {"progress": False} if name == "neural" else {}
    decoder = tt.build_decoder(scenario, name, **settings | quiet).to(device)

    @torch.no_grad()
    def turn(seed: int) -> object:
        blocks = tt.simulate(scenario, count, seed=seed, device=device)
        return tt.total_variation(blocks.type, decoder(blocks.received, blocks.codebook).type)

    return turn


def training_step(device: str, layers: int) -> Turn:
    """One full-size block, with the cross-entropy's gradient taken through the layers."""
    scenario = tt.Scenario()
    decoder = tt.build_decoder(scenario, "learned", iterations=layers).to(device)
    optimiser = torch.optim.Adam(decoder.parameters(), lr=1e-3)

    def turn(seed: int) -> None:
        blocks = tt.simulate(scenario, seed=seed, device=device)
        log_posterior = decoder(blocks.received, blocks.codebook).log_posterior
        optimiser.zero_grad()
        (-log_posterior.gather(-1, blocks.multiplicities[..., None].long()).sum()).backward()
        optimiser.step()

    return turn


def small_blocks(device: str, count: int) -> Turn:
    """Blocks that share a codebook, as in a round of federated learning."""
    scenario = tt.Scenario.named(
        "as_written", blocklength=50, messages=128, users=11, active_messages=9, snr_db=10
    )
    decoder = tt.build_decoder(scenario).to(device)
    codebook = tt.simulate(scenario, device=device).codebook.matrix[0]

    @torch.no_grad()
    def turn(seed: int) -> object:
        blocks = tt.simulate(scenario, count, seed=seed, codebook=codebook, device=device)
        return decoder(blocks.received, codebook).type

    return turn


def learning(device: str, count: int) -> Turn:
    """The first fit of ``neural``, and its rounds on unlabelled blocks with one codebook."""
    scenario = tt.Scenario.named("shadowed", snr_db=-10)
    codebook = tt.simulate(scenario, device=device).codebook.matrix[0]
    received = tt.simulate(scenario, count, codebook=codebook, device=device).received

    def turn(seed: int) -> None:
        decoder = tt.build_decoder(scenario, "neural", device=device, progress=False)
        tt.learn_likelihood(decoder, received, codebook, progress=False)

    return turn


def short_blocks(device: str, count: int, name: str, blocklength: int) -> Turn:
    """Blocks of 128 messages, one at a time."""
    scenario = tt.Scenario(blocklength=blocklength, messages=128, snr_db=10)
    decoder = tt.build_decoder(scenario, name).to(device)

    @torch.no_grad()
    def turn(seed: int) -> None:
        for trial in range(count):
            blocks = tt.simulate(scenario, [trial], seed=seed, device=device)
            decoder(blocks.received, blocks.codebook)

    return turn


@functools.lru_cache(maxsize=1)
def prepared(task: str) -> Turn:
    name, *arguments = json.loads(task)
    tasks: dict[str, Callable[..., Turn]] = {
        one.__name__: one for one in (trials, training_step, small_blocks, short_blocks, learning)
    }
    return tasks[name](*arguments)


def main() -> None:
    warnings.simplefilter("ignore", tt.TumaWarning)
    for line in sys.stdin:
        seed, task = line.split(maxsplit=1)
        try:
            turn = prepared(task)
        except tt.ConfigError:  # This revision has no such decoder.
            print("nan", flush=True)
            continue
        started = time.perf_counter()
        turn(int(seed))
        if (device := json.loads(task)[1]).startswith("cuda"):
            torch.cuda.synchronize(device)
        print(time.perf_counter() - started, flush=True)


if __name__ == "__main__":
    main()
