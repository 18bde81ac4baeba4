"""Kernels on the last axes of a tensor, cut and padded round their centre at index `size // 2`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .fourier import pad


def resized(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """Kernels cut, or padded by zeros, to a shape."""
    sizes = zip(shape, kernel.shape[-len(shape) :], strict=True)
    return pad(kernel, [new // 2 - old // 2 for new, old in sizes], shape)


def identity(size: int, like: Tensor) -> Tensor:
    """δ as a `size` × `size` kernel."""
    return resized(like.new_ones(1, 1), (size, size))


def crop_circular(grid: Tensor, shape: Sequence[int]) -> Tensor:
    """The kernel of a given shape round index 0 of a circular grid, on the grid's last axes.

    After an inverse FFT, this is the adjoint of `transfer_function`.
    """
    for axis, size in zip(range(-len(shape), 0), shape, strict=True):
        offsets = torch.arange(size, device=grid.device) - size // 2
        grid = grid.index_select(axis, offsets % grid.shape[axis])
    return grid
