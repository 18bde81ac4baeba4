"""Dilation and erosion by a square, on the last two axes."""

import torch
from torch import Tensor
from torch.nn import functional


def dilated(planes: Tensor, reach: int) -> Tensor:
    """The greatest value within `reach` pixels along each axis; for a boolean map, whether any is true."""
    values = planes.reshape(-1, *planes.shape[-2:])
    values = values.float() if planes.dtype == torch.bool else values
    # On a CPU, pooling along rows is six times as fast as pooling in two dimensions.
    for _ in range(2):
        values = functional.max_pool1d(values, 2 * reach + 1, 1, reach).mT
    return values.reshape(planes.shape).to(planes.dtype)


def eroded(planes: Tensor, reach: int) -> Tensor:
    """The least value within `reach` pixels along each axis, for planes of floating-point numbers."""
    return -dilated(-planes, reach)
