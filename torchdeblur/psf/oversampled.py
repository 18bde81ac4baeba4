"""A PSF on a finer grid than the data, for a result on that grid."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._utils.checks import one_of, per_axis
from .._utils.conversions import as_tensor
from .._utils.errors import InputTypeError
from ..operators import Canvas
from ..operators.binned import BinnedBlur
from ..operators.centred import resized
from .forms import Form, Plain, as_form, is_kernel_list


class Oversampled(Form):
    """A PSF sampled more finely than the image. A solver's result is then as fine, in the same units.

    Each pixel of the image is the mean of its block of the blurred scene. So the PSF is that of the optics
    alone, without the width of the detector's pixels.

    Args:
        psf: Kernels on the fine grid, in any shape that a solver takes as a tensor.
        factor: The fine pixels to one of the image: a whole number, or one for each axis.
        spatial_dims: How many last axes of `psf` are space; read from its shape by default.

    Shape:
        The solver's `y` is `(..., *space)`, and its result has each axis of space `factor` times as long.

    References:
        [Hansen, Nagy and O'Leary (2006)](https://doi.org/10.1137/1.9780898718874)

    Examples:
        >>> import torch, torchdeblur as td
        >>> psf = td.psf.Oversampled(td.psf.gaussian(1.5), 2)
        >>> star = torch.zeros(32, 32)
        >>> star[15, 18] = 100
        >>> y = td.simulate.blur(star, psf, boundary="periodic")
        >>> x = td.RichardsonLucy(50)(y, psf)
        >>> tuple(y.shape), tuple(x.shape), divmod(int(x.argmax()), 32)
        ((16, 16), (32, 32), (15, 18))
    """

    def __init__(self, psf: Any, factor: int | Sequence[int], spatial_dims: int | None = None) -> None:
        if is_kernel_list(psf):
            raise InputTypeError("Oversampled takes no list; give a PSF for each image as (B, 1, *kernel)")
        plain = as_form(as_tensor("psf", psf), one_of("spatial_dims", spatial_dims, (None, 1, 2, 3)))
        self.psfs, self.spatial_dims = plain.psfs, plain.spatial_dims
        self._factors = per_axis("factor", factor, self.spatial_dims)

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The factors and the number of axes."""
        return self._factors, self.spatial_dims

    @property
    def factors(self) -> tuple[int, ...]:
        """The factor along each axis."""
        return self._factors

    @property
    def footprint(self) -> tuple[int, ...]:
        """The shape of a kernel in pixels of the image."""
        return tuple(2 * math.ceil(n // 2 / f) + 1 for n, f in zip(self.kernel, self.factors, strict=True))

    def unbinned(self) -> Plain:
        """The convolution on the fine grid."""
        return Plain(self.psfs, self.spatial_dims)

    def plain_kernels(self, kernels: Tensor) -> Tensor:
        """The kernels, binned."""
        kernels = resized(kernels, self.scene_shape(self.footprint))
        for axis, factor in enumerate(self.factors, start=1):
            kernels = kernels.unflatten(axis, (-1, factor)).sum(axis + 1)
        return kernels[:, None]

    def operator(self, kernels: Tensor, scene: Canvas, data: Canvas) -> BinnedBlur:
        """The blur, followed by binning."""
        return BinnedBlur.of(kernels, scene.shape, self.factors)

    def __repr__(self) -> str:
        return f"Oversampled(kernel={self.kernel}, factor={self.factors})"
