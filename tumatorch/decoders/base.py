"""What all decoders share: the input checks, a front end, and checks of the result."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Self

import torch
from torch import Tensor, nn

from tumatorch._precision import full_precision
from tumatorch.decoders import inputs, parts
from tumatorch.decoders.trained_codebook import TrainedCodebook
from tumatorch.errors import ConfigError, warn
from tumatorch.nn import Measurement, Prior, UnrolledAMP
from tumatorch.nn.base import Module, Stage, has_hooks, is_built_in
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.findings import warn_of
from tumatorch.nn.front_end import FrontEnd
from tumatorch.nn.measurement import Assumptions
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario

# True keeps the estimate after each layer, and a function gives what to keep of it.
Trace = bool | Callable[[Estimate], Estimate]
COUNT_KEYS = (
    "users",
    "active_messages",
    "max_multiplicity",
    "count_spread",
    "stay",
    "step",
    "tag_bits",
)
_PAYLOAD_KEYS = ("payload_bits", "pilot_symbols", "code_length")
_OPERATING_KEYS = ("snr_db", "blocklength", "codeword_energy", "adc_bits", *COUNT_KEYS)
_stand_ins: ContextVar[dict[nn.Module, "Decoder"] | None] = ContextVar("stand_ins", default=None)


def retargetable(forward: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """Lets :func:`retargeted` reach a decoder that a user's code calls by a closure."""

    @functools.wraps(forward)
    def call(self: "Decoder", *arguments: Any, **options: Any) -> Estimate:
        return forward((_stand_ins.get() or {}).get(self, self), *arguments, **options)

    return call


