"""What the library's modules share: safe casts, and a way to tell them from a user's."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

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


def library_class(module: object) -> type:
    """The nearest class of ``tumatorch.nn`` that ``module`` is of, or else ``object``."""
    kinds = type(module).__mro__
    return next((kind for kind in kinds if kind.__module__.startswith("tumatorch.nn.")), object)


def is_built_in(module: object) -> bool:
    """Whether it is of a library class, with no method replaced. Its parts may be a user's."""
    kind = type(module)
    replaced = any(callable(getattr(kind, name, None)) for name in vars(module))
    return (kind is library_class(module) or kind in _CONTAINERS) and not replaced


def is_known(*trees: nn.Module) -> bool:
    """Whether the library can tell what they compute: all parts are built in, and have no hook."""
    modules = (module for tree in trees for module in tree.modules())
    return all(is_built_in(m) and not (m._forward_hooks or m._forward_pre_hooks) for m in modules)
