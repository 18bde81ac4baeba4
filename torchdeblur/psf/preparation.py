"""Turn a PSF as it was recorded into one that a solver can use."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import one_of, per_axis
from .._utils.errors import InputError
from .models import Size, check_default_size
from .placement import in_fft_order
from .spots import array_std, as_array, centre_of, peak_of, shell
from .support import radii, resized, stack, window
from .validity import LEAST_SUM, signed_psf_error

Log = Callable[[str], object]

# A PSF with a shorter side than this has no border to tell an offset or noise by.
_LEAST_SIDE = 7
# An offset, or noise, that adds less than this fraction of the light is left alone.
_NEGLIGIBLE = 0.005
# Cropping may lose this fraction of the light on each axis.
_CROPPED_LIGHT = 1e-4
# A PSF whose correlation with its own mirror image is above this has a centre that can be found.
_SYMMETRIC = 0.9
# A negative value is a lobe, and not noise, beyond this many standard deviations.
_LOBE = 5
# A background fades if the focal plane's lies this fraction of its range above the darkest plane's.
_FADED = 0.1


def prepare(
    psf: Any,
    *,
    oversampling: float | Sequence[float] = 1.0,
    offset: float | Literal["auto"] = "auto",
    centre: bool | Literal["auto"] = "auto",
    size: Size | None = None,
    spatial_dims: int | None = None,
    log: Log | None = None,
) -> Tensor:
    """Remove a PSF's offset and noise, then centre, resample, crop and normalise it.

    Each step is taken only where it is needed, so a clean PSF comes back as it was, with a sum of 1.

    Args:
        psf: A tensor or an array.
        oversampling: How many of the PSF's pixels span one pixel of the image; one number, or one for each
            axis.
        offset: The camera offset or background to subtract. `"auto"` takes the level of the border, if the
            PSF has fallen to a flat floor there.
        centre: Whether to move the PSF's centre to index `size // 2`. `"auto"` leaves alone a clean, lopsided
            kernel such as camera shake, which has no natural centre.
        size: The side or shape of the result. By default, only an empty border is cut off.
        spatial_dims: How many last axes are space; all of them by default. Each PSF on the axes before them
            is prepared by itself.
        log: Called with one phrase for each thing that was done; pass `print` to see them. By default they
            go to the `torchdeblur` logger.

    Returns:
        A non-negative PSF of sum 1. No gradient passes through.

    Raises:
        ValueError: The PSF is not finite, has no light, or is a pulse whose lobes cancel.

    Shape:
        `(..., *kernel)` in and out; the kernel may change its size.

    Examples:
        >>> import torchdeblur as td
        >>> psf = td.psf.prepare(1000 * td.psf.gaussian(1.0, 15) + 100, log=print)
        removed an offset of 100
        cropped it to 9×9
        divided it by its sum of 1000
    """
    log = log or logging.getLogger("torchdeblur").info
    kernels, like = as_array("psf", psf)
    dims = spatial_dims or kernels.ndim
    if not 1 <= dims <= min(3, kernels.ndim) or not kernels.size:
        raise InputError(
            f"a PSF has 1 to 3 axes of space; got shape {kernels.shape} and spatial_dims={spatial_dims}"
        )
    if not np.isfinite(kernels).all():
        raise InputError("the PSF holds NaN or infinite values; psf must be finite")
    factors = np.atleast_1d(np.asarray(oversampling, float))
    if factors.shape not in ((1,), (dims,)) or not ((factors > 0) & (factors < math.inf)).all():
        raise InputError(
            f"oversampling must be a positive number, or one for each of {dims} axes; got {oversampling}"
        )
    one_of("centre", centre, ("auto", True, False))
    shape = None if size is None else per_axis("size", size, dims)

    leading = kernels.shape[:-dims]
    prepared = []
    for index in np.ndindex(leading):
        steps: list[str] = []
        prepared.append(
            _prepare(kernels[index], np.broadcast_to(factors, dims), offset, centre, shape, steps.append)
        )
        for step in steps:
            log(f"{step} (PSF {', '.join(map(str, index))})" if index else step)
    stacked = stack(prepared)
    return torch.from_numpy(stacked.reshape(*leading, *stacked.shape[1:])).to(like)


def _show(values: Any, form: str = "", between: str = "×") -> str:
    return between.join(format(value, form) for value in values)


def _prepare(
    kernel: np.ndarray, factors: np.ndarray, offset: Any, centre: Any, shape: tuple[int, ...] | None, log: Log
) -> np.ndarray:
    if in_fft_order(torch.from_numpy(kernel.copy())[None]):
        kernel = np.fft.fftshift(kernel)
        log("moved its peak from index 0, where FFT order has it, to the centre")
    has_border = min((n for n in kernel.shape[-2:] if n > 1), default=1) >= _LEAST_SIDE
    if has_border and offset == "auto" and np.any(fade := fading(kernel)):
        kernel = kernel - fade
        log(f"levelled a background that changes by {np.ptp(fade):.4g} from plane to plane")
    level = (_floor(kernel) if has_border else 0.0) if offset == "auto" else float(offset)
    if level:
        kernel = kernel - level
        log(f"removed an offset of {level:.4g}")
    # Only values well above the noise at the border can be true lobes.
    strong = (
        kernel[np.abs(kernel) > _LOBE * array_std(kernel[shell(kernel.shape, 0.8)])] if has_border else kernel
    )
    if (
        strong.size
        and abs(fraction := strong.sum() / (np.abs(strong).sum() or 1)) < LEAST_SUM
        and strong.any()
    ):
        raise signed_psf_error(fraction)
    if kernel.max() <= 0 or (kernel.sum() <= 0 and not level):
        raise InputError(f"the PSF sums to {kernel.sum():.3g}; psf needs a sum above zero")
    noisy = has_border and -kernel[kernel < 0].sum() > _NEGLIGIBLE * kernel[kernel > 0].sum()
    if noisy and (noise := array_std(kernel[shell(kernel.shape, 0.8)])):
        kernel = without_noise(kernel, _smooth_peak(kernel), noise)
        log(f"cleared the surround, where there is only noise of {noise:.3g}")
    if negative := int((kernel < 0).sum()):
        kernel = kernel.clip(0)
        log(f"set {negative} negative pixel{'s' * (negative > 1)} to zero")
    total = kernel.sum()

    resampling = bool((np.abs(factors - 1) > 0.005).any())
    middle = np.array(kernel.shape) // 2
    found = centre_of(kernel, peak_of(kernel))
    if centre == "auto":
        # Half a pixel is how far off any symmetric kernel of even size is, and that is the stated convention.
        astray = resampling or np.abs(found - middle).max() > 0.6
        centre = bool(level or noisy) or (astray and _symmetry(kernel, found) > _SYMMETRIC)
    if centre and np.abs(found - middle).max() > 0.05:
        log(f"centred it, from ({_show(found - middle, '+.2f', ', ')}) pixels off")
    else:
        found = middle
    if resampling:
        kernel = _rebin(kernel, found, factors)
        log(f"resampled it to the image's pixels, which are {_show(factors, '.4g')} of its own")
    elif found is not middle:
        kernel = _recentre(kernel, found)

    tight = shape or _tight_shape(kernel)
    if tight != kernel.shape and (shape or noisy or 2 * math.prod(tight) <= kernel.size):
        kernel = resized(kernel, tight)
        log(f"cropped it to {_show(tight)}")
    if not kernel.sum() > 0:
        raise InputError(f"the PSF has no light within {_show(tight)} pixels of its centre")
    if abs(total - 1) > 1e-3:
        log(f"divided it by its sum of {total:.6g}")
    return kernel / kernel.sum()


def _floor(kernel: np.ndarray) -> float:
    """The offset, if the border is a flat floor and not the PSF's own wings; otherwise zero."""
    border, inside = kernel[shell(kernel.shape, 0.95)], kernel[shell(kernel.shape, 0.6, 0.85)]
    level, scatter = float(np.median(border)), array_std(border)
    noise = array_std(np.diff(border)) / math.sqrt(2)
    height = kernel.max() - level
    rise = abs(np.median(inside) - level) if inside.size else math.inf
    flat = rise <= min(0.3 * abs(level), 0.1 * height) + noise and scatter <= 0.1 * abs(level) + 1.5 * noise
    if not flat or height <= 6 * scatter:
        return 0.0
    # The mean of the bulk, since the median of whole counts is itself whole, and half a count adds up.
    level = float(border[np.abs(border - level) <= 4 * scatter].mean())
    return level if abs(level) * kernel.size > _NEGLIGIBLE * abs(kernel.sum()) else 0.0


