"""Wraps a user's whole decoder, so that it can be used like a built-in one."""

from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._tensors import IMPOSSIBLE
from tumatorch.decoders.base import Decoder, Trace, kept, warn_of_old_scenario
from tumatorch.decoders.payload import PayloadEstimate
from tumatorch.errors import ConfigError
from tumatorch.nn import Measurement, Verdict, fingerprint
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import left_to_the_run, warn_of
from tumatorch.nn.layer import residual_variance
from tumatorch.nn.multiplicity import most_users
from tumatorch.system.scenario import Scenario


class OwnDecoder(Decoder):
    """Checks the input of ``module``, and completes its result to an ``Estimate``.

    What the module does not give is left empty: the channels have no columns, and τ is that of
    the received signal.
    """

    def __init__(
        self, scenario: Scenario, module: nn.Module, dtype: torch.dtype, *stages: Any
    ) -> None:
        super().__init__(scenario, dtype, *stages)
        self.module = module
        fingerprint.add_fingerprint(self, **fingerprint.layout(scenario))
        self.to(dtype)

    def _follow(self, changes: dict[str, Any]) -> None:
        warn_of_old_scenario(self.module, changes)

    def _decode(self, measurement: Measurement, log_odds: Tensor | None, trace: Trace) -> Estimate:
        received, odds = measurement.received, () if log_odds is None else (log_odds,)
        estimate = decoded_by(self.module, self.scenario, received, measurement.codebook, *odds)
        # A decoder inside the module has been checked already, against its own measurement.
        estimate = estimate.replace(layers=(), residual=None, residual_powers=None, atoms=None)
        return estimate.replace(layers=(kept(estimate, trace),)) if trace else estimate


def decoded_by(
    module: nn.Module, scenario: Scenario, received: Tensor, *others: Any, **options: Any
) -> Estimate:
    """The result of any module that decodes. Its caller is to warn of the findings in that."""
    with left_to_the_run() as heard:
        estimate = _completed(module(received, *others, **options), received, scenario)
    if estimate.findings:
        return estimate
    # It has dropped those of any decoder inside it. They are its own if the trials are the same.
    warn_of([finding for finding in heard if len(finding.flagged) != len(received)])
    return estimate.with_findings(*(one for one in heard if len(one.flagged) == len(received)))


def _completed(result: Any, received: Tensor, scenario: Scenario) -> Estimate:
    """What a user's module made of ``received``, as an ``Estimate``."""
    if scenario.payload_bits:
        if not isinstance(result, PayloadEstimate):
            raise ConfigError("With scenario.payload_bits, return what decoder=payload returns.")
        return result
    shape = (len(received), scenario.zone_count, scenario.messages)
    if isinstance(result, Tensor) and result.shape == shape and not result.is_complex():
        result = _certain(result, most_users(scenario), received.dtype.to_real())
    verdict = as_verdict(result)
    if verdict.log_posterior.shape[:-1] != shape or verdict.multiplicities.shape != shape:
        raise ConfigError(
            f"Your decoder returned log-posteriors {tuple(verdict.log_posterior.shape)} and "
            f"multiplicities {tuple(verdict.multiplicities.shape)}. They must be "
            f"(trials, U, M, K + 1) and (trials, U, M) = {shape}."
        )
    if isinstance(result, Estimate):
        return result
    verdict = verdict.to(received.device)  # A module that works in NumPy answers on the host.
    return Estimate(
        multiplicities=verdict.multiplicities,
        log_posterior=verdict.log_posterior,
        channels=received.new_empty(*shape, 0),
        effective=received.new_empty(*shape, 0),
        noise=residual_variance(received, scenario.antennas)[:, None],
        diverged=verdict.log_posterior.isnan().flatten(1).any(1),
        log_evidence=verdict.log_evidence,
    )


def _certain(counts: Tensor, largest: int, dtype: torch.dtype) -> Verdict:
    """Hard counts, with a posterior that has no doubt of them."""
    if not counts.is_meta and ((counts < 0) | (counts != counts.long())).any():
        raise ConfigError(
            "Your decoder returned counts (trials, U, M) that are not whole numbers from 0 up. "
            "Round them."
        )
    chosen = nn.functional.one_hot(counts.long().clamp(max=largest), largest + 1)
    return Verdict(counts.long(), IMPOSSIBLE * (1 - chosen.to(dtype)))


def as_verdict(result: Any) -> Verdict:
    """Convert an ``Estimate``, or log-posteriors known up to a constant, to a ``Verdict``."""
    if isinstance(result, Verdict):
        return result
    if isinstance(result, Estimate):
        return Verdict(result.multiplicities, result.log_posterior)
    if isinstance(result, Tensor) and result.is_floating_point() and result.ndim == 4:
        return Verdict(result.argmax(-1), result.log_softmax(-1))
    found = f"{result.dtype} {tuple(result.shape)}" if isinstance(result, Tensor) else type(result)
    raise ConfigError(
        f"Your decoder returned {found}. It must return an Estimate, a tt.nn.Verdict, or real "
        "log-posteriors (trials, U, M, K + 1); or, unless it is trained, counts (trials, U, M)."
    )
