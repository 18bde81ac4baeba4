"""Detect the stars or beads of an image, and select those suitable for measuring a PSF."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.errors import InputError
from .spots import array_std, widths_at
from .support import window

# Use at most this many points. Fainter ones mostly add noise.
_MOST_POINTS = 200
# Neighbours below this fraction of a point's height are ignored.
RIVAL = 0.05
# A point is isolated if no neighbour is within this many full widths.
ISOLATION = 2.5
# A point whose width differs from the typical one by more than this factor is a galaxy, a blend or a clump.
_WIDTH_TOLERANCE = 1.2


class Point(NamedTuple):
    """A point's brightest pixel, its smoothed height, and its full width at half maximum on each axis."""

    peak: np.ndarray
    height: float
    widths: np.ndarray


def background(pixels: np.ndarray) -> np.ndarray:
    """A smooth background map, interpolated from the medians of large blocks."""
    from scipy import ndimage

    counts = [max(1, n // 64) for n in pixels.shape]
    levels = np.full(counts, np.nanmedian(pixels))
    for cell in np.ndindex(*counts):
        box = (
            slice(i * n // c, (i + 1) * n // c) for i, n, c in zip(cell, pixels.shape, counts, strict=True)
        )
        block = pixels[tuple(box)]
        if np.isfinite(block).any():
            levels[cell] = np.nanmedian(block)
    return ndimage.zoom(levels, np.divide(pixels.shape, counts), order=1, mode="nearest", grid_mode=True)


def cut_round(values: np.ndarray, peak: np.ndarray, reach: Any) -> np.ndarray:
    """The pixels within `reach` of a peak, with NaN outside the image."""
    return window(values, peak, 2 * reach + 1, np.nan)


def _peaks(signal: np.ndarray, widths: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The peaks of about the given widths, brightest first, and the matched-filtered image."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(signal, widths / 3)
    floor = max(threshold * array_std(smooth[signal != 0] if signal.any() else smooth), 1e-4 * smooth.max())
    highest = ndimage.maximum_filter(smooth, 2 * np.ceil(widths / 3).astype(int) + 1)
    labels, _ = ndimage.label((smooth == highest) & (smooth > floor), np.ones([3] * signal.ndim))
    # Merge a plateau of equal values, such as a saturated core, into one peak.
    peaks = [[(part.start + part.stop - 1) // 2 for part in box] for box in ndimage.find_objects(labels)]
    found = np.array([p for p in peaks if not _is_hot_pixel(signal, np.array(p))], int).reshape(
        -1, signal.ndim
    )
    return found[np.argsort(-smooth[tuple(found.T)])], smooth


def detect(signal: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The peaks, brightest first, their heights, and the median width of a point."""
    # Faint, wide points are only detected at a larger smoothing scale.
    for guess in (2.5, 5.0, 10.0):
        peaks, smooth = _peaks(signal, np.full(signal.ndim, guess), threshold)
        if len(peaks):
            break
    else:
        raise InputError(f"found no star or bead that stands {threshold:g} times above the noise")
    bright = peaks[smooth[tuple(peaks.T)] > RIVAL * smooth[tuple(peaks[0])]][:50]
    blurred = np.median([widths_at(smooth, tuple(peak)) for peak in bright], axis=0)
    widths = np.sqrt((blurred**2 - (2.355 * guess / 3) ** 2).clip(1.5**2)).clip(None, signal.shape)
    # After a matched filter, a noisy point has a single local maximum.
    matched = _peaks(signal, widths, threshold)
    peaks, smooth = matched if len(matched[0]) else (peaks, smooth)
    return peaks, smooth[tuple(peaks.T)], widths


def _is_hot_pixel(signal: np.ndarray, peak: np.ndarray) -> bool:
    second, first = np.sort(np.nan_to_num(cut_round(signal, peak, 1)), axis=None)[-2:]
    return bool(second < 0.15 * first)


def isolated(signal: np.ndarray, peaks: np.ndarray, heights: np.ndarray, widths: np.ndarray) -> list[Point]:
    """The points whose core has no missing pixel and that have no neighbour."""
    from scipy import ndimage, spatial

    tree = spatial.KDTree(peaks / widths)
    rivals = np.array(
        [
            max((heights[other] for other in near if other != index), default=0) / heights[index]
            for index, near in enumerate(tree.query_ball_point(peaks / widths, ISOLATION))
        ]
    )
    # A bead's side lobes can be detected as neighbours, so retry with a looser limit.
    for limit in (RIVAL, 0.5):
        points = []
        for peak, height in zip(peaks[rivals < limit], heights[rivals < limit], strict=True):
            if np.isfinite(cut_round(signal, peak, np.ceil(0.75 * widths).astype(int))).all():
                reach = np.ceil(2 * widths).astype(int)
                cut = ndimage.gaussian_filter(np.nan_to_num(cut_round(signal, peak, reach)), widths / 6)
                points.append(Point(peak, height, widths_at(cut, tuple(reach))))
        if points and points[0].height > RIVAL * heights[0] / len(peaks) ** 0.5:
            break
    return points


def alike(points: Sequence[Point]) -> list[Point]:
    """The brightest of the points whose widths are within tolerance of the typical width."""
    points = [point for point in points if point.height > 0.02 * points[len(points) // 20].height][
        :_MOST_POINTS
    ]
    logs = np.log([point.widths for point in points])
    # A quantile below the median, because extended objects only bias the width upwards.
    unusual = np.abs(logs - np.quantile(logs, 0.4, axis=0, method="lower")).max(1)
    limit = max(math.log(_WIDTH_TOLERANCE), unusual.min())
    return [point for point, excess in zip(points, unusual, strict=True) if excess <= limit]
