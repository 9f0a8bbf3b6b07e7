"""The decoder that every multisource variant is a configuration of."""

import dataclasses
from typing import Any, Self

import torch
from torch import Tensor, nn

from tumatorch._checks import require_choice
from tumatorch._precision import full_precision
from tumatorch._records import joined
from tumatorch.compat import weights as old_weights
from tumatorch.decoders import fronthaul, parts, transfer
from tumatorch.decoders.base import COUNT_KEYS, Decoder, Trace, kept, retargetable
from tumatorch.decoders.config import CONDITIONING, KERNELS
from tumatorch.decoders.hints import Hints
from tumatorch.decoders.memory import trial_bytes
from tumatorch.decoders.pieces import LayerHistory, Piece, in_pieces
from tumatorch.errors import ConfigError, warn
from tumatorch.kernels import accelerated
from tumatorch.nn import AMPState, Atoms, Observation, Prior, UnrolledAMP, Verdict, fingerprint
from tumatorch.nn.base import is_built_in, is_known
from tumatorch.nn.checks.made_up import RowCheck
from tumatorch.nn.decisions import JointDecision
from tumatorch.nn.estimate import Estimate, concatenate
from tumatorch.nn.findings import warn_of
from tumatorch.nn.fusions import EnergyFusion
from tumatorch.nn.measurement import Assumptions
from tumatorch.nn.multiplicity import tilted
from tumatorch.nn.neural import NeuralLikelihood
from tumatorch.nn.recurrent import Memory, remember
from tumatorch.nn.sampled import SampledLikelihood
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario
from tumatorch.system.tiles import Tiling


