"""The decoder that every multisource variant is a configuration of."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from tumatorch._records import joined
from tumatorch.decoders import flags, fronthaul
from tumatorch.decoders.base import Decoder, Trace
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.estimate import Estimate, concatenate
from tumatorch.decoders.mismatch import ModelCheck
from tumatorch.decoders.pieces import Piece, pieces
from tumatorch.kernels import accelerated
from tumatorch.nn import AMPLayer, AMPState, Atoms, Observation, Prior, UnrolledAMP, Verdict
from tumatorch.nn.multiplicity import tilted
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario

Result = TypeVar("Result")
_FORMER_LAYER, _FIRST_LAYER = "access_points.network.layer.", "network.layers.0."


class MultisourceDecoder(Decoder):
    """``prior`` → ``network`` → ``fusion`` → ``decision``, four modules of ``tumatorch.nn``.

    Attributes:
        sample_positions: Those that the prior was given in place of its own, if any.
    """

    sample_positions: Tensor | None = None
    _compiled: Callable[..., AMPState] | None = None

    def __init__(
        self,
        scenario: Scenario,
        config: DecoderConfig,
        prior: Prior,
        network: UnrolledAMP,
        fusion: nn.Module,
        decision: nn.Module,
    ) -> None:
        super().__init__(scenario, config, prior.users.dtype)
        self.prior, self.network, self.fusion, self.decision = prior, network, fusion, decision
        rows = min(max(1, *scenario.active_by_zone), scenario.messages)
        self.check = ModelCheck(rows, scenario.site_count, scenario.antennas, self.anchor.dtype)
        self.register_load_state_dict_pre_hook(_rename_former_keys)

    def compile(self, **options: Any) -> None:
        """Take the static route, and compile its layers for calls without gradients.

        The options are those of ``torch.compile``. Compiling happens in the first call.
        """
        from tumatorch.kernels.compiled import CompiledLayers, warn_unless_static

        self._compiled, atoms = CompiledLayers(**options), self.prior()
        warn_unless_static(atoms, **self._workload(atoms, atoms.gains))

    def _decode(
        self, received: Tensor, codebook: Codebook, log_odds: Tensor | None, trace: Trace
    ) -> Estimate:
        atoms = self.prior()
        parts = pieces(self.scenario, self.config, self.prior, (received, codebook), log_odds)
        run = functools.partial(self._decode_piece, trace=trace)
        return concatenate([self._accelerated(run, piece, atoms) for piece in parts])

    def _decode_piece(
        self, piece: Piece, codebook: Codebook, atoms: Atoms, trace: Trace
    ) -> Estimate:
        noises, layers = [], []

        def watch(state: AMPState) -> None:
            noises.append(state.noise)
            if trace:
                layers.append(trace(self._estimate(piece, state, noises, atoms)))

        compiled = {"call": self._compiled} if self._compiled and not trace else {}
        state = self._run_layers(piece, codebook, atoms, watch=watch, **compiled)
        return self._estimate(piece, state, noises, atoms).replace(layers=tuple(layers))

    def _run_layers(
        self,
        piece: Piece,
        codebook: Codebook,
        atoms: Atoms,
        **options: Any,
    ) -> AMPState:
        log_odds = None if piece.log_odds is None else piece.log_odds[:, None]

        def refit(posterior: Tensor) -> Tensor:
            return tilted(self.prior.refitted(posterior), log_odds)

        estimated = self.config.counts == "estimated"
        state: AMPState = self.network(
            piece.received, codebook, atoms, refit=refit if estimated else None, **options
        )
        return state

    def _estimate(
        self, piece: Piece, state: AMPState, noises: list[Tensor], atoms: Atoms
    ) -> Estimate:
        observation = piece.observation(state)
        verdict = self._decide(self.fusion(observation, atoms), atoms, piece.log_odds)
        noise = piece.original_noise(torch.stack(noises, 1))
        diverged = flags.has_diverged(noise)
        mismatched = self.check(observation, verdict, atoms) & ~diverged
        return Estimate(
            multiplicities=verdict.multiplicities,
            log_posterior=verdict.log_posterior,
            channels=piece.original_rows(state.channels),
            effective=piece.original_rows(state.effective),
            noise=noise,
            diverged=diverged,
            contradicted=flags.is_contradicted(verdict) & ~mismatched,
            mismatched=mismatched,
            observation=observation,
            told_users=self._told_users(),
        )

    def _decide(self, log_likelihood: Tensor, atoms: Atoms, log_odds: Tensor | None) -> Verdict:
        estimated = self.config.counts == "estimated"
        log_prior = self.prior.fitted(log_likelihood, log_odds) if estimated else atoms.log_prior
        verdict: Verdict = self.decision(log_likelihood, log_prior)
        return verdict

    def observe(self, received: Tensor, codebook: Tensor | Codebook) -> Observation:
        """Run the layers alone, and return what they leave for :meth:`conclude`."""

        def run(piece: Piece, codebook: Codebook, atoms: Atoms) -> Observation:
            return piece.observation(self._run_layers(piece, codebook, atoms))

        atoms = self.prior()
        parts = pieces(self.scenario, self.config, self.prior, self._checked(received, codebook))
        return joined([self._accelerated(run, piece, atoms) for piece in parts])

    def log_likelihood(self, observation: Observation, atoms: Atoms) -> Tensor:
        """What the centre makes of an observation, ``(trials, U, M, K + 1)``."""
        workload = self._workload(atoms, observation.energies)
        return accelerated(
            lambda _, atoms: self.fusion(observation, atoms), None, atoms, **workload
        )

    def conclude(self, observation: Observation) -> Verdict:
        """Decide from an observation."""
        atoms = self.prior()
        return self._decide(self.log_likelihood(observation, atoms), atoms, None)

    def statistics(self) -> dict[str, float]:
        return fronthaul.load(self.scenario, self.config, self.prior)

    def _accelerated(
        self, run: Callable[[Piece, Codebook, Atoms], Result], piece: Piece, atoms: Atoms
    ) -> Result:
        atoms = atoms.tilted(piece.log_odds)
        workload = self._workload(atoms, piece.received, *piece.codebook.tensors())
        return accelerated(functools.partial(run, piece), piece.codebook, atoms, **workload)

    def _workload(self, atoms: Atoms, *signals: Tensor) -> dict[str, Any]:
        """What the choice of kernels depends on."""
        scenario, config, network = self.scenario, self.config, self.network
        sources = (*signals, *atoms.tensors(), *network.parameters())
        return {
            "kernels": "static" if self._compiled and config.kernels == "fast" else config.kernels,
            "gradients": torch.is_grad_enabled() and any(x.requires_grad for x in sources),
            "trials": len(signals[0]),
            "blocklength": scenario.blocklength,
            "antennas": scenario.antennas,
            "group_size": config.grouping(scenario.site_count)[0],
            "active": scenario.active_by_zone,
            "log_gain_span": self.prior.samples.log_gain_span,
            "onsager": config.onsager,
            "refits": config.counts == "estimated",
            "recomputes": network.recompute,
            "quantised": config.bits is not None,
            "own_layers": any(type(layer) is not AMPLayer for layer in network.layers),
            "own_denoiser": config.denoiser is not None,
        }


def _rename_former_keys(_: nn.Module, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
    """Lets a ``state_dict`` of the first release load."""
    for key in [key for key in state if key.startswith(prefix + _FORMER_LAYER)]:
        state[key.replace(_FORMER_LAYER, _FIRST_LAYER, 1)] = state.pop(key)
