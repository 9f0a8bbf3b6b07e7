"""Frozen dataclasses of tensors that move, compare and pass through torch's transforms."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

Batch = TypeVar("Batch", bound="Record")
# Each record's class, under itself. The compiler of torch 2.6 can return a new record only if it
# reached the class from a global name.
_CLASSES: dict[type, Any] = {}


class Record:
    """Base of a ``@dataclass(frozen=True, eq=False)`` whose fields are mostly tensors."""

    # A copy goes through a dataclass's constructor, unless that may change what it is given.
    _copies_by_init = True

    def __init_subclass__(cls) -> None:
        _CLASSES[cls] = cls
        pytree.register_pytree_node(
            cls,
            lambda record: _flatten(record, lambda _, value: value),
            lambda values, context: _unflatten(cls, values, *context),
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            flatten_with_keys_fn=lambda record: _flatten(
                record, lambda name, value: (pytree.GetAttrKey(name), value)
            ),
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        # The compiler of torch 2.6 cannot follow `dataclasses.replace`.
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        kept = {field.name: getattr(self, field.name) for field in fields if field.init}
        return _CLASSES[type(self)](**{**kept, **changes})

    def tensors(self) -> list[Tensor]:
        """Every tensor that it holds."""
        return pytree.tree_leaves(self)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with ``function`` applied to every tensor."""
        mapped: Self = pytree.tree_map_only(Tensor, function, self)
        return mapped

    def detach(self) -> Self:
        """A copy that carries no gradient."""
        return self.map(Tensor.detach)

    def to(self, *arguments: Any, **options: Any) -> Self:
        """As ``Tensor.to``. A dtype sets the precision: complex stays complex, and counts whole."""
        return self.map(lambda tensor: _moved(tensor, arguments, options))

    def __eq__(self, other: object) -> bool:
        (ours, shape), (theirs, other_shape) = map(pytree.tree_flatten, (self, other))
        return shape == other_shape and all(map(_equal, ours, theirs))

    __hash__ = object.__hash__


def joined(batches: Sequence[Batch]) -> Batch:
    """Records of one kind, with their tensors joined along the first axis."""
    whole: Batch = pytree.tree_map(lambda *parts: torch.cat(parts), *batches)
    return whole


def _flatten(record: Any, entry: Callable[[str, Any], Any]) -> tuple[list[Any], Any]:
    declared = dataclasses.fields(record) if _has_own_init(record) else ()
    fields = {field.name: getattr(record, field.name) for field in declared} or dict(vars(record))
    # By the annotation too, since `vmap` flattens records with numbers in the tensors' places.
    annotated = [field.name for field in declared if field.type in (Tensor, Tensor | None)]
    nested = [
        name
        for name, value in fields.items()
        if _holds_tensors(value) or (value is not None and name in annotated)
    ]
    return [entry(name, fields.pop(name)) for name in nested], [nested, fields]


def _has_own_init(record: Any) -> bool:
    return record._copies_by_init and hasattr(record, "__dataclass_fields__")


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, tuple | list | dict):
        return all(map(_holds_tensors, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Tensor | Record)


def _unflatten(kind: Any, values: Any, names: list[str], others: dict[str, Any]) -> Any:
    fields = dict(zip(names, values, strict=True), **others)
    if _has_own_init(kind):
        return kind(**fields)
    record = object.__new__(kind)
    vars(record).update(fields)
    return record


def _moved(tensor: Tensor, arguments: Any, options: Any) -> Tensor:
    whole = not (tensor.is_floating_point() or tensor.is_complex())
    real = torch.float32 if whole else tensor.dtype.to_real()
    target = tensor.new_empty(0, dtype=real).to(*arguments, **options)
    dtype = target.dtype.to_complex() if tensor.is_complex() else target.dtype.to_real()
    kept = {key: options[key] for key in ("non_blocking", "copy") if key in options}
    return tensor.to(target.device, tensor.dtype if whole else dtype, **kept)


def _equal(ours: Tensor, theirs: Tensor) -> bool:
    """NaN marks an empty seat, so it equals itself."""
    alike = (ours.shape, ours.dtype, ours.device) == (theirs.shape, theirs.dtype, theirs.device)
    return alike and (
        torch.equal(ours, theirs) or torch.allclose(ours, theirs, rtol=0, atol=0, equal_nan=True)
    )
