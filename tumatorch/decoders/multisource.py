"""The decoder that every multisource variant is a configuration of."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from tumatorch._checks import require_choice
from tumatorch._records import Record, joined
from tumatorch.compat import weights as old_weights
from tumatorch.decoders import flags, fronthaul, memory, parts, transfer
from tumatorch.decoders.base import COUNT_KEYS, Decoder, Trace
from tumatorch.decoders.config import CONDITIONING, KERNELS
from tumatorch.decoders.estimate import Estimate, concatenate
from tumatorch.decoders.mismatch import ModelCheck
from tumatorch.decoders.pieces import Piece, pieces
from tumatorch.errors import ConfigError, warn
from tumatorch.kernels import accelerated, plainly
from tumatorch.nn import AMPState, Atoms, Observation, Prior, UnrolledAMP, Verdict, fingerprint
from tumatorch.nn.base import is_known
from tumatorch.nn.decisions import JointDecision
from tumatorch.nn.fusions import EnergyFusion
from tumatorch.nn.multiplicity import tilted
from tumatorch.nn.neural import NeuralLikelihood
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario
from tumatorch.system.tiles import Tiling

Result = TypeVar("Result", bound=Record)
PART_KINDS = {"prior": Prior, "network": UnrolledAMP, "fusion": nn.Module, "decision": nn.Module}


class MultisourceDecoder(Decoder):
    """``prior`` → ``network`` → ``fusion`` → ``decision``, with checks, flags, speed and saving.

    The modules that it holds are the decoder. Replace any of them, and all the rest follows.

    Args:
        scenario: The system whose blocks it takes.
        prior: A :class:`nn.Prior`. Its precision and device become the decoder's.
        network: A :class:`nn.UnrolledAMP`.
        fusion: Maps ``(observation, atoms)`` to log-likelihoods ``(trials, U, M, K + 1)``.
        decision: Maps ``(log_likelihood, log_prior)`` to a :class:`nn.Verdict`.
        kernels: As the key ``decoder.kernels``.
        conditioning: As the key ``decoder.conditioning``.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> network = tt.nn.UnrolledAMP(tt.nn.AMPLayer(tt.PosteriorMeanDenoiser(), antennas=4), 5)
        >>> fusion = tt.nn.ProductFusion(tt.nn.AtomLikelihood(antennas=4))
        >>> parts = tt.nn.Prior(scenario), network, fusion, tt.nn.MAPDecision()
        >>> tt.evaluate(tt.MultisourceDecoder(scenario, *parts), trials=2).tv_mean < 0.25
        True
    """

    _compiled: Any = None

    def __init__(
        self,
        scenario: Scenario,
        prior: Prior,
        network: UnrolledAMP,
        fusion: nn.Module,
        decision: nn.Module,
        *,
        kernels: str = "fast",
        conditioning: str = "auto",
    ) -> None:
        require_choice("decoder.kernels", kernels, KERNELS)
        require_choice("decoder.conditioning", conditioning, CONDITIONING)
        _check_parts(scenario, prior, network, fusion, decision)
        super().__init__(scenario, prior.users.dtype)
        self.prior, self.network, self.fusion, self.decision = prior, network, fusion, decision
        self.kernels, self.conditioning = kernels, conditioning
        rows = min(max(1, *scenario.active_by_zone), scenario.messages)
        self.check = ModelCheck(rows, scenario.site_count, scenario.antennas, self.anchor.dtype)
        if self.classifier is not None:
            self.check.expect_fading(prior)
        self.to(prior.users)._tell_layers(scenario.noise_variance / scenario.codeword_energy)
        self.register_load_state_dict_pre_hook(old_weights.upgrade_state_dict)
        self.register_load_state_dict_post_hook(MultisourceDecoder.renew_atoms)

    @property
    def likelihood(self) -> nn.Module:
        """The one inside the fusion."""
        return self.fusion.get_submodule("likelihood")

    @property
    def classifier(self) -> NeuralLikelihood | None:
        """The likelihood, if it is a neural one."""
        return next((m for m in self.fusion.modules() if isinstance(m, NeuralLikelihood)), None)

    @property
    def depth(self) -> int:
        return self.network.iterations

    @property
    def estimates_counts(self) -> bool:
        return self.prior.estimate_counts

    def compile(self, **options: Any) -> None:
        """Take the static route, and compile its layers for calls without gradients.

        The options are those of ``torch.compile``. Compiling happens in the first call.
        """
        from tumatorch.kernels.compiled import CompiledLayers, can_compile

        self._compiled = CompiledLayers(**options)
        self.kernels = "static" if self.kernels == "fast" else self.kernels
        if not can_compile(self, self.prior()):
            warn(
                "compile has no effect, since it is for the paper's layers on the static route. "
                "That rules out float64, decoder.kernels=plain, decoder.onsager=none, quantised "
                "groups, tiles, and any other layer or denoiser."
            )

    def renew_atoms(self, *_: object) -> None:
        """Follow the prior's table of users, which a fit or a load has changed."""
        self.prior.renew_atoms()
        fusion, has_table = self.fusion, self.prior.user_gains is not None
        if has_table and isinstance(fusion, EnergyFusion) and fusion.quantiser:
            strongest = self.prior.samples.strongest
            fusion.quantiser = dataclasses.replace(fusion.quantiser, strongest=strongest)

    def _decode(
        self, received: Tensor, codebook: Codebook, log_odds: Tensor | None, trace: Trace
    ) -> Estimate:
        run = functools.partial(self._decode_piece, trace=trace)
        return self._on_pieces(run, concatenate, (received, codebook), log_odds)

    def _decode_piece(
        self, piece: Piece, codebook: Codebook, atoms: Atoms, trace: Trace
    ) -> Estimate:
        course, layers = flags.Course(), []

        def watch(state: AMPState) -> None:
            course.add(state)
            if trace:
                layers.append(trace(self._estimate(piece, state, course, atoms)))

        compiled = None
        if self._compiled and not trace:
            compiled = self._compiled.serving(self, atoms, piece.received, codebook) or None
        state = self._run_layers(piece, codebook, atoms, watch=watch, call=compiled)
        return self._estimate(piece, state, course, atoms).replace(layers=tuple(layers))

    def _run_layers(self, piece: Piece, codebook: Codebook, atoms: Atoms, **hooks: Any) -> AMPState:
        log_odds = None if piece.log_odds is None else piece.log_odds[:, None]

        def refit(posterior: Tensor) -> Tensor:
            return tilted(self.prior.refitted(posterior), log_odds)

        self._tell_layers(piece.noise_variance)
        hooks["refit"] = refit if self.estimates_counts else None
        return self.network(piece.received, codebook, atoms, **hooks)

    def _tell_layers(self, noise_variance: float) -> None:
        for layer in self.network.layers:
            layer._told_variance = noise_variance

    def _estimate(
        self, piece: Piece, state: AMPState, course: flags.Course, atoms: Atoms
    ) -> Estimate:
        observation = piece.observation(state)
        verdict = self._decide(self.fusion(observation, atoms), atoms, piece.log_odds)
        noise = piece.original_noise(torch.stack(course.noises, 1))
        diverged = course.has_failed(self.network)
        mismatched = self.check(observation, verdict, atoms) & ~diverged
        if observation.is_by_row:  # Such a τ is true only once layers with a prior have settled.
            mismatched &= ~flags.is_moving(noise[:, -2:]) & (state.posterior is not None)
        varying = flags.is_varying(state, observation, piece.codebook, atoms.tiling)
        mismatched |= varying
        return Estimate(
            multiplicities=verdict.multiplicities,
            log_posterior=verdict.log_posterior,
            channels=piece.original_rows(state.channels),
            effective=piece.original_rows(state.effective),
            noise=noise,
            diverged=diverged,
            contradicted=flags.is_contradicted(verdict) & ~mismatched & ~diverged,
            mismatched=mismatched,
            observation=observation,
            told_users=self._told_users(),
            varying=varying,
        )

    def _decide(self, log_likelihood: Tensor, atoms: Atoms, log_odds: Tensor | None) -> Verdict:
        log_prior, found = atoms.log_prior, tuple(getattr(log_likelihood, "shape", ()))
        if found[1:] != (self.scenario.zone_count, self.scenario.messages, log_prior.shape[-1]):
            raise ConfigError(
                f"decoder.fusion returned {found or type(log_likelihood)}. "
                f"It must return (trials, U, M, K + 1), with K = {log_prior.shape[-1] - 1}."
            )
        if self.estimates_counts:
            log_prior = self.prior.fitted(log_likelihood, log_odds)
        verdict = self.decision(log_likelihood, log_prior)
        if not isinstance(verdict, Verdict):
            raise ConfigError(f"decoder.decision returned {type(verdict)}. Return a tt.nn.Verdict.")
        return verdict

    def observe(self, received: Tensor, codebook: Tensor | Codebook) -> Observation:
        """Run the layers alone, and return what they leave for :meth:`conclude`."""

        def run(piece: Piece, codebook: Codebook, atoms: Atoms) -> Observation:
            return piece.observation(self._run_layers(piece, codebook, atoms))

        return self._on_pieces(run, joined, self._checked(received, codebook), None)

    def log_likelihood(self, observation: Observation, atoms: Atoms) -> Tensor:
        """What the centre makes of an observation, ``(trials, U, M, K + 1)``."""

        def fuse(_: None, atoms: Atoms) -> Tensor:
            return self.fusion(observation, atoms)

        return accelerated(fuse, None, atoms, parts=self, signal=observation.energies)

    def conclude(self, observation: Observation) -> Verdict:
        """Decide from an observation."""
        atoms = self.prior()
        return self._decide(self.log_likelihood(observation, atoms), atoms, None)

    def statistics(self) -> dict[str, float]:
        return fronthaul.load(self)

    def trial_bytes(self, device: torch.device) -> int:
        return memory.trial_bytes(self, device, self.kernels)

    def _on_pieces(
        self,
        run: Callable[[Piece, Codebook, Atoms], Result],
        join: Callable[[list[Result]], Result],
        signals: tuple[Tensor, Codebook],
        log_odds: Tensor | None,
    ) -> Result:
        # A user's module sees the whole batch, on any device and route.
        known, atoms = is_known(self.network, self.fusion, self.decision), self.prior()

        def task(piece: Piece) -> tuple[Callable[[Codebook, Atoms], Result], Codebook, Atoms]:
            return functools.partial(run, piece), piece.codebook, atoms.tilted(piece.log_odds)

        def mended(piece: Piece, result: Result, trials: list[int]) -> Result:
            order = torch.arange(size := len(piece.received))
            order[trials] = size + torch.arange(len(trials))
            both = join([result, plainly(*task(piece.select(trials)))])
            return both.map(lambda values: values[order])

        def decoded(piece: Piece) -> Result:
            mend = functools.partial(mended, piece) if known else None
            return accelerated(*task(piece), parts=self, signal=piece.received, mend=mend)

        cut, examine = known and self.kernels != "static", self.conditioning == "auto"
        return join([*map(decoded, pieces(self, signals, log_odds, examine=examine, cut=cut))])

    def _warn(self, estimate: Estimate) -> None:
        if (classifier := self.classifier) is not None:
            flags.warn_if_unfit(classifier, estimate)
        neural, is_amp = classifier is not None, not self.network.layers[0].uses_covariance
        flags.warn_of_flags(estimate, self.scenario, neural=neural, is_amp=is_amp)

    def _retold(self, changes: dict[str, Any]) -> Iterator[tuple[object, str, Any]]:
        scenario, prior, decision = self.scenario.replace(**changes), self.prior, self.decision
        old, new = parts.facts(self.scenario), parts.facts(scenario)
        yield self, "scenario", scenario
        for module in self.modules():
            for name in ("noise_floor", "candidates"):
                if isinstance(value := vars(module).get(name), int | float) and value == old[name]:
                    yield module, name, new[name]
        tile = prior.tiling.tile if prior.tiling else "none"
        yield prior, "tiling", Tiling.of(scenario, tile)
        if changes.keys().isdisjoint(COUNT_KEYS):
            return
        if type(prior) is not Prior or not is_known(decision):
            warn("Your prior or decision keeps the counts that it was built for. Build it again.")
        dtype, device = self.anchor.dtype, self.anchor.device
        if type(prior) is Prior:
            told: dict[str, Any] = {"scenario": prior.scenario.replace(**changes), "tile": tile}
            prior = Prior(**prior._arguments() | told, dtype=dtype).to(device)
            prior.load_state_dict(self.prior.state_dict())
            yield self, "prior", prior
        if type(decision) is JointDecision:
            decision = JointDecision(new["users"], new["active_messages"]).to(device)
            yield self, "decision", decision
        if self.classifier is not None:
            transfer.warn_of_load("decoder=neural", prior)
        _check_parts(scenario, prior, self.network, self.fusion, decision)


def _check_parts(scenario: Scenario, *given: Any) -> None:
    for (name, kind), part in zip(PART_KINDS.items(), given, strict=True):
        if not isinstance(part, kind):
            raise ConfigError(f"{name} is a {type(part).__name__}. Give a {kind.__name__}.")
    prior, network, fusion, decision = given
    ours, theirs = fingerprint.layout(scenario), fingerprint.layout(prior.scenario)
    sized = (*network.layers, *fusion.modules())
    if any(getattr(part, "antennas", scenario.antennas) != scenario.antennas for part in sized):
        theirs["antennas"] = None
    if differing := [key for key in ours if ours[key] != theirs[key]]:
        raise ConfigError(
            f"The parts were built for other {' and '.join(differing)} than the scenario has. "
            "Build them all from one scenario."
        )
    if isinstance(decision, JointDecision) and not decision.users.is_meta:
        seats = prior.max_multiplicity * decision.active_messages
        if (decision.users > seats).any():
            raise ConfigError(
                f"decoder.max_multiplicity={prior.max_multiplicity} cannot seat scenario.users on "
                "scenario.active_messages. Raise it."
            )
