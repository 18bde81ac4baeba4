"""How the power in a band, or in a trial restoration, lies in space. Edges are sparse, and noise is not."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._utils.batch import average, highest
from .._utils.devices import resident
from ..operators.fourier import laplacian_response, periodic_spectrum, power
from .bands import BANDS, Normalised, band_weights

# The noise, in standard deviations of the data, that the trial Wiener filters are made for. Three of them are
# also tried with the PSF mirrored, and with a narrower one.
_TRIALS = (0.004, 0.012, 0.036, 0.1, 0.3, 0.9)
_VARIED = slice(1, 4)
# These two are searched for signs of a curve that the data went through after the blur.
_CURVED = slice(1, 3)
# The side of the blocks over which local power is taken, by the number of axes.
_BLOCK = {1: 24, 2: 8, 3: 4}
# A frequency is a spectral line if its log power lies this far above that of its surroundings.
_PROMINENT = 3.8
# The features of the curve come last.
CURVE_FEATURES = 2 * 2
SPATIAL_FEATURES = 7 * BANDS + 16 * len(_TRIALS) + 4 * 3 + 21 + CURVE_FEATURES


def spatial_features(data: Normalised, kernel: tuple[int, ...], suspects: Tensor) -> Tensor:
    """The features of the bands, of the trial restorations, and of the data's extremes.

    Args:
        data: The batch.
        kernel: The PSF's shape.
        suspects: The values that the inspection has masked, in the batch's units; 0 at all other pixels.
    """
    frame, transfer, laplacian = data.values.shape[1:], data.transfer, laplacian_response(data.values)
    gain = power(transfer) + 1e-9
    values = data.values
    transformed = periodic_spectrum(values)[:, None]
    # Near the border, every filter rings.
    margins = [min(size // 2 + 1, length // 6) for size, length in zip(kernel, frame, strict=True)]
    inner: Any = (
        ...,
        *(slice(margin, length - margin) for margin, length in zip(margins, frame, strict=True)),
    )
    mask = data.mask[:, None][inner]

    axes = tuple(range(2, 2 + len(frame)))

    def through(responses: Tensor, region: Any = inner) -> Tensor:
        return torch.fft.irfftn(transformed * responses, frame, axes)[region]

    weights = band_weights(gain.log().flatten(1), laplacian.flatten(1)).unflatten(2, gain.shape[1:])
    bands = through(weights) * mask
    statistics, local = _sparsity(bands.abs(), mask)
    skew = _mean(bands * bands.square(), mask) * (-1.5 * statistics[0]).exp()
    # What passed through the PSF is strong in the same places in every band.
    local = functional.normalize(local - local.mean(2, keepdim=True), dim=2, eps=1e-3)
    features = [*statistics, skew.asinh(), (local * local[:, 7:8]).sum(2)]

    damping = (
        10 * resident(values, tuple, _TRIALS).square().reshape(-1, *[1] * len(frame)) * laplacian[:, None]
    )
    inverse = transfer.conj()[:, None] / (gain[:, None] + damping)
    scenes, before = through(inverse, ...), through(torch.ones_like(gain[:, None]))
    trials = scenes[inner]
    steps, seen = _gradient(trials, mask)
    high, low = (sign * highest(sign * before, mask) for sign in (1, -1))
    features += [*_sparsity(steps, seen)[0], (_mean((trials - before).square(), mask) + 1e-8).log()]
    for beyond in ((trials - high).relu() * mask, (low - trials).relu() * mask):
        features += [(_mean(beyond.square(), mask) + 1e-7).log(), beyond.flatten(2).amax(2).asinh()]
    features.append(_mean(trials * trials.square(), mask).asinh())

    features += _sparsity(*_gradient(before, mask))[0]
    own = _concentration(steps[:, _VARIED], seen)
    narrowed = (transfer * gain**-0.2)[:, None]
    for other in (inverse[:, _VARIED].conj(), narrowed.conj() / (power(narrowed) + damping[:, _VARIED])):
        features.append(_concentration(*_gradient(through(other), mask)) - own)
    features += [*_strongest(data, inverse), *_extremes(data, suspects)]

    # After a curve, such as a camera's, the data differ from a blurred scene by a multiple of its variance
    # under the PSF. That shows in what a trial leaves unexplained.
    passed = inverse[:, _CURVED] * transfer[:, None]
    fits = through(passed, ...)
    squares, fitted = (torch.fft.rfftn(one.square(), dim=axes) for one in (scenes[:, _CURVED], fits))
    variance = torch.fft.irfftn((transfer[:, None] * squares - fitted) * (1 - passed), frame, axes)[inner]
    residuals = before - fits[inner]
    features.append(_streakiness(torch.cat([trials - before, residuals], 1) * mask))
    return torch.cat([*features, *_matched(residuals, variance, mask)], 1)


def _streakiness(maps: Tensor) -> Tensor:
    """The logarithm of the share of each map's power that is constant along its rows, or its columns."""
    lines = [maps.mean(axis).square().flatten(2).mean(2) for axis in (-1, -2)[: 2 * (maps.ndim > 3)]]
    whole = maps.square().flatten(2).mean(2) + 1e-12
    return ((torch.maximum(*lines) / whole if lines else 0 * whole) + 0.01).log()


