"""Multisource AMP, unrolled."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from tumatorch.errors import ConfigError, DataError
from tumatorch.nn.atoms import Atoms, zones_as_groups
from tumatorch.nn.base import Module, is_known, library_class
from tumatorch.nn.layer import (
    AMPLayer,
    AMPState,
    SlotState,
    noise_by_site,
    residual_variance,
    running,
)
from tumatorch.nn.measurement import Assumptions, Measurement
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.reach import Reach, zonal_codebook
from tumatorch.system.tiles import TiledCodebook, Tiling

if TYPE_CHECKING:

    class Layers(nn.ModuleList):
        """Lets a type checker see what the list holds."""

        def __getitem__(self, index: int) -> AMPLayer: ...  # type: ignore[override]

        def __iter__(self) -> Iterator[AMPLayer]: ...

else:
    Layers = nn.ModuleList


class UnrolledAMP(Module):
    """The unrolled network: it runs the layers in turn, starting from their ``initial_state``.

    Args:
        layers: One layer for all iterations, or a list with one for each.
        iterations: How many times a single layer runs; 20 by default.
        group_size: So many consecutive access points pool their antennas. By default all do,
            which is the centralized decoder; 1 is the distributed one.
        tolerance: If set, a trial stops once no access point's residual moves by more than this
            fraction of its norm. It costs one host synchronisation between layers.
        recompute: Recompute each layer in the backward pass instead of storing its activations.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks, atoms = tt.simulate(scenario), tt.nn.Prior(scenario, samples=50)()
        >>> network = tt.nn.UnrolledAMP(tt.nn.AMPLayer(tt.PosteriorMeanDenoiser(), antennas=4), 5)
        >>> state = network(blocks.received, blocks.codebook, atoms)
        >>> bool(state.residual.norm() < blocks.received.norm())
        True
    """

    __call__: Callable[..., AMPState]

    def __init__(
        self,
        layers: AMPLayer | Sequence[AMPLayer],
        iterations: int | None = None,
        *,
        group_size: int | None = None,
        tolerance: float | None = None,
        recompute: bool = False,
    ) -> None:
        super().__init__()
        shared = isinstance(layers, AMPLayer)
        self.layers = Layers([layers] if isinstance(layers, AMPLayer) else layers)
        self.iterations = (20 if shared else len(self.layers)) if iterations is None else iterations
        if self.iterations < 1 or not (shared or self.iterations == len(self.layers)):
            raise ConfigError(
                f"{len(self.layers)} layers cannot run {self.iterations} iterations. "
                "Give one layer for all, or one for each."
            )
        self.antennas = self.layers[0].antennas
        self.group_size, self.tolerance, self.recompute = group_size, tolerance, recompute

    def forward(
        self,
        received: Tensor,
        codebook: Tensor | Codebook,
        atoms: Atoms,
        *,
        noise: Tensor | None = None,
        refit: Callable[[Tensor], Tensor] | None = None,
        watch: Callable[[AMPState], None] | None = None,
        call: Callable[..., AMPState] | None = None,
    ) -> AMPState:
        """The state after the last layer.

        Args:
            received: ``Y``, ``(trials, N, F)`` or ``(N, F)``. It is real only if ``C`` is.
            codebook: ``C``, ``(trials, N, U * M)`` or ``(N, U * M)``, or its operator.
            atoms: What a :class:`Prior` returns.
            noise: ``(trials, B)``, the variance of the receiver's noise, for layers that use it.
            refit: Maps a layer's posterior to the next layer's log-prior.
            watch: Called with the state after each layer.
            call: Runs each layer, as ``call(layer, *its_arguments)``.
        """
        received = received[None] if received.ndim == 2 else received
        tiling, reach, by_zone = atoms.tiling, atoms.reach, self.works_by_zone(atoms.reach)
        sites = reach.site_count if reach else atoms.gains.shape[-1]
        size = self.grouping(sites)[0]
        given = Measurement(received, codebook, noise, assumed=Assumptions(tiling))  # type: ignore[arg-type]
        given = self._inward(_in_one_field(given), tiling, -sites % size)
        atoms = atoms.replace(log_prior=_for_each_tile(atoms.log_prior, tiling))
        if reach and by_zone:
            atoms = atoms.grouped(min(size, reach.sites.shape[1])).zone_by_zone()
            given = given.replace(
                codebook=zonal_codebook(given.codebook, reach, len(given.received))
            )
        else:
            atoms = atoms.everywhere().grouped(size)
        signals = given.received, given.codebook

        def outward(state: AMPState) -> AMPState:
            state = self._without_absent(state, sites) if not by_zone else state
            if reach:
                state = _by_zone(state, len(reach.sites)) if by_zone else _in_reach(state, reach)
            state = state.replace(measurement=None)
            return SlotState.of(state, tiling) if tiling else state

        state, settled = _on(given, self._initial_state, *signals, atoms), None
        for index in range(self.iterations):
            layer, state = self.layers[index % len(self.layers)], state.replace(measurement=given)
            step = (call, layer) if call else (layer,)
            if self.recompute and torch.is_grad_enabled():
                new = checkpoint(
                    _on, given, *step, state, *signals, atoms, index, use_reentrant=False
                )
            else:
                new = _on(given, *step, state, *signals, atoms, index)
            if self.tolerance is not None:
                # A lone trial that has come this far has not settled.
                new = new if settled is None or len(received) == 1 else _held(settled, state, new)
                movement = self._movement(state, new, atoms).view(-1, atoms.tiles).amax(1)
                settled = (movement <= self.tolerance).repeat_interleave(atoms.tiles)
            state = new
            if watch:
                watch(outward(state))
            if settled is not None and not settled.is_meta and bool(settled.all()):
                break
            if refit and state.posterior is not None:
                posterior = state.posterior[:: atoms.tiles]
                if atoms.reach:
                    posterior = _zones_apart(posterior, len(atoms.reach.sites))
                log_prior = refit(posterior)
                log_prior = zones_as_groups(log_prior, posterior.shape[1]) if by_zone else log_prior
                atoms = atoms.replace(log_prior=_for_each_tile(log_prior, tiling))
        return outward(state)

    def works_by_zone(self, reach: Reach | None) -> bool:
        """Whether there is a reach, and the layers need look only at each zone's access points."""
        if reach is None or self.grouping(reach.site_count)[1] not in (1, reach.site_count):
            return False
        return is_known(self) and all(layer.works_by_zone for layer in self.layers)

    def grouping(self, sites: int) -> tuple[int, int]:
        """The size and the number of the groups that ``sites`` access points form."""
        size = min(self.group_size or sites, sites)
        return size, -(-sites // size)

    def _arguments(self) -> dict[str, Any]:
        layers = list(self.layers) if len(self.layers) > 1 else self.layers[0]
        return super()._arguments() | {"layers": layers, "recompute": False}

    def _initial_state(self, received: Tensor, codebook: Codebook, atoms: Atoms) -> AMPState:
        """Of layers of several kinds, the first state that has the fields of all."""
        makers: dict[Callable[..., AMPState], AMPLayer] = {}
        for layer in self.layers:
            makers.setdefault(type(layer).initial_state, layer)
        if len(makers) > 1:
            makers.pop(AMPLayer.initial_state, None)
        states = [layer.initial_state(received, codebook, atoms) for layer in makers.values()]
        for state in states:
            if all(isinstance(state, type(other)) for other in states):
                return state
        raise ConfigError(
            f"The layers need different states: {', '.join(type(s).__name__ for s in states)}. "
            "Give one of them an initial_state whose class extends all of these."
        )

    def _movement(self, old: AMPState, new: AMPState, atoms: Atoms) -> Tensor:
        change = atoms.copies(residual_variance(new.residual - old.residual, self.antennas))
        return (change / noise_by_site(new.noise)).amax(-1).sqrt()

    def _inward(self, given: Measurement, tiling: Tiling | None, absent: int) -> Measurement:
        """As the layers see it: each tile is a trial, and ``absent`` APs fill the last group."""
        received, codebook, noise = given.received, given.codebook, given.noise
        if tiling:
            codebook = TiledCodebook(codebook, tiling, len(received))
            received = tiling.cut(received).flatten(0, 1)
        if absent:
            received = pad(received, (0, absent * self.antennas))
        if noise is not None:
            noise = torch.cat([noise, noise[:, -1:].expand(-1, absent)], -1) if absent else noise
            noise = (
                tiling.shortening * noise.repeat_interleave(tiling.count, 0) if tiling else noise
            )
        return Measurement(received, codebook, noise, assumed=given.assumed)

    def _without_absent(self, state: AMPState, sites: int) -> AMPState:
        """Without the access points that only filled the last group."""
        columns = sites * self.antennas
        return state.replace(
            channels=state.channels[..., :columns],
            residual=state.residual[..., :columns],
            effective=state.effective[..., :columns],
            noise=state.noise[..., :sites],
        )


def _in_one_field(given: Measurement) -> Measurement:
    """A real matrix serves a complex signal too, but not the other way round."""
    received, codebook = given.received, given.codebook
    if (
        not isinstance(codebook, MatrixCodebook)
        or codebook.entries.is_complex() == received.is_complex()
    ):
        return given
    if not received.is_complex():
        raise DataError(
            "received is real and the codebook complex. Make both real, or both complex."
        )
    return given.replace(codebook=MatrixCodebook(codebook.entries.to(received.dtype)))


def _by_zone(state: AMPState, zones: int) -> AMPState:
    """The zones of a :class:`ZonalCodebook`, each below the one before, as rows usually are."""

    def stacked(rows: Tensor) -> Tensor:
        return rows.unflatten(-1, (zones, -1)).transpose(1, 2).flatten(1, 2)

    return state.replace(
        channels=stacked(state.channels),
        effective=stacked(state.effective),
        noise=stacked(state.noise if state.noise.ndim == 3 else state.noise[:, None]),
        posterior=None if state.posterior is None else _zones_apart(state.posterior, zones),
    )


def _zones_apart(posterior: Tensor, zones: int) -> Tensor:
    return posterior.squeeze(2).unflatten(1, (zones, -1)).transpose(1, 2)


def _in_reach(state: AMPState, reach: Reach) -> AMPState:
    """Each zone's rows and noise at its own access points alone."""

    def taken(rows: Tensor) -> Tensor:
        by_zone = (
            rows.unflatten(1, (len(reach.sites), -1)) if rows.ndim == 3 else rows[:, None, None]
        )
        return reach.take(by_zone).flatten(1, 2)

    return state.replace(
        channels=taken(state.channels), effective=taken(state.effective), noise=taken(state.noise)
    )


def is_papers(network: UnrolledAMP) -> bool:
    """Whether every layer is the paper's AMP iteration, with at most its scalars learned."""
    return is_known(network) and all(library_class(layer) is AMPLayer for layer in network.layers)


def _on(measurement: Measurement, step: Callable[..., AMPState], *arguments: Any) -> AMPState:
    """Take a step, during which the layers of this thread can read ``measurement``."""
    if torch.compiler.is_compiling():
        return step(*arguments)
    token = running.set(measurement)
    try:
        return step(*arguments)
    finally:
        running.reset(token)


def _for_each_tile(log_prior: Tensor, tiling: Tiling | None) -> Tensor:
    by_trial = log_prior.ndim > 3 and len(log_prior) > 1
    return log_prior.repeat_interleave(tiling.count, 0) if tiling and by_trial else log_prior


def _held(settled: Tensor, old: AMPState, new: AMPState) -> AMPState:
    """Hold settled trials still, so that none depends on the others in its batch."""
    return new.replace(
        **{
            name: torch.where(settled.view(-1, *[1] * (value.ndim - 1)), getattr(old, name), value)
            for name, value in vars(new).items()
            # What has no trial axis, such as a shared codebook's factors, is no trial's own.
            if isinstance(value, Tensor) and value.shape[:1] == settled.shape
        }
    )
