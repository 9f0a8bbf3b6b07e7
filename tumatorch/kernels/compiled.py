"""The static route's layer as one compiled graph, which serves every iteration and call."""

import copy
import functools
from collections.abc import Callable, Hashable
from typing import Any, cast

import torch
from torch import Tensor
from torch._dynamo.exc import TorchDynamoException
from torch.func import functional_call
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _pytree as pytree

from tumatorch.errors import ResourceError
from tumatorch.kernels.choice import Parts, first_choice, may_learn
from tumatorch.kernels.route import RoutedAtoms
from tumatorch.kernels.static import StaticRoute
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.layer import AMPLayer, AMPState
from tumatorch.nn.network import is_papers
from tumatorch.system.codebooks import Codebook


def can_compile(parts: Parts, atoms: Atoms) -> bool:
    route = first_choice(parts, atoms.gains, None, atoms)
    return type(route) is StaticRoute and is_papers(parts.network) and atoms.reach is None


class CompiledLayers:
    """Keeps the graphs that stand for a layer. The arguments are those of ``torch.compile``.

    A layer is first traced to plain operations, with all that varies as an input. So the compiler
    meets none of the route's Python, and nothing in it can break the graph or cause another.
    """

    def __init__(self, **options: Any) -> None:
        self.options: dict[str, Any] = {"fullgraph": True, "dynamic": False} | options
        self.graphs: dict[Hashable, Callable[..., Any]] = {}
        self._batches: set[int] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"graphs": {}}

    def serving(
        self, parts: Parts, received: Tensor, codebook: Codebook, atoms: Atoms
    ) -> Callable[..., AMPState] | None:
        """What runs the layers of this call, if they are the paper's and need no gradients."""
        sources = (received, *atoms.tensors(), *parts.network.parameters())
        is_static = isinstance(atoms, RoutedAtoms) and type(atoms.route) is StaticRoute
        is_static &= atoms.reach is None
        if not (is_static and is_papers(parts.network)) or may_learn(codebook, *sources):
            return None
        # A size that comes only once, as a run's last batch does, would not repay compiling.
        is_worth_compiling = not self._batches or len(received) in self._batches
        self._batches.add(len(received))
        return (
            functools.partial(self._call, parts.prior.estimate_counts)
            if is_worth_compiling
            else None
        )

    def _call(
        self,
        refits: bool,
        layer: AMPLayer,
        state: AMPState,
        received: Tensor,
        codebook: Codebook,
        atoms: Atoms,
        index: int,
    ) -> AMPState:
        assert isinstance(atoms, RoutedAtoms)
        route = cast(StaticRoute, atoms.route)
        inputs = _inputs(route, layer, state, received, codebook, atoms, index, refits)
        new, records = self._run(route, layer, inputs)
        route.layers += records
        return new

    def _run(self, route: StaticRoute, layer: AMPLayer, inputs: Any) -> tuple[AMPState, Any]:
        leaves, structure = pytree.tree_flatten(inputs)
        # New objects, since a trace would take a tensor that is given twice for one input.
        tensors = [leaf.detach().resolve_conj() for leaf in leaves]
        key = (
            layer.denoiser.onsager,
            *layer.scalars,
            layer.noise_floor,
            route.scenario,
            *((x.shape, x.stride(), x.dtype, x.device) for x in tensors),
        )

        def step(*tensors: Tensor) -> Any:
            return _pure_step(route, layer, *pytree.tree_unflatten(tensors, structure))

        if key not in self.graphs:
            try:
                traced = make_fx(step, tracing_mode="fake")(*tensors)
            except RuntimeError as error:
                raise _failure(error) from error
            self.graphs[key] = torch.compile(traced, **self.options)
        try:
            fields, records = self.graphs[key](*tensors)
        except TorchDynamoException as error:
            raise _failure(error) from error
        return AMPState(*fields), records


def _failure(error: Exception) -> ResourceError:
    """Asks for a tool only where torch says that it is missing."""
    cause = getattr(error, "inner_exception", error)
    reason = f"{type(cause).__name__}: {cause}".splitlines()[0]
    if "No working C++ compiler" in reason:
        advice = "That needs a C++ compiler, such as g++. Install one"
    elif "working triton installation" in reason:
        advice = "On a GPU that needs Triton. Install it"
    else:
        advice = f"The fault may lie with torch {torch.__version__}. Try another version"
    return ResourceError(
        f"The layers could not be compiled ({reason}). {advice}, or leave out compile."
    )


def _inputs(
    route: StaticRoute,
    layer: AMPLayer,
    state: AMPState,
    received: Tensor,
    codebook: Codebook,
    atoms: Atoms,
    index: int,
    refits: bool,
) -> tuple[Any, ...]:
    """All the tensors that a layer reads, shaped alike in every iteration."""
    log_prior = atoms.log_prior
    if refits:  # From the second layer on, each trial and group has its own.
        shape = (len(received), *atoms.gains.shape[:2], *log_prior.shape[-2:])
        log_prior = log_prior.expand(shape).clone(memory_format=torch.contiguous_format)
    return (
        (state.channels.contiguous(), state.residual.contiguous(), received, codebook),
        Atoms(atoms.gains, atoms.log_weights, log_prior),
        {f"scalars.{name}": layer._scalar(name, index)[None].clone() for name in layer.scalars},
        {name: held for name, held in vars(route).items() if isinstance(held, Atoms | Tensor)},
    )


def _pure_step(
    route: StaticRoute,
    layer: AMPLayer,
    signals: tuple[Tensor, Tensor, Tensor, Codebook],
    atoms: Atoms,
    scalars: dict[str, Tensor],
    held: dict[str, Any],
) -> tuple[list[Tensor], list[tuple[Tensor, Tensor]]]:
    """The next state's fields, and what the route records to judge its error by."""
    channels, residual, received, codebook = signals
    route = copy.copy(route)
    vars(route).update(held, layers=[])
    state = AMPState(channels, residual, channels, residual)  # No layer reads the last two.
    arguments = (state, received, codebook, RoutedAtoms(**vars(atoms), route=route), 0)
    return functional_call(layer, scalars, arguments).tensors(), route.layers
