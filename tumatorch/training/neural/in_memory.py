"""Learning from arrays, for Python."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from tumatorch._precision import widest
from tumatorch._tensors import as_tensor
from tumatorch.decoders import inputs
from tumatorch.decoders.base import Decoder
from tumatorch.errors import ConfigError, DataError
from tumatorch.system.blocks import Blocks
from tumatorch.system.codebooks import Codebook
from tumatorch.training.blocks import BlockSource
from tumatorch.training.config import MOST_MINUTES, TrainerConfig
from tumatorch.training.neural.classifier import has_classifier


def learn_likelihood(
    decoder: Decoder,
    received: Tensor,
    codebook: Tensor | Codebook,
    multiplicities: Tensor | None = None,
    *,
    rounds: int = 5,
    progress: bool = True,
) -> list[dict[str, float]]:
    """Teach a ``neural`` decoder the channel of these blocks, in place, as ``train`` does.

    The last eighth of the blocks is held out. The decoder ends as it was after the last round
    that scored no worse on them than the start.

    Args:
        decoder: From ``build_decoder(scenario, "neural")`` or ``load_decoder``.
        received: ``(trials, N, F)``, complex.
        codebook: ``(N, U * M)`` or ``(trials, N, U * M)``.
        multiplicities: ``(trials, U, M)``, if the truth is known.
        rounds: At most so many. Each takes in 96 more blocks.
        progress: Show bars.

    Returns:
        The rows of ``metrics.csv``: one for the start, then one for each round.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario, "neural", fit_steps=8)  # Far too few for use.
        >>> field = tt.simulate(scenario, trials=16)
        >>> labelled = field.received, field.codebook, field.multiplicities
        >>> rows = tt.learn_likelihood(decoder, *labelled, rounds=1)
        >>> [row["epoch"] for row in rows]
        [0.0, 1.0]
    """
    # Lightning takes seconds to load, which `import tumatorch` should not pay.
    from lightning.pytorch.callbacks import LambdaCallback

    from tumatorch.training import loop
    from tumatorch.training.neural.rounds import Rounds

    if not has_classifier(decoder):
        raise ConfigError('learn_likelihood needs a build_decoder(scenario, "neural").')
    scenario, anchor = decoder.scenario, decoder.anchor
    given = inputs.measurement(received, codebook, scenario, "fading", anchor)
    truth = (
        None if multiplicities is None else _checked(multiplicities, decoder, len(given.received))
    )
    settings = TrainerConfig(max_epochs=rounds, max_minutes=MOST_MINUTES)
    blocks = Blocks(given.received, given.codebook, truth)  # type: ignore[arg-type]
    source = BlockSource(blocks, settings, truth is not None)
    best: dict[str, Any] = {}

    def keep_if_best(_: Any, training: Rounds) -> None:
        if training.history[-1]["kept"]:
            best.update(copy.deepcopy(decoder.state_dict()))

    with torch.inference_mode(False):
        training = Rounds(decoder, source, math.inf, progress=progress)
        try:
            keeper = LambdaCallback(on_validation_end=keep_if_best)
            loop.run(training, keeper, logger=False, enable_checkpointing=False)
        finally:
            if best:
                decoder.load_state_dict(best)
    training.warn_if_nothing_was_gained()
    return training.metrics()


def _checked(multiplicities: Any, decoder: Decoder, trials: int) -> Tensor:
    device = decoder.anchor.device
    truth = as_tensor("multiplicities", multiplicities, device, widest(device))
    expected = (trials, decoder.scenario.zone_count, decoder.scenario.messages)
    is_whole = not truth.is_complex() and ((truth >= 0) & (truth == truth.long())).all()
    if truth.shape != expected or not is_whole:
        raise DataError(
            f"multiplicities has shape {tuple(truth.shape)}. It must hold whole numbers of users, "
            f"of shape (trials, U, M) = {expected}."
        )
    return truth.to(device, torch.long)
