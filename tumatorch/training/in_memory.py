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
    if not has_classifier(decoder):
        raise ConfigError('learn_likelihood needs a build_decoder(scenario, "neural").')
    return _learned(decoder, received, codebook, multiplicities, rounds, progress, in_rounds=True)


def learn_prior(
    decoder: Decoder,
    received: Tensor,
    codebook: Tensor | Codebook,
    multiplicities: Tensor | None = None,
    *,
    epochs: int = 5,
    progress: bool = True,
) -> list[dict[str, float]]:
    """Train a ``recurrent`` decoder, or another's trainable parts, in place, as ``train`` does.

    The arguments and the result are those of :func:`learn_likelihood`. For a recurrent decoder, the
    blocks must be consecutive. It ends as it was after its best epoch.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, stay=0.9)
        >>> decoder, field = tt.build_decoder(scenario, "recurrent"), tt.simulate(scenario, 8)
        >>> rows = tt.learn_prior(decoder, field.received, field.codebook, epochs=1, progress=False)
        >>> [row["epoch"] for row in rows]
        [0.0, 1.0]
    """
    return _learned(decoder, received, codebook, multiplicities, epochs, progress, in_rounds=False)


def _learned(
    decoder: Any,
    received: Any,
    codebook: Any,
    multiplicities: Any,
    epochs: int,
    progress: bool,
    *,
    in_rounds: bool,
) -> list[dict[str, float]]:
    # Lightning takes seconds to load, which `import tumatorch` should not pay.
    from lightning.pytorch.callbacks import LambdaCallback

    from tumatorch.training import fit, loop
    from tumatorch.training.neural.rounds import Rounds

    if not isinstance(decoder, Decoder):
        raise ConfigError(f"decoder is a {type(decoder).__name__}. Give one from build_decoder.")
    given = inputs.measurement(received, codebook, decoder.scenario, "fading", decoder.anchor)
    trials = len(given.received)
    truth = None if multiplicities is None else _checked(multiplicities, decoder, trials)
    settings = TrainerConfig(max_epochs=epochs, max_minutes=MOST_MINUTES)
    blocks = Blocks(given.received, given.codebook, truth)  # type: ignore[arg-type]
    best: dict[str, Any] = {}

    def keep_if_best(_: Any, training: loop.Training) -> None:
        if training.best_epoch() == len(training.history) - 1:
            best.update(copy.deepcopy(decoder.state_dict()))

    with torch.inference_mode(False), torch.enable_grad():
        if in_rounds and has_classifier(decoder):
            source = BlockSource(blocks, settings, truth is not None)
            training: loop.Training = Rounds(decoder, source, math.inf, progress=progress)
        else:
            training = fit.planned(decoder, blocks, settings, progress=progress)
        try:
            keeper = LambdaCallback(on_validation_end=keep_if_best)
            loop.run(training, keeper, logger=False, enable_checkpointing=False)
        finally:
            if best:
                decoder.load_state_dict(best)
    if isinstance(training, Rounds):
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
