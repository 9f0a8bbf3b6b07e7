"""The one place where a route is chosen, by looking at the modules and the tensors."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor, nn

from tumatorch.kernels.cpu import CpuRoute, CpuTrainingRoute, is_incremental
from tumatorch.kernels.outer_products import TabledCodebook
from tumatorch.kernels.products import LONG_BLOCK, FixedCodebook, PlanarCodebook
from tumatorch.kernels.route import Route
from tumatorch.kernels.static import StaticRoute, UncheckedRoute
from tumatorch.kernels.tiled import SparseCodebook
from tumatorch.kernels.zonal import CpuMatrix, ZonalRoute
from tumatorch.nn import AMPLayer, Atoms, PosteriorMeanDenoiser, Prior, UnrolledAMP
from tumatorch.nn.base import is_built_in, is_known
from tumatorch.nn.layer import wants_whitening
from tumatorch.nn.network import is_papers
from tumatorch.system.codebooks import FourierCodebook, MatrixCodebook
from tumatorch.system.reach import Reach
from tumatorch.system.scenario import Scenario

Result = TypeVar("Result")
_DENSE = (MatrixCodebook, FourierCodebook)


class Parts(Protocol):
    """What a route is chosen by. ``kernels`` is ``fast``, ``static`` or ``plain``."""

    scenario: Scenario
    prior: Prior
    network: UnrolledAMP
    fusion: nn.Module
    kernels: str


def accelerated(
    compute: Callable[[Any, Atoms], Result],
    codebook: Any,
    atoms: Atoms,
    *,
    parts: Parts,
    signal: Tensor,
    mend: Callable[[Result, list[int]], Result] | None = None,
) -> Result:
    """``compute(codebook, atoms)`` for ``signal``, on the fastest route that keeps the tolerances.

    With no layers to run, ``codebook`` is None. If only some trials stray, ``mend`` is given the
    result and their numbers, and computes them again :func:`plainly`.
    """
    route = first_choice(parts, signal, codebook, atoms)
    result = compute(*route.adopt(codebook, atoms))
    if not (strays := route.strayed()):
        return result
    del route
    if mend and len(strays) < len(signal):
        return mend(result, strays)
    del result
    return plainly(compute, codebook, atoms)


def plainly(compute: Callable[[Any, Atoms], Result], codebook: Any, atoms: Atoms) -> Result:
    return compute(*Route().adopt(codebook, atoms))


def first_choice(parts: Parts, signal: Tensor, codebook: Any, atoms: Atoms) -> Route:
    reach = atoms.reach if parts.network.works_by_zone(atoms.reach) else None
    route = _by_modules(parts, signal, codebook, atoms, reach)
    if reach:
        route = ZonalRoute(route, reach)
    route.keeps_diagonal = is_known(parts.network)
    return route


def _by_modules(
    parts: Parts, signal: Tensor, codebook: Any, atoms: Atoms, reach: Reach | None
) -> Route:
    scenario, network, prior = parts.scenario, parts.network, parts.prior
    pooled = network.grouping(scenario.site_count)[0] > 1
    quantised = getattr(parts.fusion, "quantiser", None) is not None
    # Float64 is asked for to be exact.
    exact = parts.kernels == "plain" or atoms.gains.dtype != torch.float32
    # A quantiser turns any error into a whole step, so no covariance may be left out before one.
    if not exact and all(layer.uses_covariance for layer in network.layers):
        return UncheckedRoute(scenario, TabledCodebook)
    if exact or (quantised and pooled) or not all(map(_has_papers_denoiser, network.layers)):
        return Route()
    sources = (signal, *atoms.tensors(), *network.parameters())
    learns = may_learn(codebook, *sources)
    on_cpu = parts.kernels == "fast" and signal.is_cpu and not learns
    if atoms.tiling:  # Its Onsager term is diagonal, so no covariance is left out.
        sparse = on_cpu and is_papers(network) and not reach and isinstance(codebook, _DENSE)
        return UncheckedRoute(scenario, SparseCodebook if sparse else None)
    # Any other layer may do anything between its calls, so only the denoiser has a shortcut.
    if not is_papers(network):
        checked = any(wants_whitening(x) or x.denoiser.onsager == "full" for x in network.layers)
        own = StaticRoute(scenario, reach) if checked else UncheckedRoute(scenario)
        own.gives_slopes = True
        return own
    route, is_large = StaticRoute(scenario, reach), is_incremental(codebook, len(signal))
    if on_cpu:
        route = CpuRoute(scenario, reach, incremental=is_large and not reach, quantised=quantised)
        route.operator = CpuMatrix if is_large and reach else None
    elif isinstance(codebook, MatrixCodebook) and codebook.shape[1] >= LONG_BLOCK:
        if parts.kernels == "fast" and signal.is_cpu:
            route = CpuTrainingRoute(scenario, reach, incremental=False, quantised=quantised)
            route.operator = None if reach or may_learn(codebook) else FixedCodebook
        elif not (learns or reach):
            route.operator = PlanarCodebook.of
    is_alike = reach is atoms.reach  # Else the layers and the fusion see other access points.
    if not pooled and is_built_in(prior) and is_known(parts.fusion) and is_alike:
        route.shorten(
            atoms, prior.samples.log_gain_span, merge=not (prior.estimate_counts or reach)
        )
    return route


def may_learn(codebook: Any, *sources: Tensor) -> bool:
    """Whether a gradient may be asked for. A user's operator need not show its tensors."""
    if codebook is not None and not isinstance(codebook, _DENSE):
        return torch.is_grad_enabled()
    tensors = (*sources, *(codebook.tensors() if codebook else ()))
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _has_papers_denoiser(layer: AMPLayer) -> bool:
    """With no Onsager term it does not count, since the estimate of the error then fails."""
    denoiser = layer.denoiser
    stock = isinstance(denoiser, PosteriorMeanDenoiser) and is_known(denoiser)
    return stock and denoiser.onsager != "none"
