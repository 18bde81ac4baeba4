"""A PSF that varies over the field."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._utils.conversions import as_tensor
from .._utils.errors import InputError
from ..operators import Canvas
from ..operators.varying import VaryingBlur
from .forms import Form


class Grid(Form):
    """PSFs known on a regular grid over the field, to pass wherever a PSF goes.

    The frame is cut into equal cells, and each PSF is the image of a point at the centre of its cell.
    Between the centres the PSFs are blended linearly; beyond the outer ones they stay the same.

    Args:
        psfs: The PSF of each cell.

    Shape:
        `psfs` is `(*grid, *kernel)`, with as many grid axes as kernel axes: `(5, 5, h, w)` for an image,
        or `(4, 1, 1, d, h, w)` for a volume whose blur changes with depth alone.

    References:
        [Nagy and O'Leary (1998)](https://doi.org/10.1137/S106482759528507X)

    Examples:
        >>> import torch, torchdeblur as td
        >>> grid = td.psf.Grid(torch.stack([td.psf.gaussian(sigma, 13) for sigma in (1, 2)])[None])
        >>> stars = torch.zeros(20, 40)
        >>> stars[10, [6, 33]] = 100
        >>> td.simulate.blur(stars, grid, boundary="periodic")[10, [6, 33]].round()
        tensor([16.,  4.])
    """

    varies = True

    def __init__(self, psfs: Any) -> None:
        self.psfs = as_tensor("psfs", psfs)
        if self.psfs.ndim not in (2, 4, 6) or 0 in self.psfs.shape:
            raise InputError(
                "psfs must be shaped (*grid, *kernel), with 1 to 3 axes of each, "
                f"got shape {tuple(self.psfs.shape)}"
            )
        self.spatial_dims = self.psfs.ndim // 2

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Empty, as all samples share the grid."""
        return ()

    def operator(self, kernels: Tensor, scene: Canvas, data: Canvas) -> VaryingBlur:
        """The blur that blends the kernels."""
        return VaryingBlur.of(kernels, scene)

    def plain_kernels(self, kernels: Tensor) -> Tensor:
        """The sharpest kernel, since the data hold no detail that is finer than it allows."""
        cells = kernels.reshape(-1, *self.kernel)
        return cells.index_select(0, cells.flatten(1).square().sum(1).argmax()[None])[None]

    def local(self, frame: Sequence[int], window: Sequence[slice]) -> Self:
        """The same field of PSFs, on nodes laid out for a window as if it were a whole frame."""
        if [span.stop - span.start for span in window] == list(frame):
            return self
        psfs = self.psfs / self.psfs.sum(tuple(range(len(frame), self.psfs.ndim)), keepdim=True)
        for axis, (length, span) in enumerate(zip(frame, window, strict=True)):
            nodes, side = psfs.shape[axis], span.stop - span.start
            if nodes == 1 or side == length:
                continue
            # Nodes this close follow the piecewise linear blend, and leave little beyond the outer ones.
            count = math.ceil(side / min(length / nodes / 3, 2 * self.kernel[axis]))
            position = (span.start + (np.arange(count) + 0.5) * side / count) * nodes / length - 0.5
            tents = (1 - np.abs(position.clip(0, nodes - 1)[:, None] - np.arange(nodes))).clip(0)
            psfs = torch.tensordot(torch.from_numpy(tents).to(psfs), psfs, ([1], [axis])).movedim(0, axis)
        return self.replace(psfs)

    def __repr__(self) -> str:
        return f"Grid(nodes={tuple(self.psfs.shape[: self.spatial_dims])}, kernel={self.kernel})"