def fading(stack: np.ndarray) -> np.ndarray | float:
    """How far each plane's background lies above the darkest one's, as after bleaching; otherwise zero."""
    from scipy import ndimage

    if stack.ndim < 3 or not np.isfinite(stack).all(0).any():
        return 0.0
    # The darkest columns hold the least of the beads' own light.
    light = ndimage.uniform_filter(np.nan_to_num(stack.mean(0), nan=np.nanmax(stack)), 5)
    columns = stack[:, (light <= np.quantile(light, 0.2)) & np.isfinite(stack).all(0)]
    if not columns.size:
        return 0.0
    levels, noise = columns.mean(1), array_std(columns - columns.mean(1, keepdims=True))
    rise = levels - levels.min()
    # A PSF's cone of light also differs from plane to plane, but leaves the focal plane's surround darkest.
    focal = stack[_smooth_peak(np.nan_to_num(stack))[0]]
    in_focus = np.nanmedian(focal[light <= np.quantile(light, 0.2)]) - levels.min()
    stands_out = in_focus > max(_FADED * rise.max(), 6 * noise / math.sqrt(columns.shape[1]))
    return rise[:, None, None] if stands_out and _floor(np.nan_to_num(focal)) else 0.0


def _smooth_peak(kernel: np.ndarray) -> tuple[int, ...]:
    """The peak, which a hot pixel cannot steal."""
    from scipy import ndimage

    return peak_of(ndimage.median_filter(kernel, [1] * (kernel.ndim - 2) + [3] * min(kernel.ndim, 2)))


