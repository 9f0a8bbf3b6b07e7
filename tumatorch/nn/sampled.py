"""A likelihood that searches the map for each row's users, and so also says where they are."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tumatorch._tensors import take_rows
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.likelihoods import AtomLikelihood, InterpolatedLikelihood, Observation
from tumatorch.nn.multiplicity import activity
from tumatorch.nn.seats import OTHER_CELLS, Seats
from tumatorch.system.streams import Stream, make_generator

# With a quarter as many, the noise of the estimate raised the TV on a measured campus by a fifth.
_DRAWS = 96
# The first sweep takes the likelihood to this power, so that it can leave a wrong start.
_FIRST_POWER = 0.5
# A count that the chain never came near gets this log-likelihood, relative to the likeliest.
_UNREACHED = -60.0
# The draws of one row repeat after so many messages.
_STREAMS = 64
# Two last sweeps under these powers take each user to its likeliest cell.
_SETTLING = (4.0, 100.0)
# No likelihood outweighs this log-prior.
_FORBIDDEN = -1e20


class SampledLikelihood(InterpolatedLikelihood):
    r"""The likelihood of each multiplicity, by Gibbs sampling over the map's cells.

    $$p(r \mid k) = \sum_{c_1 \dots c_k} w_{c_1} \cdots w_{c_k} \prod_b
    \mathcal{CN}\big(r_b; 0, (\tau_b + \textstyle\sum_j g_{c_j,b}) I_A\big)$$

    A row has ``K`` seats, each empty or on a cell. One seat at a time is drawn from its
    conditional law, and the mean of those laws estimates the sum. Gradients are those of the atoms.

    Args:
        antennas: ``A``.
        candidates: How many rows of a zone are sampled. The atoms score the others.
        sweeps: How often each seat is drawn. The first few are tempered, and not counted. By
            default they make about 96 draws a row.
        seed: Of the draws.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=1), samples=10, cells="all")()
        >>> users = atoms.cells.gains[0, [100, 1500]]  # Two, who stand far apart.
        >>> energies = 4 * (users.sum(0) + 1e-6).expand(1, 1, 1, 8)
        >>> observation = tt.nn.Observation(energies, noise=torch.full((1, 8), 1e-6))
        >>> tt.nn.SampledLikelihood(antennas=4, candidates=1)(observation, atoms).argmax().item()
        2
    """

    draws: Tensor

    def __init__(
        self, antennas: int, candidates: int, sweeps: int | None = None, seed: int = 0
    ) -> None:
        super().__init__(antennas, candidates)
        self.sweeps, self.seed = sweeps, seed
        # Made once, so that every device and every batch sees the same.
        generator, steps = make_generator(seed, Stream.DECODER, 3), max(16 * (sweeps or 0), 256)
        draws = torch.rand(steps, OTHER_CELLS + _STREAMS, generator=generator, dtype=torch.float32)
        self.register_buffer("draws", 1 - draws, persistent=False)

    def forward(self, observation: Observation, atoms: Atoms) -> Tensor:
        r""":math:`\log p(r \mid k)` ``(trials, U, M, K + 1)``, up to a term that no prior moves."""
        coarse = AtomLikelihood.forward(self, observation, atoms)
        index = activity((coarse + atoms.log_prior).detach()).topk(self.candidates).indices
        rough, tempered = take_rows(coarse, index), self._tempering(atoms)
        with torch.no_grad():
            powers = tempered + [1.0] * (self._sweeps(atoms) - len(tempered))
            _, laws = self._run(observation, atoms, index, torch.zeros_like(rough), powers)
            sampled = laws[len(tempered) * atoms.max_multiplicity :].logsumexp(0)
            sampled = sampled.log_softmax(-1).clamp(min=_UNREACHED) + rough.amax(-1, keepdim=True)
        return coarse.scatter(
            -2, index[..., None].expand_as(rough), sampled + rough - rough.detach()
        )

    @torch.no_grad()
    def locate(
        self, observation: Observation, atoms: Atoms, multiplicities: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The likeliest places of the users that a decision counted, zone by zone.

        Returns:
            Positions ``(trials, n, 2)`` and messages ``(trials, n)``. Spare entries have the
            message -1. Their positions are NaN, as are those of rows beyond the ``candidates``.
        """
        counts, index = multiplicities.sort(descending=True, stable=True)
        counts, index = counts[..., : self.candidates], index[..., : self.candidates]
        k = torch.arange(atoms.max_multiplicity + 1, device=counts.device)
        only_those = _FORBIDDEN * (k - counts[..., None]).abs().to(atoms.gains)
        seats, _ = self._run(
            observation, atoms, index, only_those, [*self._tempering(atoms), *_SETTLING]
        )
        points = seats.points()
        places = points.new_full((*multiplicities.shape, *points.shape[-2:]), math.nan)
        places = places.scatter(2, index[..., None, None].expand_as(points), points).flatten(1, 3)
        sends = (k[1:] <= multiplicities[..., None]).flatten(1)
        users = (~sends).byte().argsort(stable=True)[:, : points[0, ..., 0].numel()]
        messages = users // atoms.max_multiplicity % multiplicities.shape[-1]
        return take_rows(places, users), messages.where(sends.gather(1, users), -1)

    def _sweeps(self, atoms: Atoms) -> int:
        return self.sweeps or max(_DRAWS // atoms.max_multiplicity, 6)

    def _tempering(self, atoms: Atoms) -> list[float]:
        count = min(self._sweeps(atoms) // 3, 3)
        return [_FIRST_POWER ** (1 - sweep / count) for sweep in range(count)]

    def _run(
        self,
        observation: Observation,
        atoms: Atoms,
        index: Tensor,
        log_prior: Tensor,
        powers: Sequence[float],
    ) -> tuple[Seats, Tensor]:
        """The seats of rows ``index`` after a sweep at each power, and each draw's log-law of k."""
        if atoms.cells is None:
            raise ConfigError(
                "A SampledLikelihood needs the map's cells and every access point's energies. Give "
                "the Prior cells='all', and use an EnergyFusion."
            )
        largest, laws = atoms.max_multiplicity, []
        seen = observation.rows(index).nominal()
        seats = Seats(seen, atoms.cells, atoms.tiling, self.antennas, largest)
        for step in range(len(powers) * largest):
            lots, uniforms = self.draws[step % len(self.draws)].split([OTHER_CELLS, _STREAMS])
            power, uniform = powers[step // largest], uniforms[index % _STREAMS]
            laws.append(seats.redraw(step % largest, log_prior, power, uniform, lots))
        return seats, torch.stack(laws)
