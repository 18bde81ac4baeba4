"""The forms that a PSF takes. Each builds its own operator, so that no other code asks which form it is."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._utils.conversions import as_float, as_tensor
from .._utils.devices import moved
from .._utils.errors import InputError, InputTypeError
from ..operators import Blur, Canvas
from ..operators.centred import resized
from ..operators.linear import is_operator
from ..operators.windowed import WindowedBlur, short_canvas
from .placement import centre_fft_order


class Form:
    """Kernels, and how they map a scene to data.

    Attributes:
        psfs: All the kernels.
        spatial_dims: The number of axes of one kernel.
    """

    psfs: Tensor
    spatial_dims: int
    # Whether the PSF changes over the field, so that a crop of the image needs other kernels.
    varies = False
    # False for an operator of the caller's, which has no kernels to judge, and takes only its whole batch.
    has_kernels = True

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What the constructor takes after the kernels."""
        return ()

    @property
    def kernel(self) -> tuple[int, ...]:
        """The shape of one kernel."""
        return tuple(self.psfs.shape[-self.spatial_dims :])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The first axes of `psfs`, which broadcast against the batch axes of an image."""
        return tuple(self.psfs.shape[: -self.spatial_dims])

    @property
    def view_shape(self) -> tuple[int, ...]:
        """The axes that the data have before space, and the scene has not."""
        return ()

    @property
    def factors(self) -> tuple[int, ...]:
        """The scene's pixels to one of the data, along each axis."""
        return (1,) * self.spatial_dims

    @property
    def footprint(self) -> tuple[int, ...]:
        """The shape of a kernel in pixels of the data."""
        return self.kernel

    def replace(self, psfs: Tensor) -> Self:
        """The same form round other kernels."""
        kind: Any = type(self)
        return kind(psfs, *self.arguments)

    def for_caller(self) -> Any:
        """The PSF as a caller would pass it."""
        return self

    def unbinned(self) -> "Form":
        """The blur alone, with the data as fine as the scene."""
        return self

    def sampled(self, fine: Tensor) -> Tensor:
        """The data that are recorded of those of `unbinned`."""
        return fine

    def require_light(self, solver: object) -> None:
        """Refuse a solver that counts photons, if the data of a scene could be negative."""

    def plain_kernels(self, kernels: Tensor) -> Tensor:
        """A batch's kernels as `(samples or 1, views, *footprint)`, on the grid of the data."""
        return kernels.reshape(len(kernels), -1, *self.kernel)

    def local(self, frame: Sequence[int], window: Sequence[slice]) -> Self:
        """The PSF for a window of the frame, as if that were a whole image."""
        return self

    def scene_shape(self, frame: Sequence[int]) -> tuple[int, ...]:
        """The shape of the result for a frame of the data."""
        return tuple(length * factor for length, factor in zip(frame, self.factors, strict=True))

    def scene_window(self, window: Sequence[slice]) -> tuple[slice, ...]:
        """The part of the result that lies under a window of the data."""
        return tuple(slice(w.start * f, w.stop * f) for w, f in zip(window, self.factors, strict=True))

    def canvases(
        self, frame: Sequence[int], boundary: str, margin: int = 0, short_margins: bool = False
    ) -> tuple[Canvas, Canvas]:
        """The canvas of the scene, and that of each view of the data."""
        data = Canvas.around(frame, self.footprint, boundary, margin)
        return data.finer(self.factors), data

    def operator(self, kernels: Tensor, scene: Canvas, data: Canvas) -> Any:
        """The `Operator` between those canvases, for kernels that have the sample on their first axis."""
        raise NotImplementedError


