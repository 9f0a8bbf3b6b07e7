"""The prior module: position samples and a multiplicity law, with optional learned parts."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tumatorch._checks import checked_tile, require_choice, require_integer
from tumatorch._names import PARTS
from tumatorch.errors import ConfigError
from tumatorch.nn import fingerprint
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Module
from tumatorch.nn.multiplicity import (
    Counts,
    binomial_law,
    default_max_multiplicity,
    poisson_law,
    tilted,
    with_silence,
)
from tumatorch.nn.samples import CellTable, PositionSamples, draw_positions
from tumatorch.system.known_channel import Fitting, fitting_rng, lone_users
from tumatorch.system.map_error import map_error_of
from tumatorch.system.reach import Reach
from tumatorch.system.scenario import Scenario
from tumatorch.system.tiles import Tiling

_LAWS = {"binomial": binomial_law, "poisson": poisson_law}
_EM_STEPS = 12
TABLE_USERS = 1024


class Prior(Module):
    r"""The prior distribution of one codeword's channel, as a mixture over sampled users.

    $$p(x) = p(0)\, \delta(x) + \sum_{k=1}^{K} p(k) \sum_{s=1}^{S} w_{k,s}\,
    \mathcal{CN}\big(x; 0, \textstyle\sum_{j \le k} g(\rho_{s,j})\big)$$

    Here the :math:`\rho` are sampled positions. With the defaults this is the paper's prior. Each
    of the three parts is a module whose log-weights, known up to a constant, tilt it.

    Args:
        scenario: Gives the layout, ``M`` and the counts. Only ``scenario.as_known()`` is read.
        samples: ``S``.
        max_multiplicity: ``K``; by default the largest that the scenario makes likely.
        law: Of an active message's users: the paper's ``binomial``, or ``poisson``.
        use_margin: Keep the samples inside the scenario's margin.
        fine_samples: Also give atoms from so many quasi-random samples.
        seed: Of the samples.
        positions: ``(U, S, K, 2)`` in metres, in place of all samples.
        counts: ``K_u`` and ``M_a``, two ``(U,)`` tensors, in place of the scenario's.
        estimate_counts: A decoder takes the counts as a first guess, and fits them to each block.
        user_table: The atoms are sums of single users from a table, which is part of the
            ``state_dict``. Fitting a :class:`NeuralLikelihood` renews it.
        tile: On an OFDM slot, the ``[subcarriers, symbols]`` over which a channel is constant. By
            default it follows from the statistics and the SNR; ``none`` is the whole block.
        map_error_db: How far a user's gains stray from the map, or ``auto`` to find that from it.
        cells: Also give the map's cells for a :class:`SampledLikelihood`: ``all``, or at most so
            many a zone.
        reach: Keep each zone to so many of its strongest access points.
        popularity: ``() -> (U, M)``, on each message's log-odds of being active.
        multiplicity: ``(K,) -> (U, K)``, on the multiplicities ``1..K``.
        density: ``(U, n, 2) -> (U, n)``, on points scaled so that each zone spans -1 to 1.
        dtype: Of the buffers and the parts.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=1, messages=26), samples=10)()
        >>> atoms.log_prior[0, 0, 0].exp()  # 13 of the 26 messages are silent.
        tensor(0.5000)
    """

    users: Tensor
    active_messages: Tensor
    user_gains: Tensor | None
    near_sites: Tensor | None
    far_gains: Tensor | None
    __call__: Callable[..., Atoms]

    def __init__(
        self,
        scenario: Scenario,
        samples: int = 500,
        *,
        max_multiplicity: int | None = None,
        law: str = "binomial",
        use_margin: bool = False,
        fine_samples: int | None = None,
        seed: int = 0,
        positions: Tensor | None = None,
        counts: tuple[Tensor, Tensor] | None = None,
        estimate_counts: bool = False,
        user_table: bool = False,
        tile: Any = "auto",
        map_error_db: float | str = 0.0,
        cells: int | str | None = None,
        reach: int | None = None,
        popularity: nn.Module | None = None,
        multiplicity: nn.Module | None = None,
        density: nn.Module | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        scenario = scenario.as_known()
        require_choice("law", law, _LAWS)
        require_integer("samples", samples, 1)
        self.scenario, self.law, self.estimate_counts = scenario, law, estimate_counts
        self.seed, self.margin = seed, scenario.margin if use_margin else 0.0
        self.map_error_db, self.cells = map_error_db, cells
        self.map_error = map_error_of(scenario, map_error_db)
        self.tile = checked_tile(tile)
        self.tiling = Tiling.of(scenario, self.tile)
        if reach is not None:
            require_integer("decoder.reach", reach, 1)
        self.reach, near = reach, Reach.of(scenario, reach, self.margin)
        self.register_buffer("near_sites", near.sites if near else None, persistent=False)
        self.register_buffer("far_gains", near.far_gains if near else None, persistent=False)
        # These decide the samples, which are drawn once.
        self._sampling = {
            "samples": samples,
            "max_multiplicity": max_multiplicity,
            "use_margin": use_margin,
            "fine_samples": fine_samples,
            "positions": positions,
        }
        fingerprint.add_fingerprint(
            self,
            seed=seed if positions is None else torch.as_tensor(positions).float().tolist(),
            **fingerprint.layout(scenario),
        )
        parts = zip(PARTS, (popularity, multiplicity, density), strict=True)
        self.parts = nn.ModuleDict({name: part for name, part in parts if part is not None})
        fine = None
        if positions is None:
            largest = max_multiplicity or default_max_multiplicity(scenario, estimate_counts)
            draw = (largest, seed, self.margin)
            positions = draw_positions(scenario, samples, *draw)
            if fine_samples:
                fine = draw_positions(scenario, fine_samples, *draw, sobol=True)
        self.max_multiplicity = positions.shape[2]
        self.samples = PositionSamples(scenario, positions, dtype, near)
        self.fine_samples = None if fine is None else PositionSamples(scenario, fine, dtype, near)
        rng = fitting_rng(seed, Fitting.ATOMS)
        for drawn in filter(None, (self.samples, self.fine_samples) if self.map_error else ()):
            drawn.adopt(self.map_error.scattered(drawn.gains, rng))
        self.cell_table = None
        if cells is not None:
            most = None if isinstance(cells, str) else cells
            self.cell_table = CellTable(scenario, self.margin, most, self.map_error, dtype, near)
        given = counts or (scenario.users_by_zone, scenario.active_by_zone)
        for name, values in zip(("users", "active_messages"), given, strict=True):
            self.register_buffer(name, torch.as_tensor(values, dtype=dtype), persistent=False)
        table = None
        if user_table:
            table = lone_users(scenario, self.margin, TABLE_USERS, rng, near)
            table = self.map_error.scattered(table, rng)
        self.register_buffer("user_gains", table)
        self.to(dtype).renew_atoms()
        self.register_load_state_dict_post_hook(Prior.renew_atoms)

    def forward(self, *, steady: bool = False) -> Atoms:
        """The atoms: gains ``(U, n, B)``, log-weights ``(U, n)``, log-prior ``(U, M or 1, K + 1)``.

        Args:
            steady: The samples follow a density as it changes, by jumps, which leaves its
                gradient only a small part of its effect. With this they hold still under small
                changes, and their weights carry all of it. Use it to train a density.
        """
        log_prior = self.log_probabilities(Counts(self.users, self.active_messages))

        def density(points: Tensor) -> Tensor | None:
            has_density = "density" in self.parts
            return self._part("density", points.shape[:2], points) if has_density else None

        def atoms(samples: PositionSamples) -> Atoms:
            gains, log_weights = samples(density(samples.points), steady=steady)
            return Atoms(gains, log_weights, log_prior, tiling=self.tiling, reach=self.in_reach)

        fine, table = self.fine_samples, self.cell_table
        cells = table and table(density(table.unit_points))
        return atoms(self.samples).replace(fine=fine and atoms(fine), cells=cells)

    @property
    def in_reach(self) -> Reach | None:
        """Each zone's access points, unless all serve it."""
        if self.near_sites is None or self.far_gains is None:
            return None
        return Reach(self.near_sites, self.far_gains)

    def log_probabilities(self, counts: Counts) -> Tensor:
        """``(..., U, M or 1, K + 1)``, the log-prior of each multiplicity given the counts."""
        zones, largest = len(self.users), self.max_multiplicity
        law, popularity = _LAWS[self.law](counts, largest), None
        if "multiplicity" in self.parts:
            k = torch.arange(1, largest + 1, device=law.device)
            tilt = self._part("multiplicity", (zones, largest), k)
            law = (law + tilt).log_softmax(-1) + law.logsumexp(-1, keepdim=True)
        if "popularity" in self.parts:
            popularity = self._part("popularity", (zones, self.scenario.messages))
        return with_silence(law, counts, self.scenario.messages, popularity)

    def refitted(self, posterior: Tensor) -> Tensor:
        """The log-prior after an EM step on the counts, from a posterior ``(..., U, M, K + 1)``."""
        return self.log_probabilities(
            Counts.expected(posterior).regularised(self.scenario.messages)
        )

    def fitted(self, log_likelihood: Tensor, log_odds: Tensor | None = None) -> Tensor:
        """The log-prior whose counts EM fits to log-likelihoods ``(trials, U, M, K + 1)``."""
        log_prior = self.log_probabilities(Counts(self.users, self.active_messages))
        for _ in range(_EM_STEPS):
            log_prior = self.refitted((log_likelihood + tilted(log_prior, log_odds)).softmax(-1))
        return tilted(log_prior, log_odds)

    def renew_atoms(self, *_: object) -> None:
        """Draw the atoms from ``user_gains`` as it is now, if there is such a table."""
        if self.user_gains is not None and not self.user_gains.is_meta:
            count, rng = self.samples.gains.shape[1], fitting_rng(self.seed, Fitting.ATOMS)
            turns = [rng.permutation(TABLE_USERS) for _ in range(-(-count // TABLE_USERS))]
            self.samples.adopt(self.user_gains[:, np.concatenate(turns)[:count]])

    def without_parts(self) -> "Prior":
        """The prior before anything was learned. It shares this one's samples."""
        plain = copy.copy(self)
        plain._modules = self._modules | {"parts": nn.ModuleDict()}
        return plain

    def _arguments(self) -> dict[str, Any]:
        counts = tuple(tuple(values.tolist()) for values in (self.users, self.active_messages))
        told = (self.scenario.users_by_zone, self.scenario.active_by_zone)
        return (super()._arguments() | self._sampling | dict(self.parts)) | {
            "counts": None if counts == told else counts,
            "user_table": self.user_gains is not None,
        }

    def _part(self, name: str, shape: tuple[int, ...], *inputs: Tensor) -> Tensor:
        values: Tensor = self.parts[name](*inputs)
        if values.shape not in (shape, shape[1:], (1, *shape[1:])):
            raise ConfigError(
                f"decoder.{name} returned shape {tuple(values.shape)}. "
                f"It must return log-weights of shape {tuple(shape)}."
            )
        return values.to(self.users.dtype).expand(shape)
