"""Choosing a device, and refusing what does not fit in its memory."""

import math
import os
import warnings
from pathlib import Path

import psutil
import torch

from tumatorch.errors import ConfigError, ResourceError, warn

CPU = torch.device("cpu")
GIB = 2**30
# Which of these Slurm sets for a job with GPUs depends on its version and its configuration.
_SLURM_GPUS = ("SLURM_GPUS_ON_NODE", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS")
_OUT_OF_MEMORY = ("DefaultCPUAllocator", "out of memory", "ALLOC_FAILED")


def resolve_device(name: torch.device | str) -> torch.device:
    """A device that exists. ``auto`` is CUDA where there is one, and otherwise the CPU."""
    if name == "auto":
        usable, trouble = cuda_status()
        name = "cuda" if usable else "cpu"
        if any(map(os.environ.get, _SLURM_GPUS)) and not (usable or torch.version.cuda):
            trouble = f"Slurm granted this job a GPU. {without_cuda()}"
        if trouble:
            warn(f"device=auto runs on the CPU. {trouble}")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ConfigError(f"device is {name!r}. Set it to auto, cpu, cuda or cuda:N.") from None
    if device.type == "cuda" and (trouble := cuda_status()[1]):
        raise ResourceError(f"device={name} cannot be used. {trouble}")
    backend = getattr(torch, device.type, None)
    found = backend.device_count() if backend and hasattr(backend, "device_count") else 0
    if device.type not in ("cpu", "meta") and (device.index or 0) >= found:
        raise ResourceError(
            f"device={name}, but torch {torch.__version__} finds {found} {device.type.upper()} "
            "devices. Set device=cpu, or install a build of torch for your accelerator."
        )
    return device


def without_cuda() -> str:
    """What to tell someone who has a GPU and a build of torch that cannot use one."""
    return (
        f"torch {torch.__version__} is built without CUDA. Install a CUDA build of torch, or ask "
        "for no GPU."
    )


def cuda_status() -> tuple[bool, str | None]:
    """Whether CUDA works, and if not, why. A machine that simply has no GPU needs no reason."""
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        usable = torch.cuda.is_available()
        # Torch complains only once a process, but the driver lists its GPUs whatever its age.
        if usable or not torch.version.cuda or not (complaints or torch.cuda.device_count()):
            return usable, None
    reason = "the NVIDIA driver is likely too old for it"
    if complaints:
        reason = str(complaints[0].message).partition(". ")[0].rstrip(".")
    return False, (
        f"torch {torch.__version__} is built for CUDA {torch.version.cuda}, which did not start "
        f"({reason}). Update the driver, install a torch built for the CUDA version that "
        "nvidia-smi shows, or set device=cpu."
    )


def gpu_model(device: torch.device) -> str | None:
    """The name of a CUDA device's model, on which its random numbers may depend."""
    return torch.cuda.get_device_name(device) if device.type == "cuda" else None


def ran_out(error: BaseException) -> bool:
    """Whether ``error`` is for lack of memory. The CPU, MPS and CUDA's libraries only say so."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        isinstance(error, RuntimeError)
        and not isinstance(error, ResourceError)
        and any(words in str(error) for words in _OUT_OF_MEMORY)
    )


def available_memory(device: torch.device) -> float:
    """Bytes that can still be allocated, within a container's or a Slurm job's limit."""
    if device.type == "meta":
        return math.inf
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    limits = [psutil.virtual_memory().available, _cgroup_limit() - process.memory_info().rss]
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(address_space - process.memory_info().vms)
    return max(min(limits), 0)


def _cgroup_limit() -> float:
    root, membership = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
    limits = [math.inf]
    for line in membership.read_text().splitlines() if membership.exists() else []:
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for level in (group, *group.parents):
            for file in (
                root / level / "memory.max",
                root / "memory" / level / "memory.limit_in_bytes",
            ):
                if file.exists() and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return min(limits)


def require_memory(need: float, device: torch.device, keys: str, budget: float = math.inf) -> None:
    """Refuse a job of ``need`` bytes that does not fit, naming the ``keys`` that shrink it."""
    free = available_memory(device)
    if need > (have := min(free, budget)):
        mend = "Raise memory_gib, or lower" if need <= free else "Lower"
        raise ResourceError(
            f"This needs about {need / GIB:.3g} GiB of memory on {device}, and "
            f"{have / GIB:.3g} GiB is at hand. {mend} one of: {keys}."
        )
