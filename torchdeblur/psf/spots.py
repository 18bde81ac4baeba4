"""Measurements of one bright spot: its centre, its width, and its local background."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.conversions import as_tensor
from .._utils.errors import InputError
from ..noise.robust import robust_std

# The upsampling factor of a profile.
_FINE = 16


def as_array(name: str, value: Any) -> tuple[np.ndarray, Tensor]:
    """A caller's values in float64, and an empty tensor with the result's type and device."""
    tensor = as_tensor(name, value).detach()
    like = tensor.new_empty(0, dtype=tensor.dtype if tensor.is_floating_point() else torch.float32)
    return tensor.cpu().double().numpy(), like


def array_std(values: np.ndarray) -> float:
    """The robust standard deviation of all of an array's values, about their median."""
    deviation = np.abs(values - np.median(values))
    found = robust_std(torch.from_numpy(deviation)[None])
    # For integer counts the median deviation can be zero although the values vary.
    return float(found or np.percentile(deviation, 90) / 1.645)


def shell(shape: tuple[int, ...], inner: float, outer: float = 1.0) -> np.ndarray:
    """A mask of the pixels whose Chebyshev distance from the centre, 1 at the faces, is in a range."""
    distance = np.zeros(shape)
    for offset, n in zip(np.indices(shape, sparse=True), shape, strict=True):
        distance = np.maximum(distance, np.abs(offset - (n - 1) / 2) / max((n - 1) / 2, 0.5))
    return (distance >= min(inner, distance.max())) & (distance <= outer)


def centre_of(spot: np.ndarray, peak: tuple[int, ...]) -> np.ndarray:
    """The centroid of the region above 20% of a peak, which is robust to noise and asymmetric wings."""
    from scipy import ndimage

    above = spot - 0.2 * spot[peak]
    labels, _ = ndimage.label(above > 0, np.ones([3] * spot.ndim))
    return np.array(ndimage.center_of_mass(above * (labels == labels[peak])))


def line_through(spot: np.ndarray, peak: tuple[int, ...], axis: int) -> np.ndarray:
    """The values along one axis through a pixel."""
    return np.moveaxis(spot, axis, -1)[peak[:axis] + peak[axis + 1 :]]


def widths_at(spot: np.ndarray, peak: tuple[int, ...]) -> np.ndarray:
    """The full width at half maximum along each axis through a peak."""
    widths = np.ones(spot.ndim)
    for axis in np.flatnonzero(np.array(spot.shape) > 1).tolist():
        line = np.pad(line_through(spot, peak, axis), (2, 3 - spot.shape[axis] % 2))
        # Upsample by Fourier interpolation, and roll the peak to index 0.
        fine = np.roll(np.fft.irfft(np.fft.rfft(line), _FINE * len(line)), -_FINE * (peak[axis] + 2))
        excess = fine - fine[np.arange(-_FINE // 2, _FINE // 2)].max() / 2
        widths[axis] = (_first_crossing(excess) + _first_crossing(np.roll(excess[::-1], 1))) / _FINE
    return widths


def _first_crossing(values: np.ndarray) -> float:
    below = int(np.argmax(values < 0))
    return below + values[below] / (values[below - 1] - values[below]) if below else 0.5


def peak_of(spot: np.ndarray) -> tuple[int, ...]:
    """The index of the brightest pixel; of the middle one, if many are equal."""
    ties = np.argwhere(spot == spot.max())
    return tuple(ties[np.argmin(((ties - ties.mean(0)) ** 2).sum(1))])


def fwhm(psf: Any) -> tuple[float, ...]:
    """The full width at half maximum of a PSF along each axis, measured through its peak.

    Args:
        psf: A tensor or array. It need not be centred or normalised.

    Returns:
        One width for each axis, in pixels. No gradient passes through.

    Raises:
        ValueError: `psf` is empty, is not finite, or has no positive value.

    Shape:
        - psf: `(*size,)`, with no batch axes.

    Examples:
        A Gaussian's width is 2.355 σ.

        >>> import torchdeblur as td
        >>> [round(width, 1) for width in fwhm(td.psf.gaussian((2.0, 3.0)))]
        [4.7, 7.1]
    """
    spot, _ = as_array("psf", psf)
    if not (spot.size and np.isfinite(spot).all() and spot.max() > 0):
        raise InputError("psf must be finite, with a peak above zero")
    return tuple(widths_at(spot, peak_of(spot)).tolist())
