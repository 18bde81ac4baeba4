"""What a camera does to a scene: blur, then noise."""

from typing import Any

import torch
from torch import Tensor

from .._utils.batch import TINY
from .._utils.checks import one_of, positive
from .._utils.conversions import as_float, result_dtype
from .._utils.errors import InputError
from .._utils.tracing import readable
from ..core.colour import warn_of_colour_last
from ..core.inputs import batch_axes, flat_kernels, noise_levels
from ..operators.canvas import BOUNDARIES, Boundary, Canvas
from ..operators.fourier import fast_size
from ..psf.forms import Form, as_form
from ..psf.validity import normalised_psf
from .draws import Draws, Seed


def blur(
    scene: Tensor,
    psf: Any,
    *,
    boundary: Boundary = "open",
    spatial_dims: int | None = None,
) -> Tensor:
    """Convolve a scene with a PSF, under the solvers' conventions for axes and the centre.

    Args:
        scene: The sharp image.
        psf: Any PSF that a solver takes.
        boundary: `"open"` keeps only the pixels that the scene fully determines, so the result is
            smaller by the PSF's size less one; `visible` cuts the scene to match. `"periodic"` wraps
            round and keeps the shape.
        spatial_dims: How many last axes are space; read from the PSF by default.

    Returns:
        The blurred image, with no noise.

    Shape:
        A scene `(..., *space)` gives data as a solver takes them: with an axis for `Views`, and binned for an
        `Oversampled` PSF.

    Examples:
        >>> import torch, torchdeblur as td
        >>> td.simulate.blur(torch.tensor([0.0, 0, 0, 8, 0, 0, 0]), torch.tensor([1, 2, 1])).round().abs()
        tensor([0., 2., 4., 2., 0.])
    """
    one_of("boundary", boundary, BOUNDARIES)
    form = as_form(psf, spatial_dims)
    axes, image = _scene_axes(scene, form), as_float("scene", scene)
    kernels = flat_kernels(form.replace(normalised_psf(form.psfs.to(image), form.spatial_dims)), axes)
    if form.spatial_dims > 1:
        warn_of_colour_last(scene)
    shape = tuple(image.shape[len(axes) :])
    image = torch.where(image.isfinite(), image, 0).reshape(-1, *shape)
    whole = frame = Canvas(shape, shape, (0,) * len(shape))
    if boundary == "open":
        whole = whole._replace(shape=tuple(map(fast_size, shape)))
        frame = _frame(shape, form)._replace(shape=whole.shape)
    elif any(length % factor for length, factor in zip(shape, form.factors, strict=True)):
        raise InputError(f"a periodic scene of shape {shape} must hold whole blocks of {form.factors}")
    fine = form.unbinned().operator(kernels, frame, frame)
    blurred = frame.crop(fine.forward(whole.embed(image)).unflatten(1, (-1, whole.shape[0])))
    blurred = form.sampled(blurred / fine.gain)
    return blurred.reshape(*axes, *form.view_shape, *blurred.shape[2:]).to(result_dtype(scene))


def visible(scene: Tensor, psf: Any, *, spatial_dims: int | None = None) -> Tensor:
    """The part of a scene that lies under `blur(scene, psf)`: the truth to score a result against.

    Args:
        scene: The sharp image.
        psf: Any PSF that a solver takes.
        spatial_dims: How many last axes are space; read from the PSF by default.

    Returns:
        A view of the scene.

    Shape:
        `(..., *space)`, and the result is shaped like a solver's.

    Examples:
        >>> import torch, torchdeblur as td
        >>> td.simulate.visible(torch.arange(6.0), torch.ones(3))
        tensor([1., 2., 3., 4.])
    """
    form = as_form(psf, spatial_dims)
    _scene_axes(scene, form)
    return _frame(tuple(scene.shape[-form.spatial_dims :]), form).crop(scene)