class Plain(Form):
    """One kernel for each sample, or one for all: what a caller passes as a bare tensor."""

    def __init__(self, psfs: Tensor, spatial_dims: int) -> None:
        self.psfs, self.spatial_dims = psfs, spatial_dims

    @property
    def arguments(self) -> tuple[Any, ...]:
        return (self.spatial_dims,)

    def for_caller(self) -> Tensor:
        return self.psfs

    def canvases(
        self, frame: Sequence[int], boundary: str, margin: int = 0, short_margins: bool = False
    ) -> tuple[Canvas, Canvas]:
        short = short_canvas(frame, self.kernel) if short_margins and boundary == "open" else None
        if short is None:
            return super().canvases(frame, boundary, margin)
        return short, Canvas.around(frame, self.kernel, "periodic")

    def operator(self, kernels: Tensor, scene: Canvas, data: Canvas) -> Any:
        return Blur.of(kernels, scene.shape) if scene.shape == data.shape else WindowedBlur.of(kernels, scene)


def as_form(psf: Any, spatial_dims: int | None = None, y_shape: Sequence[int] | None = None) -> Form:
    """Any PSF that a caller may pass, as a form. A tensor's kernel is its last `spatial_dims` axes.

    A list of kernels has one for each index of the first axis of the data. Given `y_shape`, they are shaped
    to broadcast against the batch axes of such data; without it they are `(len(psf), *kernel)`.
    """
    if isinstance(psf, Form):
        return psf
    if is_operator(psf):
        raise InputTypeError(
            "an operator goes to a solver itself, as in td.TotalVariation()(y, operator), or to "
            "td.Deconvolution; the pipeline, tiles and the blind solvers need kernels"
        )
    if is_kernel_list(psf):
        return _listed(psf, spatial_dims, y_shape)
    kernels = as_tensor("psf", psf)
    shape = f"got a PSF of shape {tuple(kernels.shape)}"
    if spatial_dims is None and not 1 <= kernels.ndim <= 5:
        raise InputError(f"psf needs 1 to 3 axes, or is (B, C, *kernel) with 4 or 5; {shape}")
    if spatial_dims is not None and kernels.ndim < spatial_dims:
        raise InputError(f"psf needs at least spatial_dims={spatial_dims} axes; {shape}")
    return Plain(kernels, spatial_dims or (kernels.ndim if kernels.ndim <= 3 else kernels.ndim - 2))


def is_kernel_list(psf: Any) -> bool:
    """Whether a PSF is a list of tensors or arrays. A nested list of plain numbers is one kernel."""
    return isinstance(psf, list | tuple) and any(getattr(item, "ndim", 0) > 0 for item in psf)


def stack_kernels(psfs: Sequence[Any], spatial_dims: int | None = None) -> Tensor:
    """Kernels of any sizes on a new first axis, each padded about its centre to the largest."""
    kernels = [as_float("each PSF", as_tensor("each PSF", kernel)) for kernel in psfs]
    dims = spatial_dims or kernels[0].ndim
    shapes = [tuple(kernel.shape) for kernel in kernels]
    if not 1 <= dims <= 3 or any(len(shape) < dims or shape[:-dims] != shapes[0][:-dims] for shape in shapes):
        raise InputError(
            f"the PSFs in a list must all have the same 1, 2 or 3 axes of space, got shapes {shapes}"
        )
    largest = tuple(max(shape[axis] for shape in shapes) for axis in range(-dims, 0))
    # Padding would hide that a kernel is in FFT order.
    padded = [
        kernel if kernel.shape[-dims:] == largest else resized(centre_fft_order(kernel, dims), largest)
        for kernel in kernels
    ]
    return torch.stack([moved(kernel, kernels[0].device) for kernel in padded])


def _listed(psfs: Sequence[Any], spatial_dims: int | None, y_shape: Sequence[int] | None) -> Plain:
    kernels = stack_kernels(psfs, spatial_dims)
    dims = spatial_dims or kernels.ndim - 1
    if y_shape is None:
        return Plain(kernels, dims)
    if len(kernels) == 1:
        return Plain(kernels[0], dims)
    between = len(y_shape) - kernels.ndim
    if between < 0 or y_shape[0] != len(kernels):
        raise InputError(
            f"a list of {len(kernels)} PSFs has one for each image, so y must have {len(kernels)} images on "
            f"its first axis; got {dims}-D kernels and y of shape {tuple(y_shape)}"
        )
    return Plain(kernels.reshape(len(kernels), *[1] * between, *kernels.shape[1:]), dims)