def without_noise(kernel: np.ndarray, peak: tuple[int, ...], noise: float | np.ndarray) -> np.ndarray:
    """The light round the peak, with its faint wings smoothed. Clipped noise would add up to a false halo."""
    from scipy import ndimage

    core = kernel > 4 * noise
    near, far = (
        ndimage.gaussian_filter(kernel * ~core, width, mode="constant")
        > 4 * noise / (2 * math.sqrt(math.pi) * width) ** (kernel.ndim / 2)
        for width in (1, 2)
    )
    labels, _ = ndimage.label(core | near | far, np.ones([3] * kernel.ndim))
    if not labels[peak]:
        raise InputError("the PSF does not stand out of its noise")
    # The wings go on a little past where they can be told from noise.
    lit = ndimage.binary_dilation(labels == labels[peak])
    result = kernel * (lit & core)
    for zone, width in ((lit & near & ~core, 0.7), (lit & ~near & ~core, 2)):
        smooth, coverage = (ndimage.gaussian_filter(values * zone, width) for values in (kernel, 1.0))
        result[zone] = smooth[zone] / coverage[zone]
    return result.clip(0)


def without_ripples(kernel: np.ndarray) -> np.ndarray:
    """A picture of a kernel on black, without the ripples of JPEG. One with an offset is left as it is."""
    from scipy import ndimage

    peak, nearby = kernel.max(), ndimage.maximum_filter(kernel, 3)
    surround = (ndimage.median_filter(kernel, 5) < 0.03 * peak) & (nearby < peak / 4) & (nearby > 0)
    # The ripples are clipped at zero, so black is among them.
    if not (kernel[surround] == 0).any():
        return kernel
    ripple = np.sqrt(np.mean((kernel - ndimage.uniform_filter(kernel, 3))[surround] ** 2))
    labels, _ = ndimage.label(kernel > 2.5 * ripple, np.ones((3, 3)))
    return kernel * np.isin(labels, labels[kernel > 7 * ripple])


def turned(kernels: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Kernels whose value at an offset (row, column) from the centre is the old one at `turn` times that."""
    from scipy import ndimage

    matrix, shape = np.eye(kernels.ndim), (*kernels.shape[:-2], *[max(kernels.shape[-2:]) | 1] * 2)
    matrix[-2:, -2:] = turn
    offset = np.array(kernels.shape) // 2 - matrix @ (np.array(shape) // 2)
    return ndimage.affine_transform(kernels, matrix, offset, shape, mode="nearest")


def _recentre(kernel: np.ndarray, centre: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    nearest = np.rint(centre).astype(int)
    kernel = window(kernel, nearest, 2 * np.maximum(nearest, np.array(kernel.shape) - 1 - nearest) + 1)
    if np.abs(nearest - centre).max() <= 0.05:
        return kernel
    return ndimage.shift(kernel, nearest - centre, order=3, mode="grid-constant").clip(0)


def _symmetry(kernel: np.ndarray, centre: np.ndarray) -> float:
    centred = _recentre(kernel, centre)
    return float((centred * np.flip(centred)).sum() / (centred**2).sum())


def _rebin(kernel: np.ndarray, centre: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The light that falls in each new pixel, with one of them centred on `centre`."""
    from scipy import interpolate

    reach = np.ceil((np.maximum(centre, np.array(kernel.shape) - 1 - centre) + 0.5) / factors - 0.5)
    check_default_size("oversampling", factors.tolist(), [int(2 * n + 1) for n in reach])
    for axis, length in enumerate(kernel.shape):
        running = np.insert(kernel.cumsum(axis), 0, 0, axis)
        curve = interpolate.CubicSpline(np.arange(length + 1) - 0.5, running, axis)
        edges = centre[axis] + (np.arange(-reach[axis], reach[axis] + 2) - 0.5) * factors[axis]
        kernel = np.diff(curve(edges.clip(-0.5, length - 0.5)), axis=axis)
    return kernel.clip(0)


def _tight_shape(kernel: np.ndarray) -> tuple[int, ...]:
    return tuple(min(2 * r + 1, n) for r, n in zip(radii(kernel, _CROPPED_LIGHT), kernel.shape, strict=True))
