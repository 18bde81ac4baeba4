"""Detect the stars or beads of an image, and select those suitable for measuring a PSF."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.errors import InputError
from .spots import array_std, line_through, peak_of, shell
from .support import window

# Use at most this many points. Fainter ones mostly add noise.
_MOST_POINTS = 200
# Neighbours below this fraction of a point's height are ignored.
RIVAL = 0.05
# A point is isolated if no neighbour is within this many full widths.
ISOLATION = 2.5
# The widths of a family differ by up to this fraction. What is wider is a galaxy, a blend or a clump.
_TOLERANCE = 0.1
# Among more than _FEW points a family needs two members, and one more for every _MANY.
_FEW, _MANY = 5, 40
# The filter is matched to this quantile of the bright spots' widths.
_NARROW = 0.1
# Both neighbours of a hot pixel, on one axis, are below this fraction of it.
_SHARPEST = 0.15
# A spot's bright part is above this fraction of its peak. By the number of axes: a Gaussian's full width over
# the standard deviation of that part, and how far from the peak the part is followed.
_BRIGHT, _WIDTH_OF_SPREAD, _FURTHEST = 0.3, {2: 3.93, 3: 4.19}, {2: 48, 3: 20}


class Peaks(NamedTuple):
    """The peaks of a matched filter, brightest first; their heights; the widths it matches; and its noise."""

    places: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    noise: float


class Point(NamedTuple):
    """A point's brightest pixel, its smoothed height, its full widths, and their relative error."""

    peak: np.ndarray
    height: float
    widths: np.ndarray
    error: float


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


