"""Multisource AMP, unrolled."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.layer import AMPLayer, AMPState, residual_variance
from tumatorch.system.codebooks import Codebook, MatrixCodebook


class UnrolledAMP(nn.Module):
    """Runs the layers from ``X = 0`` and ``Z = Y``.

    Args:
        layers: One layer for all iterations, or a list with one for each.
        iterations: How many times a single layer runs; 20 by default.
        group_size: So many consecutive access points pool their antennas. By default all do,
            which is the centralized decoder; 1 is the distributed one.
        tolerance: If set, a trial stops once no access point's residual moves by more than this
            fraction of its norm. It costs one host synchronisation between layers.
        recompute: Recompute each layer in the backward pass instead of storing its activations.
    """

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
        self.layers = nn.ModuleList([layers] if isinstance(layers, AMPLayer) else layers)
        self.iterations = (20 if shared else len(self.layers)) if iterations is None else iterations
        if self.iterations < 1 or not (shared or self.iterations == len(self.layers)):
            raise ConfigError(
                f"{len(self.layers)} layers cannot run {self.iterations} iterations. "
                "Give one layer for all, or one for each."
            )
        self.antennas = cast(AMPLayer, self.layers[0]).antennas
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
        size = min(self.group_size or sites, sites)
        atoms = atoms.grouped(size)
        if absent := -sites % size:
            received = pad(received, (0, absent * self.antennas))

        state, settled = self._first_state(received, codebook), None
        for index in range(self.iterations):
            layer = self.layers[index % len(self.layers)]
            new = (call or self._call)(layer, state, received, codebook, atoms, index)
            if self.tolerance is not None:
                new = new if settled is None else _held(settled, state, new)
                settled = self._movement(state, new) <= self.tolerance
            state = new
            if watch:
                watch(self._cropped(state, sites))
            if settled is not None and bool(settled.all()):
                break
            if refit and state.posterior is not None:
                atoms = atoms.replace(log_prior=refit(state.posterior))
        return self._cropped(state, sites)

    def _first_state(self, received: Tensor, codebook: Codebook) -> AMPState:
        nothing = received.new_zeros(len(received), codebook.shape[-1], received.shape[-1])
        return AMPState(nothing, received, nothing, residual_variance(received, self.antennas))

    def _call(self, layer: nn.Module, *arguments: object) -> AMPState:
        if self.recompute and torch.is_grad_enabled():
            return cast(AMPState, checkpoint(layer, *arguments, use_reentrant=False))
        return cast(AMPState, layer(*arguments))

    def _movement(self, old: AMPState, new: AMPState) -> Tensor:
        change = residual_variance(new.residual - old.residual, self.antennas)
        return (change / new.noise).amax(-1).sqrt()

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
            if isinstance(value, Tensor)
        }
    )