def gaussian_noise(
    image: Tensor,
    *,
    sigma: float | Tensor | None = None,
    bsnr: float | None = None,
    seed: Seed = None,
    spatial_dims: int = 2,
) -> Tensor:
    """Add white Gaussian noise.

    Args:
        image: The blurred image.
        sigma: The noise's standard deviation: a number, or one for each sample. Gradients reach it.
        bsnr: In its place, the variance of the image over that of the noise, in dB.
        seed: A number or a CPU generator; without one, the device's global generator is used.
        spatial_dims: How many last axes are space, for `bsnr` and for levels of each sample.

    Returns:
        The noisy image, in the same units.

    Shape:
        `(..., *space)` in and out.

    Examples:
        >>> import torch, torchdeblur as td
        >>> round(float(td.simulate.gaussian_noise(torch.ones(200, 200), sigma=0.5, seed=0).std()), 2)
        0.5
    """
    image = as_float("image", image)
    if (sigma is None) == (bsnr is None):
        raise InputError(f"give either sigma or bsnr, got sigma={sigma} and bsnr={bsnr}")
    level = (
        per_sample("sigma", sigma, image, spatial_dims, or_zero=True)
        if bsnr is None
        else _variance(image, bsnr, spatial_dims).sqrt()
    )
    return image + level * Draws(seed, image.device).normal(*image.shape, dtype=image.dtype)


def poisson_noise(
    image: Tensor,
    *,
    photons: float | Tensor | None = None,
    bsnr: float | None = None,
    seed: Seed = None,
    spatial_dims: int = 2,
) -> Tensor:
    """Count photons. Negative pixels count as dark.

    A count N of mean λ has the derivative 1 + (N − λ) / 2λ, that of λ + ε√λ at a fixed ε. So the gradient of
    a quadratic loss is unbiased, and that of a smooth one is nearly so above a few photons.

    Args:
        image: The blurred image.
        photons: The expected count at an intensity of 1: a number, or one for each sample.
        bsnr: In its place, the variance of the image over that of the noise, in dB.
        seed: A number or a CPU generator; without one, the device's global generator is used.
        spatial_dims: How many last axes are space, for `bsnr` and for levels of each sample.

    Returns:
        The noisy image, in the same units.

    Shape:
        `(..., *space)` in and out.

    Examples:
        >>> import torch, torchdeblur as td
        >>> round(float(td.simulate.poisson_noise(torch.ones(200, 200), photons=100, seed=0).std()), 2)
        0.1
    """
    image = as_float("image", image).clamp_min(0)
    if (photons is None) == (bsnr is None):
        raise InputError(f"give either photons or bsnr, got photons={photons} and bsnr={bsnr}")
    if bsnr is None:
        gain = per_sample("photons", photons, image, spatial_dims)
    else:
        gain = image.mean(tuple(range(-spatial_dims, 0)), keepdim=True) / _variance(image, bsnr, spatial_dims)
        if readable(gain) and not gain.isfinite().all():
            raise InputError("a constant image has no blurred SNR; give photons instead of bsnr")
    mean = image * gain
    fixed = mean.detach()
    counts = Draws(seed, image.device).poisson(fixed)
    slope = 1 + (counts - fixed) / (2 * fixed.clamp_min(TINY))
    return (counts + slope * (mean - fixed)) / gain


def per_sample(name: str, value: Any, image: Tensor, spatial_dims: int, *, or_zero: bool = False) -> Tensor:
    """A number, or one for each sample, shaped to broadcast against the image."""
    if not getattr(value, "shape", ()) and not isinstance(value, Tensor | list | tuple):
        return image.new_full((), positive(name, value, or_zero=or_zero))
    levels = noise_levels(value, tuple(image.shape[:-spatial_dims]), image, name=name)
    if not or_zero and readable(levels) and not levels.all():
        raise InputError(f"{name} must be above 0")
    return levels.reshape(*levels.shape, *[1] * (image.ndim - levels.ndim))


def _variance(image: Tensor, bsnr: float, spatial_dims: int) -> Tensor:
    return image.var(tuple(range(-spatial_dims, 0)), correction=0, keepdim=True) / 10 ** (bsnr / 10)


def _scene_axes(scene: Tensor, form: Form) -> tuple[int, ...]:
    """The batch axes of a scene, which has no axis for the views."""
    shape, dims = tuple(as_float("scene", scene).shape), form.spatial_dims
    return batch_axes((*shape[:-dims], *form.view_shape, *shape[-dims:]), form)


def _frame(shape: tuple[int, ...], form: Form) -> Canvas:
    """The whole blocks of pixels that a scene fully determines."""
    sizes = zip(shape, form.kernel, form.factors, strict=True)
    frame = tuple((length - size + 1) // factor * factor for length, size, factor in sizes)
    if min(frame) < 1:
        raise InputError(f"a scene of shape {shape} is smaller than the PSF, of shape {form.kernel}")
    return Canvas(shape, frame, tuple((size - 1) // 2 for size in form.kernel))
