"""Multisource AMP, unrolled."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Module
from tumatorch.nn.layer import AMPLayer, AMPState, noise_by_site, residual_variance
from tumatorch.system.codebooks import Codebook, MatrixCodebook

if TYPE_CHECKING:

    class Layers(nn.ModuleList):
        """Lets a type checker see what the list holds."""

        def __getitem__(self, index: int) -> AMPLayer: ...  # type: ignore[override]

        def __iter__(self) -> Iterator[AMPLayer]: ...

else:
    Layers = nn.ModuleList


class UnrolledAMP(Module):
    """Runs the layers, from their ``initial_state``.

    Args:
        layers: One layer for all iterations, or a list with one for each.
        iterations: How many times a single layer runs; 20 by default.
        group_size: So many consecutive access points pool their antennas. By default all do,
            which is the centralized decoder; 1 is the distributed one.
        tolerance: If set, a trial stops once no access point's residual moves by more than this
            fraction of its norm. It costs one host synchronisation between layers.
        recompute: Recompute each layer in the backward pass instead of storing its activations.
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
        refit: Callable[[Tensor], Tensor] | None = None,
        watch: Callable[[AMPState], None] | None = None,
        call: Callable[..., AMPState] | None = None,
    ) -> AMPState:
        """The state after the last layer.

        Args:
            received: ``Y``, ``(trials, N, F)`` or ``(N, F)``, complex.
            codebook: ``C``, ``(trials, N, U * M)`` or ``(N, U * M)``, or its operator.
            atoms: What a :class:`Prior` returns.
            refit: Maps a layer's posterior to the next layer's log-prior.
            watch: Called with the state after each layer.
            call: Runs each layer, as ``call(layer, *its_arguments)``.
        """
        codebook = codebook if isinstance(codebook, Codebook) else MatrixCodebook(codebook)
        received = received[None] if received.ndim == 2 else received
        sites = atoms.gains.shape[-1]
        size = self.grouping(sites)[0]
        atoms = atoms.grouped(size)
        if absent := -sites % size:
            received = pad(received, (0, absent * self.antennas))

        state, settled = self._initial_state(received, codebook, atoms), None
        for index in range(self.iterations):
            layer = self.layers[index % len(self.layers)]
            new = (call or self._call)(layer, state, received, codebook, atoms, index)
            if self.tolerance is not None:
                new = new if settled is None else _held(settled, state, new)
                settled = self._movement(state, new) <= self.tolerance
            state = new
            if watch:
                watch(self._cropped(state, sites))
            if settled is not None and not settled.is_meta and bool(settled.all()):
                break
            if refit and state.posterior is not None:
                atoms = atoms.replace(log_prior=refit(state.posterior))
        return self._cropped(state, sites)

    def grouping(self, sites: int) -> tuple[int, int]:
        """The size and the number of the groups that ``sites`` access points form."""
        size = min(self.group_size or sites, sites)
        return size, -(-sites // size)

    def _arguments(self) -> dict[str, Any]:
        layers = list(self.layers) if len(self.layers) > 1 else self.layers[0]
        return super()._arguments() | {"layers": layers, "recompute": False}

    def _initial_state(self, received: Tensor, codebook: Codebook, atoms: Atoms) -> AMPState:
        """Of layers of several kinds, the first state that has the fields of all."""
        makers = {type(layer).initial_state: layer for layer in reversed(self.layers)}
        if len(makers) > 1:
            makers.pop(AMPLayer.initial_state, None)
        kinds = [layer for layer in self.layers if layer in makers.values()]
        states = [layer.initial_state(received, codebook, atoms) for layer in kinds]
        for state in states:
            if all(isinstance(state, type(other)) for other in states):
                return state
        raise ConfigError(
            f"The layers need different states: {', '.join(type(s).__name__ for s in states)}. "
            "Give one of them an initial_state whose class extends all of these."
        )

    def _call(self, layer: AMPLayer, *arguments: object) -> AMPState:
        if self.recompute and torch.is_grad_enabled():
            return cast(AMPState, checkpoint(layer, *arguments, use_reentrant=False))
        return layer(*arguments)

    def _movement(self, old: AMPState, new: AMPState) -> Tensor:
        change = residual_variance(new.residual - old.residual, self.antennas)
        return (change / noise_by_site(new.noise)).amax(-1).sqrt()

    def _cropped(self, state: AMPState, sites: int) -> AMPState:
        """Without the access points that only filled the last group."""
        columns = sites * self.antennas
        return state.replace(
            channels=state.channels[..., :columns],
            residual=state.residual[..., :columns],
            effective=state.effective[..., :columns],
            noise=state.noise[..., :sites],
        )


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
