"""Exposures of one star field: their shifts, their brightness, and what only one of them shows."""

import numpy as np

from ..psf.spots import array_std

# A correlation's peak must stand this many standard deviations above the rest.
_LEAST_PEAK = 6.0
# The largest lag at which a star's width is sought, in pixels.
_FARTHEST = 40
# Frames are rescaled only if they differ by more than this, which the seeing alone does not explain.
_LEAST_RATIO = 1.15
# An outlier passes the other frames by this many σ, plus this fraction of the nearby light for the seeing.
_OUTLIER, _SEEING = 5.0, 1.0


def shifts_of(frames: np.ndarray) -> list[np.ndarray | None]:
    """How far the scene in each frame lies from that in the first; `None` where nothing matches.

    The frames `(T, H, W)` have no sky, and are zero where pixels are missing.
    """
    from scipy import ndimage

    first = _cleaned(frames[0])
    found: list[np.ndarray | None] = [np.zeros(2)]
    for frame in frames[1:]:
        plain = _correlation(_cleaned(frame), first)
        # A filter that suits a star, without the sky's gradients.
        correlation = ndimage.gaussian_filter(plain, 1.4) - ndimage.gaussian_filter(plain, 9)
        shape = correlation.shape
        peak = np.array(np.unravel_index(correlation[1:-1, 1:-1].argmax(), np.subtract(shape, 2))) + 1
        lines = np.array(
            [[correlation[tuple(peak + by * axis)] for axis in np.eye(2, dtype=int)] for by in (-1, 0, 1)]
        )
        if lines.min() <= 0 or lines.max() < _LEAST_PEAK * correlation.std():
            found.append(None)
            continue
        # The peak is nearly a Gaussian, so its logarithm is a parabola.
        before, top, after = np.log(lines)
        found.append(peak - np.array(shape) // 2 + (after - before) / (2 * (2 * top - before - after)))
    return found


def star_width(image: np.ndarray, other: np.ndarray) -> float | None:
    """The FWHM of Gaussian stars that explains the correlation of two registered images of a field."""
    from scipy import ndimage

    correlation = _correlation(_cleaned(image), _cleaned(other))
    offsets = np.indices(correlation.shape) - np.reshape(correlation.shape, (2, 1, 1)) // 2
    radii = np.arange(min(_FARTHEST, min(image.shape) // 2))
    profile = ndimage.mean(correlation, np.hypot(*offsets).round().astype(int), radii)
    # The stars' peak stands on the broad one of a cluster or a galaxy. It ends where the slope has eased.
    slope = -np.diff(profile)
    eased = np.flatnonzero((np.arange(len(slope)) > slope.argmax()) & (slope < 0.25 * slope.max()))
    if not len(eased) or profile[0] - profile[eased[0]] < _LEAST_PEAK * image.var() * image.size**0.5:
        return None
    peak = profile[: eased[0] + 1]
    return float(np.sqrt(2) * np.interp(-(peak[0] + peak[-1]) / 2, -peak, radii[: len(peak)]))


def _cleaned(frame: np.ndarray) -> np.ndarray:
    """Without single bright pixels, and without the bands of a sensor's rows and columns."""
    from scipy import ndimage

    around = ndimage.median_filter(frame, 3)
    frame = np.where(frame > _OUTLIER * (array_std(frame) + around.clip(0)), around, frame)
    frame = frame - np.median(frame, 0)
    return frame - np.median(frame, 1, keepdims=True)


def _correlation(frame: np.ndarray, other: np.ndarray) -> np.ndarray:
    """With no shift in the middle. A sensor's fixed pattern matches there alone, so its spike is cut off."""
    from scipy import fft

    shape = [fft.next_fast_len(3 * length // 2) for length in frame.shape]
    found = fft.irfft2(fft.rfft2(frame, shape) * fft.rfft2(other, shape).conj(), shape)
    near, far = (found[[by, -by, 0, 0], [0, 0, by, -by]].mean() for by in (1, 2))
    found[0, 0] = min(found[0, 0], (4 * near - far) / 3)
    return fft.fftshift(found)


def moved(frame: np.ndarray, shift: np.ndarray, fill: float) -> np.ndarray:
    """A frame moved back by the whole pixels of its shift, with `fill` where it does not reach."""
    from scipy import ndimage

    return ndimage.shift(frame, -np.round(shift), order=0, cval=fill, mode="grid-constant")


def translated(kernel: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """An array moved by a fraction of a pixel. A spline would widen a star."""
    from scipy import ndimage

    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(kernel), shift)).real


def brightness(frames: np.ndarray) -> np.ndarray:
    """Each registered frame's flux over the first's, or 1 where they cannot be told apart. NaN is missing."""
    from scipy import ndimage

    shared = np.isfinite(frames).all(0)
    smooth = ndimage.gaussian_filter(np.where(shared, frames, 0).mean(0), 2)
    if not shared.any():
        return np.ones(len(frames))
    lit = shared & ndimage.binary_dilation(
        smooth > max(8 * array_std(smooth[shared]), 0.02 * smooth.max()), iterations=4
    )
    labels, count = ndimage.label(lit)
    sources = np.arange(1, count + 1)
    flux = np.array([ndimage.sum_labels(frame, labels, sources) for frame in frames])
    noise = np.outer(
        [array_std(frame[shared]) for frame in frames], ndimage.sum_labels(lit, labels, sources) ** 0.5
    )
    if not (clear := (flux > 20 * noise).all(0)).any():
        return np.ones(len(frames))
    # The median over the sources, since one may be a cosmic ray or a variable star.
    ratios = np.median(flux[:, clear] / flux[0, clear], 1)
    return np.where(np.abs(np.log(ratios)) > np.log(_LEAST_RATIO), ratios, 1)


def outliers(frames: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The pixels that are far above the other registered frames: cosmic rays, hot pixels and satellites."""
    from scipy import ndimage

    if len(frames) < 3:
        return np.zeros(frames.shape, bool)
    middle = np.ma.median(np.ma.masked_invalid(frames), axis=0).filled(0)
    return frames - middle > _OUTLIER * np.sqrt(variance) + _SEEING * ndimage.maximum_filter(
        middle.clip(0), 3
    )