def _matched(residual: Tensor, pattern: Tensor, mask: Tensor) -> list[Tensor]:
    """How much of a pattern is in a residual, and the correlation of the two."""
    product, own, other = (_mean(one, mask) for one in (residual * pattern, pattern**2, residual**2))
    return [(10 * product / (own + 1e-12)).asinh(), product * (own * other + 1e-20).rsqrt()]


def _mean(values: Tensor, mask: Tensor) -> Tensor:
    """Over the valid pixels of `(samples, maps, *space)`."""
    return (values * mask).flatten(2).sum(2) / mask.flatten(2).sum(2).clamp_min(1)


def _gradient(images: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The length of the gradient, and the mask on its grid."""
    axes = [axis for axis in range(2, images.ndim) if images.shape[axis] > 1]
    first = tuple(slice(-1 if axis in axes else None) for axis in range(images.ndim))
    squares = torch.full_like(images[first], 1e-10)
    for axis in axes:
        squares = (
            squares + (images[(*first[:axis], slice(1, None), *first[axis + 1 :])] - images[first]).square()
        )
    return squares.sqrt() * mask[first], mask[first]


def _concentration(steps: Tensor, mask: Tensor) -> Tensor:
    return (torch.cat([_mean((steps + 1e-4).sqrt(), mask), _mean(steps, mask)], 1) + 1e-6).log()


def _sparsity(sizes: Tensor, mask: Tensor) -> tuple[list[Tensor], Tensor]:
    """The log power of some maps of magnitudes, four measures of its unevenness, and its local logarithm."""
    square = sizes.square()
    mean = _mean(square, mask) + 1e-12
    weight = _block_means(mask)
    local = _block_means(square) / (weight + 1e-3) / mean[..., None] + 1e-3
    statistics = [
        mean.log(),
        (_mean(sizes, mask) / mean.sqrt() + 1e-2).log(),
        (_mean(square.square(), mask) / mean.square() + 1).log(),
        _mean(local.log(), weight),
        (_mean(1 / local, weight) + 1e-3).log(),
    ]
    return statistics, local.log() * weight


def _block_means(values: Tensor) -> Tensor:
    for axis in range(2, values.ndim):
        side = min(_BLOCK[values.ndim - 2], values.shape[axis])
        count = values.shape[axis] // side
        values = values.narrow(axis, 0, count * side).unflatten(axis, (count, side)).mean(axis + 1)
    return values.flatten(2)


def _strongest(data: Normalised, inverse: Tensor) -> list[Tensor]:
    """How much of each trial's change lies in a few frequencies, and how those stand out, as hum does."""
    periodogram = data.periodogram() + 1e-9
    surroundings = logarithm = periodogram.log()
    for axis in range(1, periodogram.ndim):
        surroundings = torch.stack([surroundings.roll(by, axis) for by in (-4, -3, -2, 2, 3, 4)]).mean(0)
    prominence, logarithm = ((one.flatten(1)[:, None]) for one in (logarithm - surroundings, logarithm))
    change = logarithm.exp() * power(inverse - 1).flatten(2) + 1e-12
    change, lines = change / change.sum(2, keepdim=True), torch.sigmoid(3 * (prominence - _PROMINENT))
    square = change.square()
    fraction = square.sum(2) + 1e-12
    return [
        (fraction + 1e-3).log(),
        (square * logarithm).sum(2) / fraction - math.log(logarithm.shape[2]),
        (square * prominence).sum(2) / fraction,
        ((change * lines).sum(2) + 3e-3).log(),
        ((logarithm.exp() * lines).mean(2) + 1e-5).log(),
        prominence.amax(2),
    ]


def _extremes(data: Normalised, suspects: Tensor) -> list[Tensor]:
    """The range of the data, how many pixels lie at its ends, and how far the suspect ones stand out."""
    values, mask, suspect = data.values, data.mask, (suspects != 0).to(suspects)
    high, low = (highest(sign * values, mask).clamp_min(0) for sign in (1, -1))
    crowding = _block_means(suspect[:, None])
    heights = (suspects - values) * suspect
    features = [
        (high + 0.1).log(),
        (low + 0.1).log(),
        (average((values >= high).to(values), mask) + 1e-3).log(),
        (average((values <= -low).to(values), mask) + 1e-3).log(),
        (average(values.square().square(), mask) + 1).log(),
        (average(suspect, torch.ones_like(suspect)) + 1e-5).log(),
        average(heights.asinh(), suspect),
        average((heights / (data.noise + 1e-3)).abs().asinh(), suspect),
        level := average(suspects.asinh(), suspect),
        (average((suspects.asinh() - level).square(), suspect) + 1e-4).log(),
        # A caption's pixels lie together, and hot ones do not.
        (average(crowding, crowding) + 1e-3).log(),
        (average(crowding, crowding) / (average(crowding, torch.ones_like(crowding)) + 1e-6) + 1).log(),
    ]
    return [one.flatten(1) for one in features]