class Decoder(Module):
    """Estimates the type from a received signal and its codebook. See ``build_decoder``.

    Attributes:
        scenario: The scenario that this decoder was built for.
        front_end: An ``nn.Sequential`` from one :class:`nn.Measurement` to another.
        checks: An ``nn.ModuleList``. Each maps ``(measurement, estimate)`` to a :class:`Finding`.
        uplink: ``fading`` or ``inverted``, the kind of uplink that it decodes.
        origin: Its keys and first module tree, by which saving notices a later edit.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder, blocks = tt.build_decoder(scenario), tt.simulate(scenario, trials=2)
        >>> decoder(blocks.received, blocks.codebook).type.shape
        torch.Size([2, 32])
    """

    uplink = "fading"
    origin: tuple[dict[str, Any], Any] | None = None
    anchor: Tensor
    __call__: Callable[..., Estimate]
    # Only a MultisourceDecoder has these. They stand here for a type checker to find.
    prior: Prior
    network: UnrolledAMP
    fusion: nn.Module
    decision: nn.Module
    recurrent: nn.Module | None

    def __init__(
        self, scenario: Scenario, dtype: torch.dtype, front_end: Any = None, checks: Any = None
    ) -> None:
        super().__init__()
        self.scenario, self._trained_on, self.recurrent = scenario, TrainedCodebook(), None
        self.front_end: nn.Sequential = FrontEnd(*parts.stages("front_end", front_end, scenario))
        self.checks = nn.ModuleList(parts.stages("checks", checks, scenario))
        # Follows `.to()`, and so tells the device and precision of a decoder with no tensors.
        self.register_buffer("anchor", torch.zeros((), dtype=dtype), persistent=False)

    @retargetable
    def forward(
        self,
        received: Tensor,
        codebook: Tensor | Codebook,
        log_odds: Tensor | None = None,
        *,
        trace: Trace = False,
    ) -> Estimate:
        """Decode a batch of blocks. NumPy arrays may stand for the tensors.

        Args:
            received: ``(trials, N, F)`` or ``(N, F)``, complex. Column ``b * A + a``.
            codebook: ``(trials, N, U * M)``, or ``(N, U * M)`` for all trials. Column
                ``u * M + m``.
            log_odds: ``(trials, U, M)`` or ``(U, M)``: side information, added to each message's
                log-odds of being active.
            trace: Also return the estimate after each layer.
        """
        measurement, log_odds = self._admit(received, codebook, log_odds)
        with full_precision(self.anchor.device):
            measurement = self._prepare(measurement)
            estimate = self._decode(measurement, log_odds, trace)
            return self._review(measurement, estimate, trace)

    @property
    def depth(self) -> int:
        """The number of layers that this decoder runs."""
        return 1

    @property
    def estimates_counts(self) -> bool:
        """Whether this decoder estimates each block's numbers of users."""
        return False

    @property
    def codebook(self) -> Tensor | None:
        """The codebook ``(N, U * M)`` that this decoder was trained on, if its weights need it."""
        return self._trained_on.matrix

    @property
    def has_codebook_weights(self) -> bool:
        """Whether any of its modules sets ``needs_fixed_codebook``."""
        return any(getattr(module, "needs_fixed_codebook", False) for module in self.modules())

    def remember_codebook(self, codebook: Tensor | Codebook | None) -> None:
        """Record the codebook that the weights were trained on, or ``None`` if any will do."""
        matrix = codebook.matrix[0] if isinstance(codebook, Codebook) else codebook
        self._trained_on.matrix = None if matrix is None else torch.as_tensor(matrix).detach().cpu()

    def statistics(self) -> dict[str, float]:
        """The fronthaul load and the centre's work for one block, where they apply."""
        return {}

    def trial_bytes(self, device: torch.device) -> int:
        """An estimate of the bytes that decoding needs for each trial, without gradients."""
        scenario = self.scenario
        rows = scenario.zone_count * scenario.messages + scenario.blocklength
        return self.anchor.element_size() * 24 * rows * scenario.site_count * scenario.antennas

    def with_scenario(self, world: Scenario) -> Self:
        """A copy for the SNR, blocklength and counts of ``world``, with the same weights."""
        if world.traffic != self.scenario.traffic and not self.estimates_counts:
            warn("The decoder keeps its own counts under scenario.traffic. Build it for that.")
        if bool(world.payload_bits) != bool(self.scenario.payload_bits):
            raise ConfigError("scenario.payload_bits and decoder=payload go together. Use both.")
        told = {key: getattr(world, key) for key in (*_OPERATING_KEYS, *_PAYLOAD_KEYS)}
        changes = {key: new for key, new in told.items() if new != getattr(self.scenario, key)}
        # The noise is told as the world states it, since an SNR is relative to the gains.
        noise = "snr_db" if world.noise_power is None else "noise_power"
        changes.pop("snr_db", None)
        if getattr(world, noise) != getattr(self.scenario, noise) or (
            changes and self.scenario.noise_power
        ):
            changes[noise] = getattr(world, noise)
        if not changes:
            return self
        twin = self.told(self.scenario.replace(**changes))
        twin._follow(changes)
        for stage in (*self.front_end.modules(), *self.checks):
            if not is_built_in(stage) and "scenario" in inspect.signature(type(stage)).parameters:
                warn_of_old_scenario(stage, changes)
        return twin

    def told(self, scenario: Scenario) -> Self:
        """A copy whose built-in modules take their sizes and noise from ``scenario``."""
        before, after, known = (
            parts.facts(self.scenario),
            parts.facts(scenario),
            scenario.as_known(),
        )

        def follow(module: nn.Module) -> nn.Module:
            if isinstance(module, Decoder):
                return module.with_scenario(scenario)
            if not any(isinstance(part, Module) for part in module.modules()):
                return module
            twin: nn.Module = copied(module, follow)
            for name in ("noise_floor", "candidates"):
                if isinstance(value := vars(twin).get(name), int | float) and value == before[name]:
                    setattr(twin, name, after[name])
            if isinstance(twin, Stage):
                twin.scenario = known
            return twin

        decoder: Self = copied(self, follow)
        decoder.scenario = scenario
        return decoder

    def _follow(self, changes: dict[str, Any]) -> None:
        """Rebuild, in a fresh copy, the parts that follow from these keys of the scenario."""

    def _decode(self, measurement: Measurement, log_odds: Tensor | None, trace: Trace) -> Estimate:
        raise NotImplementedError(f"{type(self).__name__} must define forward.")

    def _assumptions(self) -> Assumptions:
        return Assumptions(conditioning=False)

    def _admit(
        self, received: Any, codebook: Any, log_odds: Any = None
    ) -> tuple[Measurement, Tensor | None]:
        """The input as the modules take it. Shapes, types and the parts' kinds are checked here."""
        parts.require_fitting_parts(self)
        given = inputs.measurement(received, codebook, self.scenario, self.uplink, self.anchor)
        assumed = dataclasses.replace(self._assumptions(), at_the_door=given, shared={})
        if log_odds is not None:
            trials = len(given.received)
            log_odds = inputs.checked_log_odds(log_odds, trials, self.scenario, self.anchor)
        return given.replace(assumed=assumed).with_findings(
            *self._trained_on.check(given)
        ), log_odds

    def _prepare(self, measurement: Measurement) -> Measurement:
        """Run the front end, which a user may have replaced by a plain module."""
        stages = self.front_end
        if not isinstance(stages, FrontEnd):
            is_plain_list = type(stages) is nn.Sequential and not has_hooks(stages)
            stages = FrontEnd(*stages) if is_plain_list else FrontEnd(stages)
        prepared: Measurement = stages(measurement)
        return prepared

    def _review(self, measurement: Measurement, estimate: Estimate, trace: Trace) -> Estimate:
        """Run the checks in turn, and warn of what they and the front end found."""

        def checked(estimate: Estimate) -> Estimate:
            estimate = estimate.with_findings(*measurement.findings.values())
            for check in self.checks:
                estimate = estimate.with_findings(check(measurement, estimate))
            return estimate

        if callable(trace):  # Whoever asks for only a part of each layer is decoding them again.
            return estimate
        estimate = checked(estimate).replace(layers=tuple(map(checked, estimate.layers)))
        warn_of(estimate.findings.values())
        if self.training and torch.is_grad_enabled() and self.has_codebook_weights:
            self._trained_on.follow(measurement.assumed.at_the_door, estimate.tensors())
        return estimate

    def _told_users(self) -> int | None:
        """The number of users in every block, if the decoder may rely on it."""
        varying = self.scenario.count_spread or self.scenario.traffic is not None
        return None if varying or self.estimates_counts else sum(self.scenario.users_by_zone)


