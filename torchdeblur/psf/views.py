"""Several observations of one scene, each under its own PSF."""

from typing import Any

from torch import Tensor

from .._utils.conversions import as_tensor
from .._utils.errors import InputError
from ..operators import Canvas
from ..operators.stacked import StackedBlur
from .forms import Form, stack_kernels


class Views(Form):
    """The PSFs of several registered observations, from which a solver restores one scene.

    The views must have the same units and exposure. They are taken to have the same noise too, unless
    `sigma` has a value for each, or `variance` is given.

    Args:
        psfs: A kernel for each view, stacked, or as a list in which their sizes may differ.

    Shape:
        - `psfs`: `(V, *kernel)`, with 1 to 3 axes to a kernel.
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

    def __init__(self, psfs: Any) -> None:
        if isinstance(psfs, list | tuple) and psfs:
            psfs = stack_kernels(psfs)
        self.psfs = as_tensor("psfs", psfs)
        if not 2 <= self.psfs.ndim <= 4 or 0 in self.psfs.shape:
            raise InputError(
                f"psfs must be (V, *kernel), with 1 to 3 axes to a kernel, got {tuple(self.psfs.shape)}"
            )
        self.spatial_dims = self.psfs.ndim - 1

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Empty, as all samples share the PSFs."""
        return ()

    @property
    def view_shape(self) -> tuple[int, ...]:
        """`(V,)`."""
        return (self.psfs.shape[0],)

    def operator(self, kernels: Tensor, scene: Canvas, data: Canvas) -> StackedBlur:
        """The blurs, stacked."""
        return StackedBlur.of(kernels, scene.shape)

    def __repr__(self) -> str:
        return f"Views(views={len(self.psfs)}, kernel={self.kernel})"
