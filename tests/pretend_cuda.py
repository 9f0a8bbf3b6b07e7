"""A CUDA device for machines that have none.

Values stay on the CPU, so every result is real. A tensor whose storage is marked reports
``cuda:0``, and each torch call is held to CUDA's rules of placement. This says nothing of CUDA's
kernels, their rounding, their memory or their speed.
"""

import collections
import contextlib
import inspect
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

import tumatorch

CUDA = torch.device("cuda", 0)
PACKAGE = str(Path(tumatorch.__file__).parent)
FREE_BYTES = 2**34
# These wait for the device, to read a value or to learn the size of their result.
READING = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__"}
READING |= {"equal", "allclose", "nonzero", "unique", "unique_consecutive", "masked_select"}
# These take operands from any device, and their result lies where the first does.
UNMIXED = {"copy_", "expand_as", "view_as", "__deepcopy__", "_has_compatible_shallow_copy_type"}
UNMIXED |= {"__set__", "backward"}
JOINING = {"cat", "stack"}
PRODUCTS = {"matmul", "__matmul__", "mm", "bmm"}
HostGenerator = torch.Generator


class Misplaced(RuntimeError):
    """CUDA would have refused this call."""


class AnyGenerator(type(HostGenerator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, HostGenerator)


class Generator(HostGenerator, metaclass=AnyGenerator):
    """Draws the CPU's numbers wherever it claims to be, so the two devices can be compared."""

    device = None

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.device = CUDA if names_cuda(device) else torch.device(device)
        return generator


def names_cuda(device):
    return isinstance(device, int) or str(device).startswith("cuda")


def tensors_in(value):
    if not isinstance(value, (list, tuple, dict)):
        return [value] if isinstance(value, Tensor) else []
    parts = value.values() if isinstance(value, dict) else value
    return [tensor for part in parts for tensor in tensors_in(part)]


def storage_of(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def is_marked(tensor):
    return hasattr(storage_of(tensor), "on_pretend_cuda")


def marked(value):
    for tensor in tensors_in(value):
        storage_of(tensor).on_pretend_cuda = True
    return value


def caller():
    """The package's innermost file and function on the stack."""
    frame = inspect.currentframe()
    while frame and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    return frame and f"{Path(frame.f_code.co_filename).name}:{frame.f_code.co_name}"


class PretendCuda(TorchFunctionMode):
    """Raises :class:`Misplaced` where CUDA would refuse a call.

    Attributes:
        model: What ``torch.cuda.get_device_name`` gives.
        waits: How often each function made the host wait, by a read or by a copy either way.
        calls: How many torch calls have run on the device.
    """

    def __init__(self):
        super().__init__()
        self.model, self.waits, self.calls = "Pretend A", collections.Counter(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, *args, **kwargs)
        operands = tensors_in([*args, *kwargs.values()])
        there = self._placed(name, args, kwargs, operands)
        self.calls += there
        if there and "device" in kwargs:
            kwargs["device"] = "cpu"
        result = function(*args, **kwargs)
        if name in ("tensor", "as_tensor", "new_tensor"):
            source = args[name == "new_tensor"]
            if there != any(map(is_marked, tensors_in(source))):
                self.waits[caller()] += 1
                result = result.clone()
        if there:
            marked([new for new in tensors_in(result) if all(new is not old for old in operands)])
        return result

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name not in ("device", "is_cuda", "is_cpu", "grad") or not is_marked(tensor):
            return getter(tensor)
        if name == "grad":
            return marked(getter(tensor))
        return {"device": CUDA, "is_cuda": True, "is_cpu": False}[name]

    def _moved(self, name, tensor, *targets, copy=False, **options):
        was, dtype = is_marked(tensor), tensor.dtype
        there = {"cpu": False, "cuda": True}.get(name, was)
        for target in (*targets, *options.values()):
            if isinstance(target, Tensor):
                there, dtype = is_marked(target), target.dtype
            elif isinstance(target, str | torch.device):
                there = names_cuda(target)
            elif isinstance(target, torch.dtype):
                dtype = target
        if there != was and tensor.numel():
            self.waits[caller()] += 1
        result = tensor.to(dtype, copy=copy or there != was)
        return marked(result) if there else result

    def _placed(self, name, args, kwargs, operands):
        """Whether the call runs on the device, once it is found to be allowed."""
        on_host = [tensor for tensor in operands if not is_marked(tensor)]
        there = len(on_host) < len(operands)
        on_host = on_host if there else []
        if name in ("__getitem__", "__setitem__"):
            return self._indexed(*args)
        if name in UNMIXED or name.startswith("new_"):
            there = is_marked(operands[0])
        elif any((tensor.ndim and tensor.numel()) or name in JOINING for tensor in on_host):
            raise Misplaced(f"{name} got tensors on two devices, cuda:0 and the CPU.")
        elif on_host and name.endswith("_") and not name.endswith("__") and on_host[0] is args[0]:
            raise Misplaced(f"{name} writes a result from cuda:0 into a tensor on the CPU.")
        if there and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise Misplaced("A tensor on device cuda:0 cannot become a NumPy array.")
        if there and name in PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
            raise Misplaced("CUDA has no matrix product of integers.")
        if there and name in READING:
            self.waits[caller()] += 1
        if kwargs.get("device") is not None:
            there = names_cuda(kwargs["device"])
        if (generator := kwargs.get("generator")) and names_cuda(generator.device) != there:
            expected = "cuda" if there else "cpu"
            raise Misplaced(
                f"Expected a '{expected}' device type for generator but found "
                f"'{generator.device.type}'"
            )
        return there

    def _indexed(self, tensor, index, value=None):
        there, indices = is_marked(tensor), [one for one in tensors_in(index) if one.ndim]
        if not there and any(map(is_marked, indices)):
            raise Misplaced("A tensor on the CPU got an index on cuda:0.")
        if indices and isinstance(value, Tensor) and value.ndim and is_marked(value) != there:
            raise Misplaced("Values are put by index into a tensor on another device.")
        if there and any(one.dtype == torch.bool or not is_marked(one) for one in indices):
            self.waits[caller()] += 1
        return there


@contextlib.contextmanager
def pretend_cuda():
    """Meanwhile torch has one GPU. Yields its :class:`PretendCuda`."""
    mode, run_backward, apply = (
        PretendCuda(),
        torch.autograd._engine_run_backward,
        BackwardCFunction.apply,
    )

    def backward_under_the_rules(*args, **kwargs):
        # Torch leaves a mode while it serves a call, and `backward` is one call.
        with mode:
            return run_backward(*args, **kwargs)

    def apply_to_marked_gradients(context, *gradients):
        there = any(map(is_marked, tensors_in(context.saved_tensors)))
        return apply(context, *(marked(gradients) if there else gradients))

    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "mem_get_info": (FREE_BYTES, FREE_BYTES),
        "get_device_capability": (7, 0),
        "get_rng_state": torch.zeros(1, dtype=torch.uint8),
        "is_current_stream_capturing": False,
        "is_bf16_supported": True,
    }
    answers |= dict.fromkeys(["memory_reserved", "memory_allocated", "max_memory_allocated"], 0)
    answers |= dict.fromkeys(["synchronize", "empty_cache", "set_device", "set_rng_state", "init"])
    functions = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}
    with (
        mock.patch.multiple(torch.cuda, get_device_name=lambda *_: mode.model, **functions),
        mock.patch.object(torch.cuda, "default_generators", (Generator("cuda"),)),
        mock.patch.object(torch, "Generator", Generator),
        mock.patch.object(torch.autograd, "_engine_run_backward", backward_under_the_rules),
        mock.patch.object(BackwardCFunction, "apply", apply_to_marked_gradients),
        mode,
    ):
        yield mode
