"""A prior as the denoiser and the likelihood see it: atoms and their log-weights."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tumatorch._records import Record
from tumatorch.nn.multiplicity import tilted
from tumatorch.system.reach import Reach
from tumatorch.system.tiles import Tiling


@dataclass(frozen=True, eq=False)
class Cells(Record):
    """Every place where one user may stand.

    Attributes:
        points: ``(U, n, 2)``, in metres.
        gains: ``(U, n, B)``.
        log_weights: ``(U, n)``, the log-probability of each.
        log_variance: That of a user's log-gain at each access point, round its cell's.
    """

    points: Tensor
    gains: Tensor
    log_weights: Tensor
    log_variance: float


@dataclass(frozen=True, eq=False)
class Atoms(Record):
    r"""A mixture over the summed gains ``g`` of one codeword's users.

    Given an atom, the codeword's channel at AP ``b`` is :math:`\mathcal{CN}(0, g_b I_A)`.
    Atom 0 is silence. Then come ``S`` atoms for each multiplicity ``1..K``, so ``n = 1 + K * S``.
    The leading axes, such as groups of access points, broadcast.

    Attributes:
        gains: ``(..., U, n, B)``, the gains to each access point, summed over the users.
        log_weights: ``(..., U, n)``, normalised within each multiplicity.
        log_prior: ``(..., U, M or 1, K + 1)``, the log-probability of each multiplicity.
        fine: The same prior with more atoms, for a :class:`RefinedLikelihood`.
        tiling: The tiles of an OFDM slot, which share the gains and have their own channels.
        cells: The cells of the map, for a :class:`SampledLikelihood`.
        reach: With ``decoder.reach``, each zone's ``R`` access points, which stand for the ``B``.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=2), samples=10)()
        >>> atoms.gains.shape  # Zones, silence and 3 multiplicities of 10 atoms, access points.
        torch.Size([2, 31, 13])
        >>> atoms.tilted(torch.zeros(5, 2, 256)).log_prior.shape
        torch.Size([5, 2, 256, 4])
    """

    gains: Tensor
    log_weights: Tensor
    log_prior: Tensor
    fine: "Atoms | None" = None
    tiling: Tiling | None = None
    cells: Cells | None = None
    reach: Reach | None = None
    # Whether a diagonal Jacobian may be left as blocks of size 1, as the library's layers allow.
    keeps_diagonal = False

    @property
    def tiles(self) -> int:
        """``L``, the number of tiles, which is 1 on a flat block."""
        return self.tiling.count if self.tiling else 1

    @property
    def max_multiplicity(self) -> int:
        """``K``, the most users that an atom has."""
        return self.log_prior.shape[-1] - 1

    @property
    def samples(self) -> int:
        """``S``, the number of atoms for each multiplicity."""
        return (self.gains.shape[-2] - 1) // self.max_multiplicity

    @property
    def membership(self) -> Tensor:
        """``(n, K + 1)``, one where an atom has that multiplicity."""
        units = torch.eye(self.max_multiplicity + 1, device=self.gains.device)
        return units.to(self.gains.dtype).repeat_interleave(self.samples, 0)[self.samples - 1 :]

    def shares(self, noise: Tensor) -> Tensor:
        r"""The noise's share :math:`d = \tau / (\tau + g)`, ``(..., U, n, B)``, of each atom.

        Working in ``d``, and not in the gain ``1 - d``, keeps float32 accurate at high SNR.
        """
        noise = noise[..., None, None, :]
        return noise / (noise + self.gains)

    def scores(self, energies: Tensor, noise: Tensor, antennas: float) -> Tensor:
        r"""Each atom's log-weight and log-likelihood, up to a term that no atom changes.

        $$s_n = \log w_n + \sum_b \big(A \log d_{n,b} - d_{n,b}\, e_b / \tau_b\big)$$

        Args:
            energies: ``(..., U, M, B)``, each row's :math:`e_b = \sum_a |r_{b,a}|^2`.
            noise: :math:`\tau`, ``(..., B)``, or ``(..., U, 1 or M, B)`` for each zone or row.
            antennas: ``A``.

        Returns:
            ``(..., U, M, n)``.
        """
        if is_by_row(noise, energies):
            alone = self.for_each_row().scores(energies[..., None, None, :], noise, antennas)
            return alone[..., 0, 0, :]
        noise = noise if noise.ndim == energies.ndim else noise[..., None, None, :]
        shares = noise / (noise + self.gains)
        constant = self.log_weights + antennas * shares.log().sum(-1)
        return constant[..., None, :] - (energies / noise) @ shares.mT

    def final_scores(
        self, energies: Tensor, noise: Tensor, antennas: int, *, exact: bool
    ) -> Tensor:
        """The :meth:`scores` of the last layer's output, averaged over any tiles.

        Unless ``exact``, noise by row is interpolated, as in :class:`InterpolatedLikelihood`.
        """
        if self.tiling:
            return self._tiled_scores(self.tiling, energies, noise, antennas)
        if is_by_row(noise, energies) and not exact:
            return self._interpolated_scores(energies, noise, antennas)
        return self.scores(energies, noise, antennas)

    def _tiled_scores(
        self, tiling: Tiling, energies: Tensor, noise: Tensor, antennas: int
    ) -> Tensor:
        """Each energy has a gamma law. Silence scores what it does on a flat block."""
        own = noise if noise.ndim == energies.ndim else noise[..., None, None, :]
        common, offset = own.log().mean(-2, keepdim=True).exp(), (energies / own).sum(-1)
        # A silent row is scaled to the zone's τ, and a strong one keeps its energy.
        gains = (energies / antennas - own).clamp(min=0)
        levels = (energies / antennas * (1 + gains / common) / (own + gains)).clamp(min=1e-6)

        def log_densities(shares: Tensor) -> Tensor:
            looks = tiling.looks(shares, antennas)
            # This is the gamma law's constant, by Stirling's series.
            rest = (looks.log() - looks.reciprocal() / 6).sum(-1) / 2
            constant = torch.linalg.vecdot(looks, shares.log()) + rest
            by_row = (1 + levels.log()) @ looks.mT - levels @ (looks * shares).mT
            return by_row + constant[..., None, :]

        silence = log_densities(torch.ones_like(common)) + offset[..., None]
        active = log_densities(common / (common + self.gains))
        return active + (self.log_weights[..., None, :] - silence)

    def _interpolated_scores(self, energies: Tensor, noise: Tensor, antennas: int) -> Tensor:
        common = noise.log().mean(-2, keepdim=True).exp()
        shares, logs = common / (common + self.gains), antennas * (noise / common).log()
        constant = self.log_weights + antennas * shares.log().sum(-1)
        scores = (-logs - energies / common) @ shares.mT
        scores += (energies / common - energies / noise) @ shares.square().mT
        return scores.add_(constant[..., None, :]).add_(logs.sum(-1, keepdim=True))

    def for_each_row(self) -> "Atoms":
        """With ``U`` and ``M`` as leading axes, so that each row is a system with its own noise."""
        rest = (self.log_weights[..., None, None, :], self.log_prior[..., None, None, :])
        return Atoms(self.gains[..., None, None, :, :], *rest, tiling=self.tiling)

    def tilted(self, log_odds: Tensor | None) -> "Atoms":
        """With ``log_odds`` ``(trials, U, M)`` added to each message's log-odds of being active."""
        return self.replace(log_prior=tilted(self.log_prior, log_odds))

    def grouped(self, size: int) -> "Atoms":
        """With the access points in groups on a new axis: gains ``(G, U, n, size)``.

        A last, smaller group is filled with access points that hear nothing.
        """
        gains = pad(self.gains, (0, -self.gains.shape[-1] % size)).unflatten(-1, (-1, size))
        by_trial = self.log_prior.ndim > 3
        log_prior = self.log_prior[:, None] if by_trial else self.log_prior
        return self.replace(gains=gains.movedim(-2, 0), log_prior=log_prior, fine=None, cells=None)

    def everywhere(self) -> "Atoms":
        """With gains to all ``B`` access points, which are zero out of reach."""
        if self.reach is None:
            return self
        return self.replace(gains=self.reach.put(self.gains), fine=None, cells=None, reach=None)

    def zone_by_zone(self) -> "Atoms":
        """Grouped atoms as one zone, in which each zone's access points are groups of their own."""
        groups = len(self.gains)
        return self.replace(
            gains=zones_as_groups(self.gains, groups),
            log_weights=zones_as_groups(self.log_weights[..., None], groups)[..., 0],
            log_prior=zones_as_groups(self.log_prior, groups),
        )

    def copies(self, values: Tensor) -> Tensor:
        """Values ``(..., B)`` of access points, under a reach once for each zone they serve."""
        return self.reach.copies(values) if self.reach else values


def is_by_row(noise: Tensor, energies: Tensor) -> bool:
    """Whether the rows of a zone differ in their noise."""
    return noise.ndim == energies.ndim and noise.shape[-2] > 1


def zones_as_groups(values: Tensor, groups: int) -> Tensor:
    """From ``(..., G, U, a, b)``, where ``G`` may be broadcast, to ``(..., U G, 1, a, b)``."""
    each = values.expand(*values.shape[:-4], groups, -1, -1, -1)
    return each.transpose(-4, -3).flatten(-4, -3).unsqueeze(-3)


def with_silent_atom(gains: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Gains ``(..., K, S, B)`` and log-weights ``(..., K, S)``, laid out as in :class:`Atoms`."""
    return pad(gains.flatten(-3, -2), (0, 0, 1, 0)), pad(log_weights.flatten(-2), (1, 0))


def split_groups(rows: Tensor, groups: int) -> Tensor:
    """View ``(trials, U, M, c)`` as ``(trials, G, U, M, c / G)``."""
    return rows.unflatten(-1, (groups, -1)).movedim(-2, -4)
