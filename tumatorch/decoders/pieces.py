"""Cuts a batch into the pieces that are decoded together, and gives each its route."""

import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch._tensors import scale
from tumatorch.decoders.hints import Hints
from tumatorch.kernels import accelerated, plainly
from tumatorch.nn import AMPState, Atoms, InterpolatedLikelihood, Measurement, Observation, Verdict
from tumatorch.nn.base import is_known
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.layer import noise_by_site, residual_variance
from tumatorch.system.codebooks import Codebook, FourierCodebook, MatrixCodebook

if TYPE_CHECKING:
    from tumatorch.decoders.multisource import MultisourceDecoder

Result = TypeVar("Result", bound=Record)
# A CPU gains nothing from a batch once a trial's codebook has so many entries...
_LARGE_CODEBOOK = 2**18
# ...or the batch has so many scores.
_MANY_SCORES = 2**20
# Codewords whose log-energies lie within this step are scored as equals.
_ENERGY_STEP = 0.05


class LayerHistory:
    """What is kept of each layer's state: its τ, and what ``trace`` makes of it, if anything."""

    def __init__(
        self, piece: "Piece", trace: Callable[[AMPState, "LayerHistory"], Estimate] | None
    ) -> None:
        self.noises: list[Tensor] = []
        self.estimates: list[Estimate] = []
        self.last_residuals: deque[Tensor] = deque(maxlen=3)
        self._piece, self._trace = piece, trace

    def add(self, state: AMPState) -> None:
        copies = 1 if self.noises else 3
        self.noises.append(self._piece.site_noise(state))
        self.last_residuals.extend([state.residual.detach()] * copies)
        if self._trace:
            self.estimates.append(self._trace(state, self))


@dataclass(frozen=True)
class Piece:
    """Some trials, scaled to the layers' units, with methods that scale the results back.

    Attributes:
        measurement: These trials as the front end left them.
        received: Their signal over ``amplitude``.
        codebook: The measurement's, or the route's stand-in for it.
        atoms: The prior with the side information, likewise.
        amplitude: ``(trials or 1, 1, 1)``, that of a mean codeword.
    """

    decoder: "MultisourceDecoder"
    measurement: Measurement
    hints: Hints
    received: Tensor
    codebook: Codebook
    atoms: Atoms
    amplitude: Tensor

    @property
    def noise(self) -> Tensor:
        """``(trials, B)``, the variance of the receiver's noise, and of the zones out of reach."""
        noise, reach = self.measurement.noise / self.amplitude[:, 0].square(), self.atoms.reach
        if reach is None:
            return noise
        return noise + self.decoder.prior.users @ reach.far_gains / self.received.shape[1]

    def site_noise(self, state: AMPState) -> Tensor:
        """τ, ``(trials, B)``. An access point that serves no zone has its residual's power."""
        if (reach := self.atoms.reach) is None:
            return noise_by_site(state.noise)
        logs = state.noise.unflatten(1, (len(reach.sites), -1)).log().mean(2).flatten(1)
        served = reach.pooled(torch.ones_like(logs))
        unserved = residual_variance(state.residual, self.decoder.scenario.antennas)
        unserved = unserved * (self.atoms.tiling.shortening if self.atoms.tiling else 1)
        return (reach.pooled(logs) / served.clamp(min=1)).exp().where(served > 0, unserved)

    def observation(self, state: AMPState) -> Observation:
        """The layers' output, in the form that the likelihood takes."""
        seen = Observation.of(state, self.decoder.scenario.zone_count)
        shape, codebook = seen.energies.shape[:-1], self.measurement.codebook
        # On a short block a codeword's energy varies much, and its row's noise with it. Left
        # out, that makes a silent row with a strong codeword look like a weak user.
        by_row = any(
            isinstance(one, InterpolatedLikelihood) for one in self.decoder.fusion.modules()
        )
        if by_row and not seen.is_by_row and not isinstance(codebook, FourierCodebook):
            seen = seen.replace(noise=seen.row_noise * codebook.energies().view(-1, *shape[1:], 1))
        if (energies := self._relative_energies()) is None:
            return seen
        # In a few steps, so that a likelihood can score many rows together.
        levels = ((energies.detach().log() / _ENERGY_STEP).round() * _ENERGY_STEP).exp()
        return seen.replace(codeword_energies=levels.view(-1, *shape[1:]).expand(shape))

    def estimate(
        self,
        state: AMPState,
        history: LayerHistory,
        observation: Observation,
        log_likelihood: Tensor,
        verdict: Verdict,
    ) -> Estimate:
        """The result in the units of the measurement."""
        scenario, tiling, energies = (
            self.decoder.scenario,
            self.atoms.tiling,
            self._relative_energies(),
        )
        rows = [state.channels, state.effective]
        rows = rows if energies is None else [scale(x, energies.rsqrt()[..., None]) for x in rows]
        residual = scale(state.residual.detach(), self.amplitude.detach())
        noise = torch.stack(history.noises, 1) * self.amplitude.square()
        powers = [residual_variance(one, scenario.antennas) for one in history.last_residuals]
        measured = getattr(state, "site_noise", None)
        measured = None if measured is None else measured[:, : scenario.site_count]
        return Estimate(
            verdict.multiplicities,
            verdict.log_posterior,
            channels=rows[0].unflatten(1, (scenario.zone_count, -1)),
            effective=rows[1].unflatten(1, (scenario.zone_count, -1)),
            noise=noise / tiling.shortening if tiling else noise,
            observation=observation,
            told_users=self.decoder._told_users(),
            residual=tiling.aligned(residual, undo=True) if tiling else residual,
            residual_powers=torch.stack(powers, 1),
            log_evidence=verdict.log_evidence,
            log_likelihood=log_likelihood,
            excess_noise=None if measured is None else measured.detach() / self.noise.detach(),
            layers_had_prior=state.posterior is not None,
        )

    def _relative_energies(self) -> Tensor | None:
        energies = self.measurement.energies
        return None if energies is None else energies / energies.mean(-1, keepdim=True)


