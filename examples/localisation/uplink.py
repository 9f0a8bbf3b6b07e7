"""From scenes on the ground to the types that a receiver estimates: all that uses tumatorch."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import tumatorch as tt

from .traffic import Scene, draw_scene, traffic

BLOCK = 2000  # Symbols, shared between sensing and sending.


@dataclass(frozen=True)
class Point:
    """One setting: the bits of a report, and how many of the block's symbols go to sensing."""

    bits: int
    sensing: int
    snr_db: float = 10.0
    seed: int = 0

    def scenario(self) -> tt.Scenario:
        """The paper's network. From ``traffic``, decoders learn what load to expect."""
        return tt.Scenario.named(
            "as_written",
            messages=2**self.bits,
            blocklength=BLOCK - self.sensing,
            snr_db=self.snr_db,
            traffic=functools.partial(traffic, bits=self.bits, sensing=self.sensing),
        )

    def scene(self, trial: int) -> tuple[Scene, torch.Generator]:
        """A trial's scene, on the same ground at every point, and the stream for its uplink."""
        seed = np.random.SeedSequence([self.seed, trial]).generate_state(1)
        generator = torch.Generator().manual_seed(int(seed[0]))
        return draw_scene(generator, sensing=self.sensing), generator


@torch.no_grad()
def decode(point: Point, name: str, trials: range, fit_steps: int) -> Iterator[Tensor]:
    """The type ``(2**bits,)`` that a decoder finds in each trial. All meet the same blocks."""
    scenario = point.scenario()
    decoder = tt.build_decoder(scenario, name, tolerance=0.01, fit_steps=fit_steps)
    for trial in trials:
        scene, generator = point.scene(trial)
        messages = scene.messages(point.bits)
        blocks = tt.transmit(scenario, scene.sensors, messages, generator=generator)
        estimate = decoder(blocks.received, blocks.codebook)
        yield estimate.type[0].masked_fill(estimate.diverged[0], 0)  # The receiver drops those.
