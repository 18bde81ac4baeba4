"""Operations that work alike on tensors and on pixels in a file.

On a tensor they are done at once, and keep its device and its graph. On anything else they give a
`LazyArray`, which does them for each window as it is read. So one piece of code serves every size of image.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._utils.conversions import as_tensor
from .._utils.devices import moved
from ..io.lazy import Box, LazyArray, as_lazy


def whole(shape: Sequence[int]) -> Box:
    """The box that covers a shape."""
    return tuple(slice(0, length) for length in shape)


def permuted(values: Any, order: Sequence[int]) -> Any:
    """The array with its axes in this order."""
    return values.permute(list(order)) if isinstance(values, Tensor) else as_lazy(values).transpose(order)


def boxwise(function: Callable[[Box], Any], like: Any, shape: Sequence[int], dtype: Any) -> Any:
    """The array whose boxes `function` gives. It is a tensor if `like` is one."""
    if isinstance(like, Tensor):
        return function(whole(shape))
    return LazyArray(shape, str(dtype).removeprefix("torch."), function)


def pixelwise(function: Callable[..., Tensor], first: Any, *others: Any, dtype: Any = None) -> Any:
    """A function of arrays that broadcast against the first. It gets tensors on that one's device."""
    return boxwise(partial(_applied, function, first, others), first, first.shape, dtype or first.dtype)


def _applied(function: Callable[..., Tensor], first: Any, others: Sequence[Any], box: Box) -> Tensor:
    pixels = as_tensor("y", first[box])
    parts = (window_of(values, first.shape, box) for values in others)
    return function(pixels, *(moved(one, pixels.device) if torch.is_tensor(one) else one for one in parts))


def window_of(values: Any, shape: Sequence[int], box: Box) -> Any:
    """A box of something that broadcasts to `shape`, as a tensor that broadcasts to the box.

    A number, or `None`, comes back as it is. A box that runs past an edge goes on from the opposite one.
    """
    if not getattr(values, "shape", ()):
        return values
    axes = zip(box[-values.ndim :], shape[-values.ndim :], values.shape, strict=True)
    return _wrapped(values, [span if own == full else slice(0, 1) for span, full, own in axes])


def _wrapped(values: Any, box: list[slice]) -> Tensor:
    for axis, (span, length) in enumerate(zip(box, values.shape, strict=True)):
        if span.start < 0 or span.stop > length:
            turns = range(span.start // length * length, span.stop, length)
            spans = [slice(max(span.start - turn, 0), min(span.stop - turn, length)) for turn in turns]
            return torch.cat([_wrapped(values, [*box[:axis], one, *box[axis + 1 :]]) for one in spans], axis)
    return as_tensor("y", values[tuple(box)])