def in_pieces(
    work: Callable[[Piece], Result],
    join: Callable[[list[Result]], Result],
    decoder: "MultisourceDecoder",
    measurement: Measurement,
    atoms: Atoms,
    hints: Hints,
) -> Result:
    """Run ``work`` on all trials, and repeat plainly any that the shortcuts made inaccurate."""
    # A user's module sees the whole batch, on any device and route.
    known = is_known(decoder.network, decoder.fusion, decoder.decision)

    def piece_of(whole: Measurement, known: Hints, trials: slice | list[int]) -> Piece:
        some, known = whole.select(trials), known.select(trials)
        amplitude = some.amplitude(decoder.scenario.codeword_energy)[:, None, None]
        signal = atoms.tiling.aligned(some.received) if atoms.tiling else some.received
        signal = scale(signal, 1 / amplitude)
        return Piece(decoder, some, known, signal, some.codebook, known.applied(atoms), amplitude)

    def task(piece: Piece) -> tuple[Callable[[Codebook, Atoms], Result], Codebook, Atoms]:
        def routed(codebook: Codebook, atoms: Atoms) -> Result:
            return work(replace(piece, codebook=codebook, atoms=atoms))

        return routed, piece.codebook, piece.atoms

    def mended(piece: Piece, result: Result, trials: list[int]) -> Result:
        order = torch.arange(size := len(piece.received))
        order[trials] = size + torch.arange(len(trials))
        again = plainly(*task(piece_of(piece.measurement, piece.hints, trials)))
        return join([result, again]).map(lambda values: values[order])

    results, step = [], _trials_at_once(measurement, atoms, known and decoder.kernels != "static")
    for start in range(0, len(measurement.received), step):
        piece = piece_of(measurement, hints, slice(start, start + step))
        mend = functools.partial(mended, piece) if known else None
        results.append(accelerated(*task(piece), parts=decoder, signal=piece.received, mend=mend))
    return join(results)


def _trials_at_once(measurement: Measurement, atoms: Atoms, may_cut: bool) -> int:
    received, codebook = measurement.received, measurement.codebook
    if measurement.ranks:
        return 1
    # An operator for each trial can be applied only to all of them.
    may_cut &= codebook.shape[0] == 1 or isinstance(codebook, MatrixCodebook | FourierCodebook)
    if not (received.is_cpu and may_cut):
        return len(received)
    if atoms.cells:  # A sampler would turn a batch's other rounding into other draws.
        return 1
    _, blocklength, size = codebook.shape
    scores = size * atoms.samples * atoms.max_multiplicity
    return 1 if blocklength * size >= _LARGE_CODEBOOK else max(1, _MANY_SCORES // scores)
