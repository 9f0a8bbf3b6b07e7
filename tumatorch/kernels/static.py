"""The route of accelerators and of training: fixed shapes, and no waiting for the host."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tumatorch.kernels import quadrature
from tumatorch.kernels.covariance import of_pairs
from tumatorch.kernels.denoiser import Moments, Rows, Table, Wanted, moments
from tumatorch.kernels.error_growth import final_errors
from tumatorch.kernels.route import Route
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised
from tumatorch.system.codebooks import Codebook
from tumatorch.system.reach import Reach
from tumatorch.system.scenario import Scenario

# The error of an effective observation, in standard deviations of its noise, up to which the
# channels stay within 1e-4 of float64's and the posterior within 1e-3.
_TOLERABLE = 9e-5
_ROUNDING = 1e-6
# With fewer active codewords a channel use than this, on blocks at least this long, AMP forgets
# errors and may be allowed more.
_LIGHT_LOAD, _SHORTEST_LIGHT = 0.35, 128
# Pairs of a row and an access point whose covariances a zone gets, for each active message. Few
# serve under a light load, from the SNR at which most rows are no longer in doubt.
_PAIRS_EACH, _FEW_PAIRS_EACH, _CLEAR_DB = 32, 18, -33
_ELEMENTS_A_TRIAL = 2**25

Operator = Callable[[Tensor], Codebook]


def is_light(scenario: Scenario, reach: Reach | None = None) -> bool:
    load = sum(scenario.active_by_zone) / scenario.blocklength
    load *= reach.sites.shape[1] / reach.site_count if reach else 1
    return load < _LIGHT_LOAD and scenario.blocklength >= _SHORTEST_LIGHT


class StaticRoute(Route):
    """Computes a fixed number of covariances, and gives lone access points a short prior.

    Attributes:
        allowance: What each layer may add to the error, in standard deviations of the noise.
        operator: Stands for the codebook, and is made from its matrix.
        reach: That of layers which work zone by zone.
        gives_slopes: Whether some layer may read each row's slopes. The paper's does not.
    """

    operator: Operator | None = None
    gives_slopes, checks_errors = False, True

    def __init__(self, scenario: Scenario, reach: Reach | None = None) -> None:
        self.scenario, self.reach, self.allowance = scenario, reach, _ROUNDING
        is_clear = is_light(scenario, reach) and scenario.snr_db >= _CLEAR_DB
        self._pairs = (_FEW_PAIRS_EACH if is_clear else _PAIRS_EACH) * max(scenario.active_by_zone)
        self.layers: list[tuple[Tensor, Tensor]] = []
        self._short: Atoms | None = None
        self._merged: Atoms | None = None
        self._source: Tensor | None = None

    def adopt(self, codebook: Codebook, atoms: Atoms) -> tuple[Codebook, Atoms]:
        if self.operator and codebook is not None:
            codebook = self.operator(codebook.matrix)
        return super().adopt(codebook, atoms)

    def shorten(self, atoms: Atoms, log_gain_span: float, *, merge: bool) -> None:
        """Give lone access points a Gauss rule. ``merge`` if no layer's posterior is read."""
        nodes = quadrature.node_count(log_gain_span, self.scenario.antennas)
        learning = atoms.log_weights.requires_grad or atoms.log_prior.requires_grad
        if nodes < atoms.samples and not learning:
            self._short = quadrature.compress(atoms, nodes, merge=False)
            self._merged = quadrature.compress(atoms, nodes, merge=True) if merge else None

    def strayed(self) -> list[int]:
        return [trial for trial, error in enumerate(self.errors()) if not error <= _TOLERABLE]

    def errors(self) -> list[float]:
        """Each trial's estimated error so far. This is the route's one wait for the host."""
        if not self.layers or self.layers[0][0].is_meta:
            return []
        if len({noise.shape for noise, _ in self.layers}) > 1:  # A user's layer did something else.
            return [math.inf]
        noises, products = map(torch.stack, zip(*self.layers, strict=True))
        sizes = self.scenario.blocklength, self.scenario.antennas
        return final_errors(noises, products, *sizes, self.allowance, self.reach)

    def shortened(self, grouped: Atoms) -> Atoms:
        if self._short is None or grouped.gains.shape[-1] > 1:
            return grouped
        return grouped.replace(gains=self._short.gains, log_weights=self._short.log_weights)

    def posterior_mean(self, atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
        if noise.ndim == rows.ndim - 1:  # A table of the atoms holds for one τ.
            return Route().posterior_mean(atoms, rows, noise, onsager)
        atoms = self._merged or atoms
        looks = rows.shape[-1] * atoms.tiles
        table = self.table(atoms, noise, looks)
        found = self.moments(table, Rows.of(rows, noise, atoms.log_prior), onsager)
        self.layers.append((noise.detach(), found.products))
        return found.denoised(rows, noise, onsager, looks if self.gives_slopes else None)

    def table(self, atoms: Atoms, noise: Tensor, antennas: int) -> Table:
        if self._source is not atoms.gains:
            self._source = atoms.gains
            self.gains, self._membership = atoms.gains.mT.contiguous(), atoms.membership.mT
        tau = noise[..., None, :, None]
        shares = tau / (tau + self.gains)
        constant = torch.add(atoms.log_weights, shares.log().sum(-2), alpha=antennas)
        membership = self._membership.expand(*shares.shape[:-2], -1, -1)
        entries = torch.cat([constant[..., None, :], membership, shares, shares.square()], -2)
        return Table(noise, atoms.gains, entries)

    def moments(self, table: Table, rows: Rows, onsager: str) -> Moments:
        *batch, _, sites, antennas = rows.values.shape
        width = max(table.entries.shape[-1], 2 * sites * antennas)
        covariances = self.covariances if sites > 1 and onsager == "full" else None
        wanted = Wanted(onsager, covariances, self.checks_errors)
        slices = rows.split(self.rows_at_once(torch.Size(batch), width, table.noise.device))
        return Moments.joined([self.of_slice(table, some, wanted) for some in slices])

    def of_slice(self, table: Table, rows: Rows, wanted: Wanted) -> Moments:
        return moments(table, rows, table.scores(rows), wanted)

    def covariances(
        self, table: Table, rows: Rows, weights: Tensor, mean: Tensor, doubt: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Those of each zone's most doubtful pairs of a row and an access point."""
        flat = doubt.flatten(-2)
        pairs = flat.detach().topk(self.pair_count(doubt.detach()), sorted=False).indices
        spread = of_pairs(rows.values, weights, mean, table.shares, pairs)
        return spread, flat.scatter(-1, pairs, 0).view(doubt.shape)

    def pair_count(self, doubt: Tensor) -> int:
        """How many of each zone's ``(..., m, B)`` pairs get their covariances."""
        return min(self._pairs, math.prod(doubt.shape[-2:]))

    def rows_at_once(self, batch: torch.Size, atoms: int, device: torch.device) -> int:
        """An accelerator has room for each trial, so a larger batch launches no more kernels."""
        return max(1, _ELEMENTS_A_TRIAL // (math.prod(batch[device.type != "cpu" :]) * atoms))


class UncheckedRoute(StaticRoute):
    """For layers that read no covariances between APs, so nothing is left out."""

    gives_slopes, checks_errors = True, False

    def __init__(self, scenario: Scenario, operator: Operator | None = None) -> None:
        super().__init__(scenario)
        self.operator = operator

    def strayed(self) -> list[int]:
        return []
