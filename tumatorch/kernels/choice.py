"""The one place where a route is chosen."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from tumatorch.kernels.cpu import CpuRoute, is_incremental
from tumatorch.kernels.route import Route, Workload
from tumatorch.kernels.sparse_backward import SparseBackwardRoute
from tumatorch.kernels.static import StaticRoute
from tumatorch.nn.atoms import Atoms

Result = TypeVar("Result")


def accelerated(
    compute: Callable[[Any, Atoms], Result], codebook: Any, atoms: Atoms, **workload: Any
) -> Result:
    """``compute(codebook, atoms)`` on the fastest route that keeps to the tolerances.

    The keywords are those of a :class:`Workload`. With no layers to run, ``codebook`` is None.
    """
    work = Workload(**workload)
    route = first_choice(work, codebook, atoms)
    result = compute(*route.adopt(codebook, atoms))
    if route.strayed():
        del result, route
        result = compute(*Route(work).adopt(codebook, atoms))
    return result


def first_choice(work: Workload, codebook: Any, atoms: Atoms) -> Route:
    # Float64 is asked for to be exact. With no Onsager term, the error estimate does not hold.
    exact = work.kernels == "plain" or atoms.gains.dtype != torch.float32 or work.onsager == "none"
    # A quantiser turns any error into a whole step, so no covariance may be left out before one.
    if exact or work.own_denoiser or (work.quantised and work.group_size > 1):
        return Route(work)
    if work.kernels == "static" or work.own_layers or not atoms.gains.is_cpu:
        return StaticRoute(work)
    if not work.gradients:
        return CpuRoute(work)
    once = not work.recomputes and work.group_size > 1
    if once and is_incremental(codebook, work) and not codebook.matrix.requires_grad:
        return SparseBackwardRoute(work)
    return StaticRoute(work)
