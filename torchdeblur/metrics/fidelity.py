"""Scores of an estimate against the truth.

Each takes the estimate first, as tensors or arrays, and returns one value for each sample: the last
`spatial_dims` axes are space, and the others a batch. All are differentiable.
"""

from typing import Any

import torch
from torch import Tensor

from .._utils.checks import positive, whole_number
from .._utils.conversions import as_float, as_tensor
from .._utils.devices import moved
from .._utils.errors import InputError


def rmse(estimate: Any, truth: Any, *, spatial_dims: int = 2) -> Tensor:
    """The root mean squared error.

    Args:
        estimate: The restored image.
        truth: The sharp image.
        spatial_dims: The number of trailing axes that are spatial.

    Returns:
        The error of each sample, in the units of the images.

    Raises:
        ValueError: The spatial shapes differ.

    Shape:
        - estimate, truth: `(*batch, *space)`. The batch axes broadcast.
        - Output: `(*batch,)`.

    Examples:
        One pixel in four is wrong by 1.

        >>> float(rmse([[1, 0], [0, 0]], [[0, 0], [0, 0]]))
        0.5
    """
    estimate, truth = paired(estimate, truth, spatial_dims)
    return _mean((estimate - truth).square(), spatial_dims).sqrt()


def psnr(estimate: Any, truth: Any, *, data_range: float = 1.0, spatial_dims: int = 2) -> Tensor:
    """The peak signal-to-noise ratio, 20 log₁₀(data_range / RMSE).

    Args:
        estimate: The restored image.
        truth: The sharp image.
        data_range: The span of the intensities, such as 1 or 255.
        spatial_dims: The number of trailing axes that are spatial.

    Returns:
        The PSNR of each sample in dB; infinite for equal images.

    Raises:
        ValueError: The spatial shapes differ, or `data_range` is not positive.

    Shape:
        - estimate, truth: `(*batch, *space)`. The batch axes broadcast.
        - Output: `(*batch,)`.

    Examples:
        A tenth of the error gains 20 dB.

        >>> truth = torch.zeros(8, 8)
        >>> psnr(torch.stack([truth + 0.1, truth + 0.01]), truth).round().tolist()
        [20.0, 40.0]
    """
    error = rmse(estimate, truth, spatial_dims=spatial_dims)
    return 20 * torch.log10(positive("data_range", data_range) / error)


def snr(estimate: Any, truth: Any, *, spatial_dims: int = 2) -> Tensor:
    """The signal-to-noise ratio, 10 log₁₀(Σx² / Σ(x − x̂)²), of an estimate x̂ of x.

    Args:
        estimate: The restored image.
        truth: The sharp image.
        spatial_dims: The number of trailing axes that are spatial.

    Returns:
        The SNR of each sample, in dB.

    Raises:
        ValueError: The spatial shapes differ.

    Shape:
        - estimate, truth: `(*batch, *space)`. The batch axes broadcast.
        - Output: `(*batch,)`.

    Examples:
        An error of 10% is 20 dB, at any intensity.

        >>> truth = torch.full((8, 8), 200.0)
        >>> round(float(snr(1.1 * truth, truth)), 1)
        20.0
    """
    estimate, truth = paired(estimate, truth, spatial_dims)
    return _decibels(truth, estimate - truth, spatial_dims)


def isnr(estimate: Any, truth: Any, observed: Any, *, spatial_dims: int = 2) -> Tensor:
    """The improvement in SNR: `snr` of the estimate minus `snr` of the observation.

    Args:
        estimate: The restored image.
        truth: The sharp image.
        observed: The blurred, noisy image.
        spatial_dims: The number of trailing axes that are spatial.

    Returns:
        The improvement of each sample in dB; negative if the estimate is worse than the observation.

    Raises:
        ValueError: The spatial shapes differ.

    Shape:
        - estimate, truth, observed: `(*batch, *space)`. The batch axes broadcast.
        - Output: `(*batch,)`.

    Examples:
        Halving the error gains 20 log₁₀ 2 dB.

        >>> truth = torch.ones(8, 8)
        >>> round(float(isnr(truth + 0.1, truth, observed=truth + 0.2)), 2)
        6.02
    """
    return snr(estimate, truth, spatial_dims=spatial_dims) - snr(observed, truth, spatial_dims=spatial_dims)


