"""No-reference metrics for ultrasound images.

A narrow speckle alone proves nothing, since noise and ringing narrow it too. Quote it together with the
contrast-to-noise ratio, the correlation with the input, and the same scores for a plain unsharp mask.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._utils.checks import positive, whole_number
from .._utils.conversions import as_float, as_tensor
from .._utils.errors import InputError
from .._utils.tracing import readable
from ..operators.fourier import filtered, power, spectrum

Region = Tensor | tuple[slice, slice]


def speckle_width(image: Any, *, smoothing: float | None = 4.0) -> Tensor:
    """The axial and lateral full width at half maximum of the autocorrelation.

    Args:
        image: A patch of tissue.
        smoothing: A Gaussian blur of this standard deviation is subtracted first, so that anatomy does
            not count as speckle. `None` subtracts only the mean.

    Returns:
        The vertical and horizontal widths in pixels; NaN for a constant patch, or one whose autocorrelation
            never falls to a half.

    Raises:
        ValueError: `image` has fewer than two rows or columns, or `smoothing` is not positive.

    Shape:
        - image: `(*batch, H, W)`.
        - Output: `(*batch, 2)`.

    References:
        Wagner et al. (1983),
        [Statistics of speckle in ultrasound B-scans](https://doi.org/10.1109/T-SU.1983.31404).

    Examples:
        Under a Gaussian beam, the width of the envelope's speckle is about 2.3 standard deviations.

        >>> import torchdeblur as td
        >>> phantom = td.simulate.speckle_phantom((256, 256), axial=1, lateral=2, dynamic_range=None, seed=0)
        >>> down, across = speckle_width(phantom.frames[0, :80], smoothing=None)
        >>> round(float(down)), round(float(across / down))
        (2, 2)
    """
    image = _image(image)
    axes, shape = image.shape[:-2], image.shape[-2:]
    if min(shape) < 2:
        raise InputError(f"image needs at least two rows and columns, got shape {tuple(image.shape)}")
    patch = image.reshape(-1, *shape)
    patch = patch - patch[:, :1, :1]
    if smoothing is not None:
        patch = patch - _blurred(patch, positive("smoothing", smoothing))
    patch = patch - patch.mean((1, 2), keepdim=True)
    patch = patch / patch.abs().amax((1, 2), keepdim=True)
    doubled = [2 * length for length in shape]
    padded = torch.nn.functional.pad(patch, (0, shape[1], 0, shape[0]))
    lags = torch.fft.irfft2(power(spectrum(padded)), s=doubled)
    widths = [full_width(lags[:, : shape[0], 0]), full_width(lags[:, 0, : shape[1]])]
    return torch.stack(widths, 1).reshape(*axes, 2)


def contrast_to_noise(image: Any, target: Region, background: Region) -> Tensor:
    """The contrast-to-noise ratio between two regions, |μₜ − μᵦ| / √(σₜ² + σᵦ²).

    Args:
        image: The image.
        target: A boolean mask, or a pair of slices such as `numpy.s_[55:80, 76:86]`.
        background: The region to compare with, in either form.

    Returns:
        The ratio for each image, not in dB.

    Raises:
        ValueError: `image` has fewer than two axes, a mask has another size, or a region holds fewer than
            two pixels.

    Shape:
        - image: `(*batch, H, W)`.
        - target, background: `(H, W)`, if masks.
        - Output: `(*batch,)`.

    References:
        Rodriguez-Molares et al. (2020) discuss this ratio and its limits in
        [The generalized contrast-to-noise ratio](https://doi.org/10.1109/TUFFC.2019.2956855).

    Examples:
        The rows have means 20 and 10, and standard deviations 3 and 4.

        >>> from numpy import s_
        >>> float(contrast_to_noise([[17, 23], [6, 14]], s_[:1, :], s_[1:, :]))
        2.0
    """
    image = _image(image)
    first, second = _pixels("target", image, target), _pixels("background", image, background)
    variances = first.var(-1, correction=0) + second.var(-1, correction=0)
    return (first.mean(-1) - second.mean(-1)).abs() / variances.sqrt()


def gcnr(image: Any, target: Region, background: Region, *, bins: int = 32) -> Tensor:
    """The generalised contrast-to-noise ratio: one minus the overlap of two regions' histograms.

    The bins hold equal fractions of the two regions together, so no grey map changes the result.

    Args:
        image: An envelope, on any scale.
        target: A boolean mask, or a pair of slices.
        background: The region to compare with, in either form.
        bins: The number of bins. Each should get many independent speckles.

    Returns:
        From 0 for regions that look alike to 1 for those that a threshold separates. It has no gradient.

    Raises:
        ValueError: As for `contrast_to_noise`.

    Shape:
        As for `contrast_to_noise`.

    References:
        [Rodriguez-Molares et al. (2020)](https://doi.org/10.1109/TUFFC.2019.2956855)

    Examples:
        Half of each row lies among the other's values.

        >>> from numpy import s_
        >>> float(gcnr([[1, 2, 3, 4], [3, 4, 5, 6]], s_[:1, :], s_[1:, :]))
        0.5
    """
    image = _image(image).detach()
    regions = [
        _pixels(*named).sort(-1).values
        for named in (("target", image, target), ("background", image, background))
    ]
    pooled = torch.cat(regions, -1).sort(-1).values
    edges = pooled[..., torch.linspace(0, pooled.shape[-1] - 1, whole_number("bins", bins) + 1).long()[1:]]
    first, second = (torch.searchsorted(one, edges, right=True).to(image) / one.shape[-1] for one in regions)
    return (first - second).diff(prepend=torch.zeros_like(first[..., :1])).abs().sum(-1) / 2


def _image(image: Any) -> Tensor:
    image = as_float("image", as_tensor("image", image))
    if image.ndim < 2:
        raise InputError(f"image must be (..., H, W), got shape {tuple(image.shape)}")
    return image


def _pixels(name: str, image: Tensor, region: Region) -> Tensor:
    if isinstance(region, tuple) and len(region) == 2 and all(isinstance(part, slice) for part in region):
        pixels = image[..., region[0], region[1]].flatten(-2)
    else:
        mask = as_tensor(name, region).to(image.device)
        if mask.shape != image.shape[-2:]:
            raise InputError(
                f"{name} must be two slices or a mask of shape {tuple(image.shape[-2:])}, "
                f"got shape {tuple(mask.shape)}"
            )
        pixels = image[..., mask != 0]
    if readable(pixels) and pixels.shape[-1] < 2:
        raise InputError(f"{name} must hold at least two pixels of the image, got {pixels.shape[-1]}")
    return pixels


def _blurred(patch: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur, with the patch mirrored at its borders."""
    height, width = patch.shape[1:]
    for axis in (1, 2):
        patch = torch.cat([patch, patch.flip(axis)], axis)
    rows, columns = torch.fft.fftfreq(2 * height).to(patch), torch.fft.rfftfreq(2 * width).to(patch)
    response = torch.exp(-2 * (math.pi * sigma) ** 2 * (rows.square().unsqueeze(1) + columns.square()))
    return filtered(patch, response)[:, :height, :width]


def full_width(lags: Tensor) -> Tensor:
    """Twice the lag at which each curve first falls to half its start, linear between lags."""
    curve = lags / lags[:, :1]
    below = curve < 0.5
    after = below.int().argmax(1, keepdim=True).clamp_min(1)
    high, low = curve.gather(1, after - 1), curve.gather(1, after)
    return torch.where(below.any(1), 2 * (after - (0.5 - low) / (high - low)).squeeze(1), torch.nan)
