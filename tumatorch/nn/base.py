"""The base classes of the built-in modules, and tests of whether a module is built in."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from tumatorch.system.scenario import Scenario

_CONTAINERS = (nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)


class Module(nn.Module):
    """A module whose ``to(dtype)`` sets the precision of complex tensors, and keeps them complex.

    Torch's own would drop their imaginary parts, in place.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def by_parts(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            return torch.view_as_complex(fn(torch.view_as_real(tensor.resolve_conj())))

        super()._apply(by_parts, recurse)
        return self

    def _arguments(self) -> dict[str, Any]:
        """The arguments that would build this module as it is now, apart from its weights."""
        names = inspect.signature(library_class(self)).parameters
        return {name: getattr(self, name) for name in names if hasattr(self, name)}


class Stage(Module):
    """A built-in front end or check. It is given only what an operator would know."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.scenario = scenario.as_known()


def library_class(module: object) -> type:
    """The nearest class of ``tumatorch.nn`` that ``module`` is of, or else ``object``."""
    kinds = type(module).__mro__
    return next((kind for kind in kinds if kind.__module__.startswith("tumatorch.nn.")), object)


def replaces(module: object, name: str) -> bool:
    """Whether a user's class, or the instance itself, has its own ``name`` over the library's."""
    kinds = type(module).__mro__
    own = kinds[: kinds.index(library_class(module))]
    return any(name in vars(owner) for owner in (module, *own))


def is_built_in(module: object) -> bool:
    """Whether a module has a built-in class and replaces no method, whatever its children are.

    A subclass that replaces no method computes what its base does, and so counts as that.
    """
    base, kinds = library_class(module), type(module).__mro__
    if base is object:
        return type(module) in _CONTAINERS
    names = {name for owner in (module, *kinds[: kinds.index(base)]) for name in vars(owner)}
    members = (getattr(base, name, None) for name in names - {"__init__"})
    return not any(inspect.isfunction(one) or isinstance(one, property) for one in members)


def has_hooks(module: nn.Module) -> bool:
    """Whether a hook may change its input or its output."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def is_known(*trees: nn.Module) -> bool:
    """Whether these modules and all their children are built in, and have no hooks."""
    modules = (module for tree in trees for module in tree.modules())
    return all(is_built_in(m) and not has_hooks(m) for m in modules)
