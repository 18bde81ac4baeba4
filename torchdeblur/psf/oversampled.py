"""A PSF on a finer grid than the data, for a result on that grid."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self

from torch import Tensor

from .._utils.checks import one_of, per_axis
from .._utils.errors import InputTypeError
from ..operators import Canvas
from ..operators.binned import BinnedBlur, binned, decimated
from ..operators.centred import resized
from ..operators.composed import Sampled
from ..operators.general import General
from .forms import Form, Plain, as_form, is_kernel_list


class Oversampled(Form):
    """A PSF sampled more finely than the image. A solver's result is then as fine, in the same units.

    Each pixel of the image is the mean of its block of the blurred scene. So the PSF is that of the optics
    alone, without the width of the detector's pixels.

    Args:
        psf: Kernels on the fine grid, in any shape that a solver takes as a tensor; or a `Grid` or `Views`.
        factor: The fine pixels to one of the image: a whole number, or one for each axis.
        spatial_dims: How many last axes of `psf` are space; read from its shape by default.
        sampling: `"point"` takes the first pixel of each block, `[::2, ::2]`, and not its `"mean"`.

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

    def __init__(
        self,
        psf: Any,
        factor: int | Sequence[int],
        spatial_dims: int | None = None,
        sampling: Literal["mean", "point"] = "mean",
    ) -> None:
        if is_kernel_list(psf):
            raise InputTypeError("Oversampled takes no list; give a PSF for each image as (B, 1, *kernel)")
        if isinstance(psf, Oversampled):
            raise InputTypeError(
                "this PSF is Oversampled already; give its kernels the product of the factors"
            )
        self.fine = as_form(psf, one_of("spatial_dims", spatial_dims, (None, 1, 2, 3)))
        self.psfs, self.spatial_dims, self.varies = self.fine.psfs, self.fine.spatial_dims, self.fine.varies
        self._factors = per_axis("factor", factor, self.spatial_dims)
        self.sampling = one_of("sampling", sampling, ("mean", "point"))

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The factors, the number of axes and the sampling."""
        return self._factors, self.spatial_dims, self.sampling

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the fine PSF."""
        return self.fine.batch_shape

    @property
    def view_shape(self) -> tuple[int, ...]:
        """That of the fine PSF."""
        return self.fine.view_shape

    @property
    def factors(self) -> tuple[int, ...]:
        """The factor along each axis."""
        return self._factors

    @property
    def footprint(self) -> tuple[int, ...]:
        """The shape of a kernel in pixels of the image."""
        return tuple(2 * math.ceil(n // 2 / f) + 1 for n, f in zip(self.kernel, self.factors, strict=True))

    def replace(self, psfs: Tensor) -> Self:
        """The same form round other kernels."""
        return type(self)(self.fine.replace(psfs), *self.arguments)

    def unbinned(self) -> Form:
        """The blur on the fine grid."""
        return self.fine

    def sampled(self, fine: Tensor) -> Tensor:
        """The mean or the first pixel of each block."""
        return (decimated if self.sampling == "point" else binned)(fine, self.factors)

    def plain_kernels(self, kernels: Tensor) -> Tensor:
        """The kernels, binned."""
        fine = resized(self.fine.plain_kernels(kernels), self.scene_shape(self.footprint))
        return binned(fine, self.factors) * math.prod(self.factors)

    def local(self, frame: Sequence[int], window: Sequence[slice]) -> Self:
        """The PSF for a window of the data."""
        return type(self)(
            self.fine.local(self.scene_shape(frame), self.scene_window(window)), *self.arguments
        )

    def operator(self, kernels: Tensor, scene: Canvas, data: Canvas) -> BinnedBlur | General:
        """The blur, followed by the sampling."""
        point = self.sampling == "point"
        if isinstance(self.fine, Plain):
            return BinnedBlur.of(kernels, scene.shape, self.factors, point=point)
        sampled = Sampled(self.fine.operator(kernels, scene, scene), self.factors, point)
        return General.of(sampled, kernels.new_zeros(1, *scene.shape), math.prod(self.view_shape))

    def __repr__(self) -> str:
        return f"Oversampled(kernel={self.kernel}, factor={self.factors})"
