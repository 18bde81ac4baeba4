"""Several observations of one scene, each under its own PSF."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._utils.conversions import as_tensor
from .._utils.errors import InputError, InputTypeError
from ..operators import Canvas
from ..operators.composed import Stack
from ..operators.general import General
from ..operators.stacked import StackedBlur
from ..operators.varying import VaryingBlur
from .forms import Form, stack_kernels
from .grid import Grid


class Views(Form):
    """The PSFs of several registered observations, from which a solver restores one scene.

    The views must have the same units and exposure. They are taken to have the same noise too, unless
    `sigma` has a value for each, or `variance` is given.

    Args:
        psfs: A kernel for each view, stacked, or as a list in which their sizes may differ. The list may
            hold `Grid`s with the same nodes.
        spatial_dims: The axes of one kernel. With it, a tensor may also hold a grid for each view.

    Shape:
        - `psfs`: `(V, *kernel)`, with 1 to 3 axes to a kernel; or `(V, *grid, *kernel)`.
        - The solver's `y`: `(..., V, *space)`. Its result: `(..., *space)`.

    References:
        [Ingaramo et al. (2014)](https://doi.org/10.1002/cphc.201300831)

    Examples:
        >>> import torch, torchdeblur as td
        >>> views = td.psf.Views([td.psf.motion(9, 0), td.psf.motion(9, 90)])
        >>> star = torch.zeros(31, 31)
        >>> star[15, 15] = 100
        >>> ys = td.simulate.blur(star, views, boundary="periodic")
        >>> x = td.RichardsonLucy(30)(ys, views)
        >>> tuple(ys.shape), tuple(x.shape), round(float(ys.max())), round(float(x.max()))
        ((2, 31, 31), (31, 31), 11, 100)
    """

    def __init__(self, psfs: Any, spatial_dims: int | None = None) -> None:
        if isinstance(psfs, list | tuple) and any(isinstance(one, Form) for one in psfs):
            psfs, spatial_dims = _stacked_grids(psfs)
        elif isinstance(psfs, list | tuple) and psfs:
            psfs = stack_kernels(psfs)
        self.psfs = as_tensor("psfs", psfs)
        self.spatial_dims = spatial_dims or self.psfs.ndim - 1
        self.varies = self.psfs.ndim == 1 + 2 * self.spatial_dims
        fits = self.varies or self.psfs.ndim == 1 + self.spatial_dims
        if not (fits and 1 <= self.spatial_dims <= 3) or 0 in self.psfs.shape:
            raise InputError(
                f"psfs must be (V, *kernel), with 1 to 3 axes to a kernel, got {tuple(self.psfs.shape)}"
            )

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The number of axes, if the shape does not tell."""
        return (self.spatial_dims,) if self.varies else ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Empty, as all samples share the PSFs."""
        return ()

    @property
    def view_shape(self) -> tuple[int, ...]:
        """`(V,)`."""
        return (self.psfs.shape[0],)

    def operator(self, kernels: Tensor, scene: Canvas, data: Canvas) -> StackedBlur | General:
        """The blurs, stacked."""
        if not self.varies:
            return StackedBlur.of(kernels, scene.shape)
        parts = tuple(VaryingBlur.of(grid, scene) for grid in kernels.unbind(1))
        return General.of(Stack(parts), kernels.new_zeros(1, *scene.shape), len(parts))

    def plain_kernels(self, kernels: Tensor) -> Tensor:
        """Each view's kernel, or the sharpest of its grid."""
        if not self.varies:
            return kernels
        return torch.cat([Grid(grid).plain_kernels(grid) for grid in kernels[0]], 1)

    def local(self, frame: Sequence[int], window: Sequence[slice]) -> Self:
        """The views, with any grids laid out for the window."""
        if not self.varies:
            return self
        return self.replace(torch.stack([Grid(grid).local(frame, window).psfs for grid in self.psfs]))

    def __repr__(self) -> str:
        return f"Views(views={len(self.psfs)}, kernel={self.kernel})"


def _stacked_grids(views: Sequence[Any]) -> tuple[Tensor, int]:
    """Grids on a new first axis, and their axes of space. A plain kernel is the same at every node."""
    grids = [one for one in views if isinstance(one, Form)]
    if not all(isinstance(one, Grid) for one in grids):
        raise InputTypeError("Views takes kernels and Grids; put Oversampled round it, and not inside it")
    dims = grids[0].spatial_dims
    if len(nodes := {tuple(one.psfs.shape[: one.spatial_dims]) for one in grids}) > 1:
        raise InputError(f"the Grids of Views must have the same nodes, got {sorted(nodes)}")
    each = [one.psfs if isinstance(one, Grid) else as_tensor("psfs", one) for one in views]
    return stack_kernels([one.expand(*min(nodes), *one.shape[-dims:]) for one in each], dims), dims
