"""Dilation and erosion by a box, on the last axes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional


def dilated_along(values: Tensor, reach: Sequence[int]) -> Tensor:
    """The greatest value within each of the last axes' `reach`; for a boolean map, whether any is true."""
    pooled = values.float() if values.dtype == torch.bool else values
    # On a CPU, pooling along rows is six times as fast as pooling in two dimensions.
    for pixels in reversed(reach):
        rows = functional.max_pool1d(pooled.reshape(-1, 1, pooled.shape[-1]), 2 * pixels + 1, 1, pixels)
        pooled = rows.reshape(pooled.shape).movedim(-1, -len(reach))
    return pooled.to(values.dtype)


def dilated(planes: Tensor, reach: int) -> Tensor:
    """`dilated_along` the last two axes, by a square."""
    return dilated_along(planes, (reach, reach))


def eroded(planes: Tensor, reach: int) -> Tensor:
    """The least value within `reach` pixels along each axis, for planes of floating-point numbers."""
    return -dilated(-planes, reach)
