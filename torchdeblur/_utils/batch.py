"""Arithmetic on batches whose first axis is the sample, and on named tuples of such tensors.

A tensor whose first axis has length 1 is shared by all samples.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .devices import resident
from .tracing import constant_result, has_values, tree_leaves, tree_map, untracked

T = TypeVar("T")

# Added under roots and to divisors. Intensities are normalised, so this is far below any signal, yet
# its square is still a normal float32, which keeps the derivative of a quotient finite.
TINY = 1e-15
# A quantile is taken from about this many values.
_SORTED = 2**18
# A probe of up to this many pixels stays on its device for the next call.
_KEPT_PROBE = 2**21


def total(values: Tensor) -> Tensor:
    """The sum over each sample.

    Args:
        values: A batch.

    Returns:
        The sums.

    Shape:
        `(samples, *space)` gives `(samples, 1, ...)`, which broadcasts against it.

    Examples:
        >>> total(torch.tensor([[1, 2, 3]]))
        tensor([[6]])
    """
    return values.sum(tuple(range(1, values.ndim)), keepdim=True)


def average(values: Tensor, weight: Tensor) -> Tensor:
    """The weighted mean over each sample.

    Args:
        values: A batch.
        weight: The weight of each value.

    Returns:
        The means; zero where there is no weight.

    Shape:
        `(samples, *space)` gives `(samples, 1, ...)`, which broadcasts against it.

    Examples:
        >>> average(torch.tensor([[1.0, 3, 99]]), torch.tensor([[1.0, 1, 0]]))
        tensor([[2.]])
    """
    return total(values * weight) / (total(weight) + TINY)


def largest(values: Tensor) -> Tensor:
    """The maximum of each sample, shaped to broadcast against `values`."""
    return values.amax(tuple(range(1, values.ndim)), keepdim=True)


def highest(values: Tensor, mask: Tensor) -> Tensor:
    """Each sample's greatest value where `mask` is positive, or minus infinity."""
    return largest(torch.where(mask > 0, values, -torch.inf))


def quantile(values: Tensor, valid: Tensor, fraction: float) -> Tensor:
    """The value below which a fraction of each sample's valid ones lie; zero if none is valid."""
    values, valid = torch.broadcast_tensors(values, valid)
    ordered = torch.where(valid, values, torch.inf).flatten(1)
    if ordered.shape[1] > _SORTED:
        # An odd stride, so that it does not follow a column or one colour of a mosaic.
        ordered = ordered[:, :: ordered.shape[1] // _SORTED | 1]
    ordered = ordered.sort(1).values
    place = (fraction * ordered.isfinite().sum(1, keepdim=True)).long().clamp_max(ordered.shape[1] - 1)
    return ordered.gather(1, place).nan_to_num(0, 0, 0).reshape(-1, *[1] * (values.ndim - 1))


def root(values: Tensor) -> Tensor:
    """The square root, with a finite derivative at zero."""
    return (values + TINY).sqrt()


def ramp(values: Tensor, start: float, stop: float) -> Tensor:
    """0 up to `start`, rising to 1 at `stop`."""
    return ((values - start) / (stop - start)).clamp(0, 1)


def at_least(temporary: Tensor, floor: Tensor) -> Tensor:
    """The greater of the two, written over `temporary` if nothing records it."""
    return temporary.clamp_min_(floor) if untracked(temporary, floor) else torch.maximum(temporary, floor)


def soft_threshold(values: Tensor, threshold: Tensor | float) -> Tensor:
    """sign(v) · max(|v| − t, 0)."""
    return values - values.clamp(-threshold, threshold)  # type: ignore[arg-type]


def probe(like: Tensor, *, signs: bool = False) -> Tensor:
    """White noise of unit variance that is the same at every call and on every device.

    Args:
        like: A batch, for its shape, type and device.
        signs: Give ±1 in place of normal values.

    Returns:
        The noise, which must not be changed in place.

    Shape:
        `(samples, *space)` gives `(1, *space)`.

    Examples:
        >>> probe(torch.empty(5, 4), signs=True)
        tensor([[-1., -1., -1.,  1.]])
    """
    shape = tuple(like.shape[1:])
    if has_values(like) and math.prod(shape) <= _KEPT_PROBE:
        return resident(like, _noise, shape, signs)
    return _noise(shape, signs).to(like)


@constant_result
def _noise(shape: tuple[int, ...], signs: bool) -> Tensor:
    # NumPy's generator, because vmap and the exporters refuse or rewrite torch's random calls.
    values = np.random.default_rng(20080).standard_normal((1, *shape), dtype=np.float32)
    return torch.from_numpy(np.sign(values) if signs else values)


def apply(function: Callable[..., Tensor], first: T, *others: T) -> T:
    """Call `function` on the matching tensors of nested containers; other fields come from the first."""
    return tree_map(
        lambda leaf, *matching: function(leaf, *matching) if isinstance(leaf, Tensor) else leaf,
        first,
        *others,
    )


def device_of(batch: Any) -> torch.device:
    """The device of the first tensor in nested containers."""
    return next(leaf.device for leaf in tree_leaves(batch) if isinstance(leaf, Tensor))


def select(batch: T, index: Tensor | slice) -> T:
    """The chosen samples of every tensor in `batch`."""
    return apply(lambda values: values if values.ndim == 0 or len(values) == 1 else values[index], batch)


def merge(batch: T, part: T, index: Tensor) -> T:
    """`batch` with the samples at `index` replaced by `part`: the converse of `select`."""

    def put(old: Tensor, new: Tensor) -> Tensor:
        return new if old.ndim == 0 or len(old) == 1 else old.index_copy(0, index, new)

    return apply(put, batch, part)
