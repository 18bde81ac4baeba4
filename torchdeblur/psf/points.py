"""Measure a PSF from the stars or beads in an image."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, overload

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import per_axis, positive
from .._utils.errors import InputError
from .._utils.messages import warn
from .detection import (
    ISOLATION,
    RIVAL,
    Point,
    background,
    cut_round,
    detect,
    isolated,
    narrowest_family,
    peak_near_middle,
)
from .grid import Grid
from .models import Size
from .preparation import Log, fading, without_noise
from .spots import array_std, as_array, centre_of, shell

# The minimum signal-to-noise ratio of the averaged peak.
_LEAST_CONTRAST = 15
# The default size reaches this many full widths from the centre.
_REACH = 3.5
# A neighbour that is no brighter is left out to this many full widths.
_NEIGHBOUR = 1.7
# Warn if fewer than _FEW points are used, and fewer than one peak in _CROWD: they are probably details of a
# specimen.
_FEW, _CROWD = 3, 30
# A PSF whose centre is below this fraction of its peak is annular.
_HOLLOW = 0.92


@overload
def from_points(
    image: Any,
    size: Size | None = ...,
    *,
    grid: None = ...,
    threshold: float = ...,
    saturation: float | None = ...,
    log: Log | None = ...,
) -> Tensor: ...
@overload
def from_points(
    image: Any,
    size: Size | None = ...,
    *,
    grid: Size,
    threshold: float = ...,
    saturation: float | None = ...,
    log: Log | None = ...,
) -> Grid: ...
def from_points(
    image: Any,
    size: Size | None = None,
    *,
    grid: Size | None = None,
    threshold: float = 7.0,
    saturation: float | None = None,
    log: Log | None = None,
) -> Tensor | Grid:
    """Measure the PSF from isolated stars or beads.

    Points are found above the noise, and those that are saturated, crowded or cut by the edge are dropped.
    The narrowest that agree in width, rings too, are aligned to a fraction of a pixel and averaged. Whatever
    is narrowest counts as a point, so beads must be well under the resolution, or the PSF comes out too wide.

    Args:
        image: An image `(H, W)` or a volume `(D, H, W)`. NaN pixels are missing.
        size: Side or shape of the PSF. By default it reaches 3.5 full widths from the centre, and further
            sideways in a volume, to hold the cone of defocused light.
        grid: Cut the field into this many cells on each axis, and measure a PSF in each.
        threshold: The detection threshold above the background, in standard deviations of the noise.
        saturation: The level at which pixels are clipped. By default flat-topped points are dropped.
        log: Called with a phrase that says how many points were used; pass `print` to see it.

    Returns:
        A PSF of sum 1, or a `Grid` of them. No gradient passes through.

    Raises:
        ValueError: No usable point was found in the image, or in one of the cells; the points are too
            faint; or `image` is not 2-D or 3-D.

    Shape:
        - image: `(H, W)` or `(D, H, W)`.
        - Output: `(*size,)`, or a `Grid` of `(*grid, *size)`.

    Examples:
        Nine noisy stars of σ = 1.5 give a PSF of width 2.355 σ.

        >>> import torchdeblur as td
        >>> stars = torch.zeros(128, 128)
        >>> stars[24::40, 24::40] = 1000
        >>> blurred = td.simulate.blur(stars, td.psf.gaussian(1.5))
        >>> psf = from_points(td.simulate.gaussian_noise(blurred, sigma=0.1, seed=0), 15, log=print)
        measured it from 9 of 9 points
        >>> [round(width, 1) for width in td.psf.fwhm(psf)]
        [3.5, 3.5]
    """
    found = measure_points(image, size, grid, threshold, saturation)
    (log or logging.getLogger("torchdeblur").info)(found.phrase)
    return found.psf


class Measured(NamedTuple):
    """A PSF; the places `(points, axes)` of the points that were used, and of the others; and a phrase."""

    psf: Any
    used: np.ndarray
    others: np.ndarray
    phrase: str


def measure_points(
    image: Any, size: Size | None, grid: Size | None, threshold: float = 7.0, saturation: float | None = None
) -> Measured:
    """`from_points`, with what it used."""
    pixels, like = as_array("image", image)
    if pixels.ndim not in (2, 3) or min(pixels.shape) < 3:
        raise InputError(
            f"image must be (H, W) or (D, H, W), at least 3 pixels a side; got shape {pixels.shape}"
        )
    if not np.isfinite(pixels).any():
        raise InputError("image has no valid pixel")
    pixels = np.where(np.isfinite(pixels), pixels, np.nan)
    if saturation is None:
        # Many pixels at exactly the maximum indicate clipping.
        top = np.nanmax(pixels)
        saturation = top if np.count_nonzero(pixels == top) > 2**pixels.ndim else math.inf
    clipped = ~(pixels < saturation)
    pixels = pixels - fading(pixels)
    signal = np.nan_to_num(pixels - background(pixels))
    peaks, heights, *_ = found = detect(signal, positive("threshold", threshold))
    points = isolated(np.where(clipped, np.nan, signal), found)

    nodes = per_axis("grid", grid or 1, pixels.ndim)
    groups = []
    for cell in np.ndindex(nodes):
        members = [p for p in points if tuple(p.peak * nodes // pixels.shape) == cell]
        if not members:
            where = f"cell {cell} of the {nodes} grid; use fewer cells" if grid else "the image"
            raise InputError(f"found no isolated, unsaturated star or bead in {where}")
        groups.append(narrowest_family(members))
    widest = np.max([np.median([point.widths for point in group], axis=0) for group in groups], axis=0)
    shape = _default_shape(widest, pixels.shape) if size is None else per_axis("size", size, pixels.ndim)
    kernels = [_average(pixels, group, peaks, heights, shape) for group in groups]
    places = np.array([point.peak for group in groups for point in group])
    others = peaks[heights > RIVAL * min(group[-1].height for group in groups)]
    used, notable = len(places), len(others)
    others = others[~np.isin(*(np.ravel_multi_index(one.T, pixels.shape) for one in (others, places)))]
    phrase = f"measured it from {used} of {notable} points" + (f", in {len(groups)} cells" if grid else "")
    if used < _FEW and notable > _CROWD * used:
        warn(f"only {used} of {notable} bright spots stand alone; they may not be stars or beads")
    if any(map(_is_hollow, kernels)):
        warn("the PSF has a dip in its middle: the points are out of focus, or are large beads")
    psfs = torch.from_numpy(np.reshape(kernels, (*nodes, *shape))).to(like)
    return Measured(Grid(psfs) if grid else torch.reshape(psfs, shape), places, others, phrase)


def _is_hollow(kernel: np.ndarray) -> bool:
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(kernel, 0.7)
    return bool(smooth[tuple(n // 2 for n in kernel.shape)] < _HOLLOW * smooth.max())


def _default_shape(widths: np.ndarray, frame: tuple[int, ...]) -> tuple[int, ...]:
    reach = np.ceil(_REACH * widths * ([1, 2, 2] if len(widths) == 3 else 1))
    return tuple(int(min(2 * r + 1, n - 1 + n % 2)) for r, n in zip(reach, frame, strict=True))


def _stamp(
    pixels: np.ndarray, point: Point, peaks: np.ndarray, heights: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """A centred, background-subtracted cutout, NaN on neighbours and outside the image; and its noise."""
    from scipy import ndimage

    # Estimate the background outside the cutout, where the PSF's wings are negligible.
    reach = np.ceil(np.maximum(0.7 * np.array(shape) + 2, 3 * point.widths)).astype(int)
    cut = cut_round(pixels, point.peak, reach)
    offsets: Any = np.indices(cut.shape, sparse=True)

    def distance(place: np.ndarray) -> np.ndarray:
        return np.sqrt(
            sum(((at - o) / w) ** 2 for at, o, w in zip(offsets, place, point.widths, strict=True))
        )

    # A brighter neighbour's wings reach further, as light that falls with the fourth power of the distance.
    others, radii = peaks - point.peak, _NEIGHBOUR * (heights / point.height).clip(1) ** 0.25
    near = (np.abs(others) <= reach + radii[:, None] * point.widths).all(1) & (
        heights > RIVAL / 5 * point.height
    )
    outer = distance(reach) > 1
    for other, radius in zip(others[near], radii[near], strict=True):
        if np.linalg.norm(other / point.widths) > ISOLATION:
            cut[(distance(other + reach) < radius) & outer] = np.nan
    missing = np.isnan(cut)
    border = cut[shell(cut.shape, 0.8) & ~missing]
    border = border if border.size > 20 else cut[~missing]
    noise = array_std(border)
    level = border[np.abs(border - np.median(border)) <= 4 * noise].mean()
    cut = np.where(missing, 0, cut - level)
    smooth = ndimage.gaussian_filter(cut, point.widths / 4)
    if smooth[tuple(reach)] <= 0:
        return np.full(shape, np.nan), noise
    shift = reach - centre_of(smooth, tuple(reach))
    # In the Fourier domain, since a spline would widen a point that is only two pixels across.
    cut = np.fft.ifftn(ndimage.fourier_shift(np.fft.fftn(cut), np.nan_to_num(shift))).real
    cut[ndimage.maximum_filter(missing, 3)] = np.nan
    return cut[tuple(slice(r - n // 2, r - n // 2 + n) for r, n in zip(reach, shape, strict=True))], noise


def _average(
    pixels: np.ndarray,
    points: Sequence[Point],
    peaks: np.ndarray,
    heights: np.ndarray,
    shape: tuple[int, ...],
) -> np.ndarray:
    """The weighted mean of the points' cutouts, with outliers from the pixelwise median rejected."""
    points = points[: max(10, 2**24 // math.prod(shape))]
    cuts, noises = zip(
        *(_stamp(pixels, point, peaks, heights, shape) for point in points),
        strict=True,
    )
    brightness = np.reshape([point.height for point in points], (-1, *[1] * len(shape)))
    stamps = np.ma.masked_invalid(np.array(cuts) / brightness)
    # Bright points have less noise. Cap their weights so that a few cannot dominate the mean.
    weights = np.minimum(brightness / np.quantile(brightness, 0.75), 1)
    if len(points) >= 4:
        deviation = np.abs(stamps - np.ma.median(stamps, axis=0)) * weights
        stamps = np.ma.masked_where(deviation > 5 * np.ma.median(deviation, axis=0), stamps)
    weights = weights**2 * ~np.ma.getmaskarray(stamps)
    total = weights.sum(0).clip(1e-12)
    mean = (stamps.filled(0) * weights).sum(0) / total
    # The mean is noisier where few cutouts overlap, as near the top and bottom of a stack.
    noise = np.sqrt(((weights * np.reshape(noises, brightness.shape) / brightness) ** 2).sum(0)) / total
    noise[~weights.any(0)] = math.inf
    peak = tuple(peak_near_middle(mean, points[0].widths))
    if not mean[peak] > _LEAST_CONTRAST * noise[peak]:
        raise InputError(
            "the stars or beads are too faint, or not points, to measure a PSF from; use a model"
        )
    kernel = without_noise(mean, peak, noise)
    return kernel / kernel.sum()
