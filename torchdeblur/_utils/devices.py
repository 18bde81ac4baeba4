"""Picking a device, its free memory, moving tensors to it, and keeping constants there."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from .errors import InputError, option
from .tracing import has_values, is_capturing

# The constants that are kept, over all devices and types.
_KEPT = 96
# A CUDA graph holds the addresses of what it reads and no references, so those constants are never freed.
_CAPTURED: dict[int, Tensor] = {}


def pick_device(name: Any) -> torch.device:
    """The device that `device` names, if it works. `"auto"` is the accelerator if any, and `None` the CPU."""
    if name == "auto":
        name = torch.accelerator.current_accelerator(check_available=True)
    try:
        torch.zeros(1, device=name or "cpu").cpu()
    except Exception as error:  # Each backend that is absent raises a class of its own.
        raise InputError(f"{option('device', str(name))} is not available here; use cpu, or auto") from error
    return torch.device(name or "cpu")


def free_memory(device: Any) -> int | None:
    """The bytes that this process can still take on an accelerator; `None` for the CPU, or if unknown."""
    device = torch.device(device or "cpu")
    backend = getattr(torch, device.type, None)
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    if backend is None or not hasattr(backend, "mem_get_info"):
        return None
    # What torch has reserved and does not use is free to us, though not to the driver.
    return (
        backend.mem_get_info(device)[0] + backend.memory_reserved(device) - backend.memory_allocated(device)
    )


def has_float64(device: Any) -> bool:
    """Whether a device computes in float64. MPS does not."""
    if device is None or torch.device(device).type == "cpu":
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies in bfloat16. Where torch emulates it, it is far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # A torch that does not list the CPU's features gets float32.
    features: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return device.type == "cpu" and any(features.get(name) for name in ("avx512_bf16", "amx_bf16"))


def has_graphs(device: torch.device) -> bool:
    """Whether work on this device can be `capture`d."""
    return device.type == "cuda"


def capture(work: Callable[[], Any], device: torch.device) -> tuple[Callable[[], object], Any]:
    """A function that launches some work again as a CUDA graph, and the result that it then writes over."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    stream.wait_stream(torch.cuda.current_stream(device))
    with torch.cuda.device(device), torch.cuda.stream(stream):
        work()  # Constants are uploaded and transforms are planned in a first run, which no graph could do.
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            result = work()
    # The work is kept too, since the graph reads its tensors by their addresses.
    return lambda _=work: graph.replay(), result


def moved(tensor: Tensor, device: Any) -> Tensor:
    """A tensor on a device, in float32 if it is in float64 and the device has none."""
    if tensor.dtype == torch.float64 and not has_float64(device):
        tensor = tensor.float()
    return tensor.to(device)


def resident(like: Tensor, make: Callable[..., Any], *arguments: Hashable) -> Tensor:
    """The values of `make(*arguments)` with the type and device of `like`. They must not be changed in place.

    They are made and uploaded once, and not at every step.
    """
    if not has_values(like):
        return torch.as_tensor(make(*arguments), dtype=like.dtype).to(like.device)
    values = _kept(like.dtype, like.device, make, *arguments)
    if is_capturing(like):
        _CAPTURED[id(values)] = values
    return values


@functools.lru_cache(_KEPT)
def _kept(dtype: torch.dtype, device: torch.device, make: Callable[..., Any], *arguments: Hashable) -> Tensor:
    # An inference tensor could not be used in a later call that is differentiated.
    with torch.inference_mode(False):
        return torch.as_tensor(make(*arguments), dtype=dtype).to(device)