def kept(estimate: Estimate, trace: Trace) -> Estimate:
    """The part of a layer's estimate that ``trace`` asks to keep."""
    return trace(estimate) if callable(trace) else estimate


def copied(module: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of a tree of modules, in which ``change`` has given each child's replacement."""
    twin = object.__new__(type(module))
    children = {
        name: child if child is None else change(child) for name, child in module._modules.items()
    }
    vars(twin).update(vars(module), _modules=children)
    return twin


def warn_of_old_scenario(module: nn.Module, changes: dict[str, Any]) -> None:
    warn(
        f"{type(module).__name__} was built for another scenario.{next(iter(changes))}. "
        "If it reads that, build it again for this scenario."
    )


@contextlib.contextmanager
def retargeted(module: nn.Module, world: Scenario) -> Iterator[nn.Module]:
    """Yield ``module``, or a copy whose decoders are set up for the scenario ``world``."""
    twins: dict[nn.Module, Decoder] = {}

    def follow(part: nn.Module) -> nn.Module:
        if isinstance(part, Decoder):
            return twins.setdefault(part, part.with_scenario(world))
        if all(one.scenario == world for one in part.modules() if isinstance(one, Decoder)):
            return part
        twin: nn.Module = copied(part, follow)
        return twin

    token = _stand_ins.set(twins)
    try:
        yield follow(module)
    finally:
        _stand_ins.reset(token)