class MultisourceDecoder(Decoder):
    """``front_end`` → ``network`` → ``fusion`` → ``decision`` → ``checks``, under a ``prior``.

    You may assign another module to any of these attributes. Saving and the kernels follow it.

    Args:
        scenario: The system whose blocks it takes.
        prior: A :class:`nn.Prior`. Its precision and device become the decoder's.
        network: A :class:`nn.UnrolledAMP`.
        fusion: Maps ``(observation, atoms)`` to log-likelihoods ``(trials, U, M, K + 1)``.
        decision: Maps ``(log_likelihood, log_prior)`` to a :class:`nn.Verdict`.
        recurrent: A :class:`nn.RecurrentPrior` or its like. A call's trials are then consecutive.
        front_end: As the key ``decoder.front_end``.
        checks: As the key ``decoder.checks``.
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
        recurrent: nn.Module | None = None,
        front_end: Any = None,
        checks: Any = None,
        kernels: str = "fast",
        conditioning: str = "auto",
    ) -> None:
        require_choice("decoder.kernels", kernels, KERNELS)
        require_choice("decoder.conditioning", conditioning, CONDITIONING)
        _check_parts(scenario, prior, network, fusion, decision)
        super().__init__(scenario, prior.users.dtype, front_end, checks)
        self.prior, self.network, self.fusion, self.decision = prior, network, fusion, decision
        self.recurrent, self.kernels, self.conditioning = recurrent, kernels, conditioning
        for check in self.checks if self.classifier is not None else ():
            if isinstance(check, RowCheck):
                check.expect_fading(prior)
        self.to(prior.users)._tell_layers()
        self.register_load_state_dict_pre_hook(old_weights.upgrade_state_dict)
        self.register_load_state_dict_post_hook(MultisourceDecoder.renew_atoms)

    @retargetable
    def forward(
        self,
        received: Tensor,
        codebook: Tensor | Codebook,
        log_odds: Tensor | None = None,
        *,
        log_prior: Tensor | None = None,
        memory: Memory | None = None,
        trace: Trace = False,
    ) -> Estimate:
        """Decode a batch of blocks. The other arguments are those of :meth:`Decoder.forward`.

        Args:
            log_prior: ``(trials, U, M, K + 1)`` or ``(U, M, K + 1)``: each row's log-probabilities
                of 0 to ``K`` users, up to a constant, in place of the decoder's own.
            memory: For a recurrent decoder, that of the estimate of the blocks just before these.
        """

        def decode(piece: Piece) -> Estimate:
            history = LayerHistory(
                piece, (lambda *now: kept(conclude(piece, *now), trace)) if trace else None
            )
            state = self._run_network(piece, history)
            return conclude(piece, state, history).replace(layers=tuple(history.estimates))

        def conclude(piece: Piece, state: AMPState, history: LayerHistory) -> Estimate:
            observation = piece.observation(state)
            log_likelihood = self.fusion(observation, piece.atoms)
            verdict = self._decide(log_likelihood, piece.atoms, piece.hints)
            return piece.estimate(state, history, observation, log_likelihood, verdict)

        measurement = self._admit(received, codebook)[0]
        with full_precision(self.anchor.device):
            measurement, atoms = self._prepare(measurement), self.prior()
            hints = Hints.checked(log_odds, log_prior, len(measurement.noise), self.scenario, atoms)
            estimate = in_pieces(decode, concatenate, self, measurement, atoms, hints)
            estimate = self._in_sequence(estimate, hints.applied(atoms), hints, memory)
            return self._review(measurement, self._with_places(estimate, atoms), trace)

    @property
    def likelihood(self) -> nn.Module:
        """The likelihood module, which the fusion holds."""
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
                "groups, tiles, decoder.reach, and any other layer or denoiser."
            )

    def renew_atoms(self, *_: object) -> None:
        """Redraw the atoms after a fit or a load has changed the prior's table of users."""
        self.prior.renew_atoms()
        fusion, has_table = self.fusion, self.prior.user_gains is not None
        if has_table and isinstance(fusion, EnergyFusion) and fusion.quantiser:
            strongest = self.prior.samples.strongest
            fusion.quantiser = dataclasses.replace(fusion.quantiser, strongest=strongest)

    def _assumptions(self) -> Assumptions:
        # By each zone's median gain, since the few users next to an AP would rule a mean.
        scenario, typical = self.scenario, self.prior.samples.typical
        gains = sum(k * gain for k, gain in zip(scenario.users_by_zone, typical, strict=True))
        gains *= (
            self.prior.samples.gains.shape[-1] / scenario.site_count
        )  # The rest is out of reach.
        return Assumptions(
            tiling=self.prior.tiling,
            signal_power=scenario.codeword_energy * gains / scenario.blocklength,
            layers=list(self.network.layers),
            conditioning=self.conditioning == "auto",
            stops_early=self.network.tolerance is not None,
            classifier=self.classifier,
            prior=self.prior,
            fusion=self.fusion,
        )

    def _run_network(self, piece: Piece, history: LayerHistory | None = None) -> AMPState:
        hints = piece.hints
        log_odds = None if hints.log_odds is None else hints.log_odds[:, None]

        def refit(posterior: Tensor) -> Tensor:
            return tilted(self.prior.refitted(posterior), log_odds)

        signals = piece.received, piece.codebook, piece.atoms
        return self.network(
            *signals,
            noise=piece.noise,
            refit=refit if self.estimates_counts and hints.log_prior is None else None,
            watch=history and history.add,
            call=self._compiled and self._compiled.serving(self, *signals),
        )

    def _tell_layers(self) -> None:
        """Give them the scenario's noise, so that the network also runs by itself."""
        for layer in self.network.layers:
            layer.nominal_variance = self.scenario.noise_variance / self.scenario.codeword_energy

    def log_prior_for(self, log_likelihood: Tensor, atoms: Atoms, hints: Hints) -> Tensor:
        """The log-prior over counts, which is fitted to the block if counts are estimated."""
        shape = (self.scenario.zone_count, self.scenario.messages, atoms.max_multiplicity + 1)
        if (found := tuple(getattr(log_likelihood, "shape", ())))[1:] != shape:
            raise ConfigError(
                f"decoder.fusion returned {found or type(log_likelihood)}. "
                f"It must return (trials, U, M, K + 1), with K = {atoms.max_multiplicity}."
            )
        if self.estimates_counts and hints.log_prior is None:
            return self.prior.fitted(log_likelihood, hints.log_odds)
        return atoms.log_prior

    def _decide(self, log_likelihood: Tensor, atoms: Atoms, hints: Hints) -> Verdict:
        verdict = self.decision(log_likelihood, self.log_prior_for(log_likelihood, atoms, hints))
        if not isinstance(verdict, Verdict):
            raise ConfigError(f"decoder.decision returned {type(verdict)}. Return a tt.nn.Verdict.")
        return verdict

    def _in_sequence(
        self, estimate: Estimate, atoms: Atoms, hints: Hints, memory: Memory | None
    ) -> Estimate:
        """Decide again with each block's past, if there is a module that remembers it."""
        layers = tuple(self._in_sequence(one, atoms, hints, memory) for one in estimate.layers)
        estimate = estimate.replace(atoms=atoms, layers=layers)
        if self.recurrent is None or (scores := estimate.log_likelihood) is None:
            if memory is not None:
                raise ConfigError("This decoder has no memory. Choose decoder=recurrent.")
            return estimate
        plain = self.log_prior_for(scores, atoms, hints)
        log_prior, memory = remember(self.recurrent, scores, plain, memory)
        return estimate.replace(**vars(self.decision(scores, log_prior)), memory=memory)

    def _with_places(self, estimate: Estimate, atoms: Atoms) -> Estimate:
        """With the users' positions, if the likelihood can find them."""
        sampler = next((m for m in self.fusion.modules() if isinstance(m, SampledLikelihood)), None)
        if sampler is None or (seen := estimate.observation) is None:
            return estimate
        seen = self.fusion.delivered(seen) if isinstance(self.fusion, EnergyFusion) else seen
        return estimate.replace(located=sampler.locate(seen, atoms, estimate.multiplicities))

    def observe(self, received: Tensor, codebook: Tensor | Codebook) -> Observation:
        """Run only the layers, and return the observation that :meth:`conclude` decides from."""

        def run(piece: Piece) -> Observation:
            return piece.observation(self._run_network(piece))

        measurement = self._prepare(self._admit(received, codebook)[0])
        warn_of(measurement.findings.values())
        return in_pieces(run, joined, self, measurement, self.prior(), Hints())

    def log_likelihood(self, observation: Observation, atoms: Atoms) -> Tensor:
        """The fusion's log-likelihoods ``(trials, U, M, K + 1)`` for an observation."""

        def fuse(_: None, atoms: Atoms) -> Tensor:
            return self.fusion(observation, atoms)

        return accelerated(fuse, None, atoms, parts=self, signal=observation.energies)

    def conclude(self, observation: Observation) -> Verdict:
        """Decide from an observation."""
        atoms = self.prior()
        return self._decide(self.log_likelihood(observation, atoms), atoms, Hints())

    def statistics(self) -> dict[str, float]:
        return fronthaul.load(self)

    def trial_bytes(self, device: torch.device) -> int:
        return trial_bytes(self, device, self.kernels)

    def told(self, scenario: Scenario) -> Self:
        twin = super().told(scenario)
        twin._tell_layers()
        return twin

    def _follow(self, changes: dict[str, Any]) -> None:
        scenario, prior, decision = self.scenario, self.prior, self.decision
        tile = prior.tiling.tile if prior.tiling else "none"
        prior.tiling = Tiling.of(scenario, tile)
        if changes.keys().isdisjoint(COUNT_KEYS):
            return
        if not (is_built_in(prior) and is_known(decision)):
            warn("Your prior or decision keeps the counts that it was built for. Build it again.")
        dtype, device = self.anchor.dtype, self.anchor.device
        if is_built_in(prior):
            told: dict[str, Any] = {"scenario": prior.scenario.replace(**changes), "tile": tile}
            self.prior = Prior(**prior._arguments() | told, dtype=dtype).to(device)
            self.prior.user_gains = prior.user_gains
            self.prior.renew_atoms()
        if isinstance(decision, JointDecision) and is_built_in(decision):
            self.decision = JointDecision.of(scenario).to(device)
        if self.classifier is not None:
            transfer.warn_of_load("decoder=neural", self.prior)
        _check_parts(scenario, self.prior, self.network, self.fusion, self.decision)


def _check_parts(scenario: Scenario, prior: Any, network: Any, fusion: Any, decision: Any) -> None:
    for key, part in {
        "prior": prior,
        "network": network,
        "fusion": fusion,
        "decision": decision,
    }.items():
        parts.require_module(key, part)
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
        active = scenario.messages if decision.active_messages is None else decision.active_messages
        seats = prior.max_multiplicity * active
        if (decision.users > seats).any():
            raise ConfigError(
                f"decoder.max_multiplicity={prior.max_multiplicity} cannot seat scenario.users on "
                "scenario.active_messages. Raise it."
            )