def _peaks(signal: np.ndarray, widths: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The peaks of about the given widths, brightest first; the matched-filtered image; and its noise."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(signal, widths / 3)
    noise = array_std(smooth[signal != 0] if signal.any() else smooth)
    floor = max(threshold * noise, 1e-4 * smooth.max())
    highest = ndimage.maximum_filter(smooth, 2 * np.ceil(widths / 3).astype(int) + 1)
    labels, _ = ndimage.label((smooth == highest) & (smooth > floor), np.ones([3] * signal.ndim))
    # Merge a plateau of equal values, such as a saturated core, into one peak.
    peaks = [[(part.start + part.stop - 1) // 2 for part in box] for box in ndimage.find_objects(labels)]
    found = np.array([p for p in peaks if not _is_hit(signal, np.array(p), smooth[tuple(p)])], int)
    found = found.reshape(-1, signal.ndim)
    return found[np.argsort(-smooth[tuple(found.T)])], smooth, noise


def detect(signal: np.ndarray, threshold: float) -> Peaks:
    """The peaks that stand `threshold` times above the noise."""
    # Faint, wide points are only detected at a larger smoothing scale.
    for guess in (2.5, 5.0, 10.0):
        peaks, smooth, noise = _peaks(signal, np.full(signal.ndim, guess), threshold)
        if len(peaks):
            break
    else:
        raise InputError(f"found no star or bead that stands {threshold:g} times above the noise")
    bright = peaks[smooth[tuple(peaks.T)] > RIVAL * smooth[tuple(peaks[0])]][:50]
    blurred = np.quantile([_spread(smooth, peak) for peak in bright], _NARROW, axis=0)
    widths = np.sqrt((blurred**2 - (2.355 * guess / 3) ** 2).clip(1.5**2)).clip(None, signal.shape)
    # After a matched filter, a noisy point or a ring has a single local maximum.
    matched = _peaks(signal, widths, threshold)
    peaks, smooth, noise = matched if len(matched[0]) else (peaks, smooth, noise)
    return Peaks(peaks, smooth[tuple(peaks.T)], widths, noise)


def _is_hit(signal: np.ndarray, peak: np.ndarray, height: float) -> bool:
    """Whether a peak is a hot pixel or a cosmic ray, which is sharper than any optics across its track."""
    near = np.nan_to_num(cut_round(signal, peak, 1))
    brightest = peak - 1 + np.unravel_index(near.argmax(), near.shape)
    cut, middle = cut_round(signal, brightest, 1), (1,) * signal.ndim
    sides = [np.nanmax(line_through(cut, middle, axis)[::2]) for axis in range(signal.ndim)[-2:]]
    return bool(near.max() > height and min(sides) < _SHARPEST * near.max())


def peak_near_middle(spot: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The brightest pixel of a centred spot of these widths. A ring's is not its middle."""
    middle, reach = np.array(spot.shape) // 2, (widths / 2).astype(int)
    return middle - reach + peak_of(window(spot, middle, 2 * reach + 1, -np.inf))


def _spread(smooth: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """A spot's full width on each axis, by the second moments of its bright part, so a ring counts whole."""
    from scipy import ndimage

    reach = np.minimum(smooth.shape, _FURTHEST[smooth.ndim])
    cut, top = window(smooth, peak, 2 * reach + 1), tuple(reach)
    above = cut - _BRIGHT * cut[top]
    labels, _ = ndimage.label(above > 0, np.ones([3] * cut.ndim))
    inside = np.nonzero((labels == labels[top]) & (above > 0))
    if len(inside[0]) < 2:
        return np.ones(cut.ndim)
    variances = np.diag(np.cov(inside, aweights=above[inside], ddof=0))
    return _WIDTH_OF_SPREAD[cut.ndim] * np.sqrt(variances.clip(0.1))


def isolated(signal: np.ndarray, found: Peaks) -> list[Point]:
    """The points whose core has no missing pixel and that have no neighbour, brightest first."""
    from scipy import ndimage, spatial

    peaks, heights, widths, noise = found
    tree = spatial.KDTree(peaks / widths)
    rivals = np.array(
        [
            max((heights[other] for other in near if other != index), default=0) / heights[index]
            for index, near in enumerate(tree.query_ball_point(peaks / widths, ISOLATION))
        ]
    )
    reach, smoothing = np.ceil(2 * widths).astype(int), np.maximum(widths / 6, 0.6)
    # A bead's side lobes can be detected as neighbours, so retry with a looser limit.
    for limit in (RIVAL, 0.5):
        points = []
        for index in np.flatnonzero(rivals < limit)[: 5 * _MOST_POINTS]:
            peak, height = peaks[index], heights[index]
            if np.isfinite(cut_round(signal, peak, np.ceil(0.75 * widths).astype(int))).all():
                cut = ndimage.gaussian_filter(np.nan_to_num(cut_round(signal, peak, reach)), smoothing)
                cut -= np.median(cut[shell(cut.shape, 0.8)])
                points.append(
                    Point(peak, height, _spread(cut, peak_near_middle(cut, widths)), noise / height)
                )
        if points and points[0].height > RIVAL * heights[0] / len(peaks) ** 0.5:
            break
    return points


def narrowest_family(points: Sequence[Point]) -> list[Point]:
    """The brightest of the narrowest points that agree in width. No object is narrower than a star."""
    logs, errors = np.log([point.widths for point in points]), np.array([point.error for point in points])

    def like(widths: np.ndarray, tolerance: float) -> np.ndarray:
        return np.abs(logs - widths).max(1) <= tolerance + 2 * errors

    # A faint point may look narrow by chance, so the bright ones decide.
    sure = errors <= max(_TOLERANCE / 3, 2 * errors.min())
    support = np.array([(like(widths, _TOLERANCE / 2) & sure).sum() for widths in logs[sure]])
    enough = min(support.max(), 1 + (sure.sum() > _FEW) + sure.sum() // _MANY)
    first = min(logs[sure][support >= enough], key=sum)
    members = like(first, _TOLERANCE)
    # The narrowest lie at the edge of their family, so its middle is sought from there.
    for _ in range(2):
        members = like(logs[members & sure].mean(0), _TOLERANCE) | like(first, 0)
    return [point for point, member in zip(points, members, strict=True) if member][:_MOST_POINTS]