def bsnr(observed: Any, blurred: Any, *, spatial_dims: int = 2) -> Tensor:
    """The blurred signal-to-noise ratio, 10 log₁₀(var(Hx) / noise variance).

    Args:
        observed: The blurred, noisy image.
        blurred: The same image without noise, Hx.
        spatial_dims: The number of trailing axes that are spatial.

    Returns:
        The BSNR of each sample, in dB.

    Raises:
        ValueError: The spatial shapes differ.

    Shape:
        - observed, blurred: `(*batch, *space)`. The batch axes broadcast.
        - Output: `(*batch,)`.

    Examples:
        The signal has a standard deviation of 1 and the noise one of 0.01. The mean does not count.

        >>> blurred = torch.tensor([[4.0, 6.0], [4.0, 6.0]])
        >>> noise = torch.tensor([[0.01, 0.01], [-0.01, -0.01]])
        >>> round(float(bsnr(blurred + noise, blurred)), 1)
        40.0
    """
    observed, blurred = paired(observed, blurred, spatial_dims)
    centred = blurred - blurred.mean(tuple(range(-spatial_dims, 0)), keepdim=True)
    return _decibels(centred, observed - blurred, spatial_dims)


def ssim(estimate: Any, truth: Any, *, data_range: float = 1.0, spatial_dims: int = 2) -> Tensor:
    """The structural similarity index, with the published 11-tap Gaussian window of σ = 1.5.

    Args:
        estimate: The restored image.
        truth: The sharp image.
        data_range: The span of the intensities, such as 1 or 255.
        spatial_dims: The number of trailing axes that are spatial.

    Returns:
        The mean index of each sample, over the windows that lie inside the image; 1 for equal images.

    Raises:
        ValueError: The spatial shapes differ, a spatial axis is shorter than 11, or `data_range` is not
            positive.

    Shape:
        - estimate, truth: `(*batch, *space)`. The batch axes broadcast.
        - Output: `(*batch,)`.

    References:
        Wang et al. (2004), [Image quality assessment: from error visibility to structural
        similarity](https://doi.org/10.1109/TIP.2003.819861).

    Examples:
        Constant images a and b differ only in the luminance term, about 2ab / (a² + b²).

        >>> truth = torch.ones(16, 16, dtype=torch.float64)
        >>> round(float(ssim(truth, truth)), 2), round(float(ssim(truth / 2, truth)), 2)
        (1.0, 0.8)
    """
    estimate, truth = (
        image / positive("data_range", data_range) for image in paired(estimate, truth, spatial_dims)
    )
    window = torch.exp(-(torch.arange(-5, 6).to(truth) / 1.5).square() / 2)
    if min(truth.shape[-spatial_dims:]) < len(window):
        raise InputError(f"ssim needs 11 pixels along each axis of space, got shape {tuple(truth.shape)}")

    def local(image: Tensor) -> Tensor:
        for axis in range(image.ndim - spatial_dims, image.ndim):
            image = image.unfold(axis, len(window), 1) @ (window / window.sum())
        return image

    first, second = local(estimate), local(truth)
    variances = local(estimate.square() + truth.square()) - first.square() - second.square()
    covariance = local(estimate * truth) - first * second
    luminance = (2 * first * second + 0.01**2) / (first.square() + second.square() + 0.01**2)
    return _mean(luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2), spatial_dims)


def paired(estimate: Any, truth: Any, spatial_dims: int) -> tuple[Tensor, Tensor]:
    """Two images of one size, as tensors of one type on one device."""
    first = as_float("estimate", as_tensor("estimate", estimate))
    second = as_float("truth", as_tensor("truth", truth))
    dims = whole_number("spatial_dims", spatial_dims)
    if min(first.ndim, second.ndim) < dims or first.shape[-dims:] != second.shape[-dims:]:
        raise InputError(
            f"the images must agree in their last {dims} axes, got shapes {tuple(first.shape)} and "
            f"{tuple(second.shape)}"
        )
    second = moved(second, first.device)
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype), second.to(dtype)


def _mean(values: Tensor, spatial_dims: int) -> Tensor:
    return values.mean(tuple(range(-spatial_dims, 0)))


def _decibels(signal: Tensor, error: Tensor, spatial_dims: int) -> Tensor:
    return 10 * torch.log10(_mean(signal.square(), spatial_dims) / _mean(error.square(), spatial_dims))
