"""Learning from arrays, for Python."""

import copy
from typing import Any

import torch
from torch import Tensor

from tumatorch._precision import widest
from tumatorch._tensors import as_tensor
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.inputs import checked_signals
from tumatorch.decoders.neural.decoder import NeuralDecoder
from tumatorch.errors import ConfigError, DataError
from tumatorch.system.codebooks import Codebook
from tumatorch.training.config import TrainerConfig
from tumatorch.training.neural.rounds import Rounds, Supply, metrics, warn_if_nothing_was_gained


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
    """
    if not isinstance(decoder, NeuralDecoder):
        raise ConfigError('learn_likelihood needs a build_decoder(scenario, "neural").')
    signal, operator = checked_signals(
        received, codebook, decoder.scenario, "fading", decoder.anchor
    )
    truth = None if multiplicities is None else _checked(multiplicities, decoder, len(signal))

    def read(trial: int) -> tuple[Tensor, Codebook, Tensor | None]:
        one = slice(trial, trial + 1)
        return signal[one], operator.select(one), None if truth is None else truth[one]

    settings = TrainerConfig(max_epochs=rounds)
    supply = Supply.recorded(read, len(signal), settings)
    with torch.inference_mode(False):
        learner = Rounds(decoder, supply, settings, supervised=truth is not None, progress=progress)
        history = [learner.start()]
        best = copy.deepcopy(decoder.state_dict())
        try:
            while not learner.are_done(history):
                history.append(learner.next(history))
                best = copy.deepcopy(decoder.state_dict()) if history[-1]["kept"] else best
        finally:
            decoder.load_state_dict(best)
    warn_if_nothing_was_gained(history)
    return metrics(history)


def _checked(multiplicities: Any, decoder: Decoder, trials: int) -> Tensor:
    device = decoder.anchor.device
    truth = as_tensor("multiplicities", multiplicities, device, widest(device))
    expected = (trials, decoder.scenario.zone_count, decoder.scenario.messages)
    if (
        truth.shape != expected
        or truth.is_complex()
        or ((truth < 0) | (truth != truth.long())).any()
    ):
        raise DataError(
            f"multiplicities has shape {tuple(truth.shape)}. It must hold whole numbers of users, "
            f"of shape (trials, U, M) = {expected}."
        )
    return truth.long()
