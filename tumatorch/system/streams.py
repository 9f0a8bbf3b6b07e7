"""Random streams. Each is derived from a seed, a purpose and an index, so none is shared."""

import enum

import numpy as np
import torch

from tumatorch._checks import require_integer


class Stream(enum.IntEnum):
    """What a stream is for. The values enter every seed, so they never change."""

    EVALUATION = 0
    TRAINING = 1
    VALIDATION = 2
    DECODER = 3
    LAYOUT = 4
    PREDICTION = 5
    SHADOWING = 10
    CENSUS = 11
    MOVES = 12
    HARDWARE = 13
    PAYLOADS = 15
    FITTING = 20
    PILOTS = 21


def stream_seed(seed: int, stream: Stream, index: int = 0) -> int:
    require_integer("seed", seed, 0)
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), index))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


def make_generator(
    seed: int, stream: Stream, index: int = 0, device: torch.device | None = None
) -> torch.Generator:
    # The meta device has no generator of its own and accepts the CPU's.
    home = "cpu" if device is None or device.type == "meta" else device
    return torch.Generator(home).manual_seed(stream_seed(seed, stream, index))


def sobol_points(count: int, dimensions: int, seed: int) -> torch.Tensor:
    """``(count, dimensions)`` scrambled Sobol points, in float64 on the CPU."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=seed)
        points = engine.draw(count, dtype=torch.float64)
    points[0] = points[0].float()  # Torch makes this one in the default dtype.
    return points
