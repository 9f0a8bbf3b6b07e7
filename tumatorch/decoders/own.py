"""Lets a user's whole decoder stand wherever one of the library's does."""

from typing import Any

import torch
from torch import Tensor, nn

from tumatorch.decoders import flags
from tumatorch.decoders.base import Decoder, Trace
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.estimate import Estimate
from tumatorch.errors import ConfigError
from tumatorch.nn import Verdict
from tumatorch.nn.layer import residual_variance
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario


class OwnDecoder(Decoder):
    """Checks the input of ``module``, and completes its result to an ``Estimate``.

    What the module does not give is left empty: the channels have no columns, and τ is that of
    the received signal.
    """

    def __init__(
        self, scenario: Scenario, config: DecoderConfig, module: nn.Module, dtype: torch.dtype
    ) -> None:
        super().__init__(scenario, config, dtype)
        if not isinstance(module, nn.Module):
            raise ConfigError(f"Your decoder is a {type(module).__name__}. Subclass nn.Module.")
        self.module = module
        for tensor in (*module.parameters(), *module.buffers()):
            # Module.to would drop the imaginary parts.
            if tensor.is_complex() or tensor.is_floating_point():
                tensor.data = tensor.data.to(dtype.to_complex() if tensor.is_complex() else dtype)

    def _decode(
        self, received: Tensor, codebook: Codebook, log_odds: Tensor | None, trace: Trace
    ) -> Estimate:
        result = self.module(received, codebook, *(() if log_odds is None else (log_odds,)))
        verdict, scenario = as_verdict(result), self.scenario
        shape = (len(received), scenario.zone_count, scenario.messages)
        if verdict.log_posterior.shape[:-1] != shape or verdict.multiplicities.shape != shape:
            raise ConfigError(
                f"Your decoder returned log-posteriors {tuple(verdict.log_posterior.shape)} and "
                f"multiplicities {tuple(verdict.multiplicities.shape)}. They must be "
                f"(trials, U, M, K + 1) and (trials, U, M) = {shape}."
            )
        if not isinstance(result, Estimate):
            result = Estimate(
                multiplicities=verdict.multiplicities,
                log_posterior=verdict.log_posterior,
                channels=received.new_empty(*shape, 0),
                effective=received.new_empty(*shape, 0),
                noise=residual_variance(received, scenario.antennas)[:, None],
                diverged=verdict.log_posterior.isnan().flatten(1).any(1),
                contradicted=flags.is_contradicted(verdict),
            )
        estimate: Estimate = result.replace(layers=())
        return estimate.replace(layers=(trace(estimate),)) if trace else estimate


def as_verdict(result: Any) -> Verdict:
    """Of an ``Estimate``, a ``Verdict``, or log-posteriors known up to a constant."""
    if isinstance(result, Verdict):
        return result
    if isinstance(result, Estimate):
        return Verdict(result.multiplicities, result.log_posterior)
    if isinstance(result, Tensor) and result.is_floating_point() and result.ndim == 4:
        return Verdict(result.argmax(-1), result.log_softmax(-1))
    found = f"{result.dtype} {tuple(result.shape)}" if isinstance(result, Tensor) else type(result)
    raise ConfigError(
        f"Your decoder returned {found}. It must return an Estimate, a tt.nn.Verdict, or real "
        "log-posteriors (trials, U, M, K + 1)."
    )
