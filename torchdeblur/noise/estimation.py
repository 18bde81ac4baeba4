"""Estimates of the noise in a blurred image."""

from typing import Any

import torch
from torch import Tensor

from .._utils.batch import TINY, average, root, total
from .._utils.checks import one_of
from .._utils.conversions import as_float, as_tensor
from .._utils.errors import InputError
from .._utils.tracing import readable
from .differences import Details, details, other_stencils

# The width of the Gaussian that weighs the differences, in standard deviations.
_WIDTH = 2.0
_ROUNDS = 5
# A stencil is used if it fits this many times, or at this fraction of the valid pixels. In a sample with
# fewer valid pixels than the last figure no estimate is good, and the usual stencil's stands.
_ENOUGH_DIFFERENCES, _LEAST_FRACTION, _LEAST_PIXELS = 50, 0.05, 100
# An estimate from n overlapping differences may be this over √n too low.
_UNCERTAINTY = 8.0


def estimate_sigma(image: Tensor, mask: Tensor | None = None, *, spatial_dims: int = 2) -> Tensor:
    """The standard deviation of white noise in each sample, in the image's units.

    It is a robust mean square of high-order differences, smooth in the image and so differentiable.
    Fine texture in a sharp image reads as noise; noise that was smoothed, as by JPEG, is missed.

    Args:
        image: The last `spatial_dims` axes are space, the others a batch.
        mask: True where a pixel is valid. NaN and infinite pixels are left out too.
        spatial_dims: 1, 2 or 3.

    Returns:
        The estimate for each sample.

    Raises:
        ValueError: Too few valid pixels lie side by side.

    Shape:
        `image` is `(..., *space)`, and the result `(...)`.

    References:
        [Immerkær (1996)](https://doi.org/10.1006/cviu.1996.0060)

    Examples:
        >>> import torch, torchdeblur as td
        >>> ramp = torch.linspace(0, 100, 200).expand(200, 200)
        >>> round(float(td.noise.estimate_sigma(td.simulate.gaussian_noise(ramp, sigma=2, seed=0))), 1)
        2.0
    """
    image = as_float("image", image)
    if image.ndim < one_of("spatial_dims", spatial_dims, (1, 2, 3)):
        raise InputError(f"image needs at least {spatial_dims} axes, got shape {tuple(image.shape)}")
    valid = _valid(image, mask)
    flat = (-1, *image.shape[-spatial_dims:])
    values, weight = torch.where(valid, image, 0).reshape(flat), valid.to(image.dtype).reshape(flat)
    scale = scale_of(values, weight)
    return (noise_level(values / scale, weight) * scale).reshape(image.shape[:-spatial_dims])


def flat_inputs(image: Any, psf: Any, mask: Any) -> tuple[Tensor, Tensor, Tensor, torch.Size]:
    """Images under one kernel as a batch with no invalid value, its mask, that kernel and the batch axes."""
    image, kernel = as_float("image", image), as_tensor("psf", psf)
    if not 1 <= kernel.ndim <= min(3, image.ndim):
        raise InputError(
            f"a PSF of shape {tuple(kernel.shape)} does not suit an image of {tuple(image.shape)}"
        )
    valid, kernel = _valid(image, mask), kernel.to(image)
    flat = (-1, *image.shape[-kernel.ndim :])
    values, weight = torch.where(valid, image, 0).reshape(flat), valid.to(image).reshape(flat)
    return values, weight, (kernel / kernel.sum())[None], image.shape[: -kernel.ndim]


def _valid(image: Tensor, mask: Any) -> Tensor:
    return (
        image.isfinite()
        if mask is None
        else image.isfinite() & (as_tensor("mask", mask).to(image.device) != 0)
    )


def scale_of(image: Tensor, mask: Tensor) -> Tensor:
    """Twice each sample's mean absolute valid value, or 1 for a sample of zeros."""
    scale = 2 * average(image.abs(), mask)
    return torch.where(scale > 0, scale, 1)


def noise_level(image: Tensor, mask: Tensor, weight: Tensor | None = None, *, strict: bool = True) -> Tensor:
    """The σ of a pixel of full weight in a normalised batch, whatever the pattern of its holes.

    Holes that leave nothing to measure are an error if it is `strict`, and otherwise give a poor estimate.
    """
    factor: Tensor | float = 1.0
    if weight is not None:
        # Pixels far below the typical weight may be far noisier, and are left out like missing ones.
        mask = mask * (weight >= average(weight, weight) / 2)
        factor = root(average(weight, mask))
    found = details(image, mask)
    sigma = robust_sigma(found)
    if not readable(image):
        return sigma * factor
    pixels = total(mask)
    needed = (_LEAST_FRACTION * pixels).clamp_max(_ENOUGH_DIFFERENCES)
    lacking = (total(found.weight) < needed) & (pixels >= _LEAST_PIXELS)
    if not lacking.any():
        return sigma * factor
    # What a stencil leaves of the scene only adds to its estimate, so the least upper bound wins.
    best = bound = torch.full_like(sigma, torch.inf)
    for other in other_stencils(image, mask):
        estimate, count = robust_sigma(other), total(other.weight)
        upper = torch.where(count >= needed, estimate * (1 + _UNCERTAINTY / root(count)), torch.inf)
        best, bound = torch.where(upper < bound, estimate, best), torch.minimum(upper, bound)
    if strict and (lacking & best.isinf()).any():
        raise InputError("too few valid pixels lie side by side to measure the noise; give sigma")
    return torch.where(lacking & best.isfinite(), best, sigma) * factor


def robust_sigma(found: Details) -> Tensor:
    """The noise's standard deviation, with edges and exactly flat areas weighed down."""
    # Clipped highlights and black surrounds hold no noise, and would drag the estimate to zero.
    weight = found.weight * found.squared / (found.squared + 1e-10)
    variance = average(found.squared, weight)
    for _ in range(_ROUNDS):
        closeness = torch.exp((found.squared / (-2 * _WIDTH**2 * (variance + TINY))).clamp_min(-30))
        variance = average(found.squared, weight * closeness) * (1 + _WIDTH**-2)
    # In a noise-free drawing all that is not flat is an edge, and only the plain mean is small.
    return root(torch.minimum(variance, 4 * average(found.squared, found.weight)))
