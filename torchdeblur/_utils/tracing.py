"""What torch is doing with a tensor: tracing it, transforming it or recording it.

No other file names a private attribute of torch. Those that tell what it is doing have a fallback for a
release that lacks them, which gives the same result at some cost in time.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._pytree import tree_flatten as tree_flatten
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map as tree_map

F = TypeVar("F", bound=Callable[..., Any])

_reading: ContextVar[bool] = ContextVar("reading", default=True)


@contextlib.contextmanager
def no_host_reads() -> Iterator[None]:
    """Within this block no solver reads a value from its device, so the host never waits for it.

    A solver then needs a fixed count, and its arguments on the device. It skips the checks that look at
    values, such as for a PSF that sums to zero. NaN pixels are still left out. The same holds without this
    block while a CUDA graph is being captured.

    Examples:
        >>> import torch, torchdeblur as td
        >>> y, psf = torch.rand(32, 32), td.psf.gaussian(1)
        >>> with td.no_host_reads():
        ...     x = td.AALR(5)(y, psf)
        >>> torch.allclose(x, td.AALR(5)(y, psf), atol=1e-5)
        True
    """
    token = _reading.set(False)
    try:
        yield
    finally:
        _reading.reset(token)


def readable(tensor: Tensor) -> bool:
    """Whether Python may look at the values: they exist, and waiting for them is allowed."""
    if not has_values(tensor) or not _reading.get():
        return False
    return not is_capturing(tensor)


def is_capturing(tensor: Tensor) -> bool:
    """Whether what is done with this tensor is being recorded in a CUDA graph."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def has_values(tensor: Tensor) -> bool:
    """False while tracing, under `torch.func` and on the meta device."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or tensor.is_meta:
        return False
    transforming = getattr(torch._C, "_are_functorch_transforms_active", None)
    return _has_storage(tensor) if transforming is None else not transforming()


def can_recompute() -> bool:
    """Whether autograd is recording, and not under `torch.func`, which has no checkpoints."""
    transforming = getattr(torch._C, "_are_functorch_transforms_active", bool)
    return torch.is_grad_enabled() and not transforming()


def untracked(first: Tensor, *others: Tensor) -> bool:
    """Whether nothing records what is done with these tensors, so that the work may be done in place."""
    # Without the level of forward-mode differentiation, it has to be taken as active.
    if not has_values(first) or getattr(forward_ad, "_current_level", 0) >= 0 or not _has_storage(first):
        return False
    return not (torch.is_grad_enabled() and any(value.requires_grad for value in (first, *others)))


def _has_storage(tensor: Tensor) -> bool:
    """False for the wrappers of `torch.func` and of a vectorised Jacobian."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return False
    return True


def constant_result(function: F) -> F:
    """Have `torch.compile` call a function once and keep its result.

    This is all that `torch.compiler.assume_constant_result` does, but that imports the compiler, which
    takes seconds. A torch that ignores the mark traces the function instead.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def full_precision(tensor: Any) -> contextlib.AbstractContextManager[Any]:
    """A context that turns autocast off: FFTs and long iterations do not survive half precision."""
    kind = tensor.device.type if isinstance(tensor, Tensor) else "cpu"  # The input checks refuse the rest.
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()
