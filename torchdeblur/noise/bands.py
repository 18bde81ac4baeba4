"""The frequency bands that the noise rule reads, and what a periodogram says of each.

Whatever passed through the PSF is weak where the OTF is. So each ring of frequencies is split by whether the
OTF is high or low there, and further bands follow how strongly a natural scene would come through.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import average
from .._utils.devices import resident
from .._utils.tracing import readable
from ..operators.canvas import fill
from ..operators.fourier import filtered, laplacian_response, power, spectrum, transfer_function
from .spectrum import windowed

# The peaks of the rings in cycles a pixel, and of the other bands in log(|OTF|² / |2πf|²). Each band is a
# tent between its neighbours' peaks. The first ring and the last band hold the mean, and are left out.
_RINGS = (0.01, 0.03, 0.07, 0.13, 0.22, 0.34, 0.5)
_LEVELS = (-14.0, -10.5, -8.0, -5.75, -3.5, -1.5, 0.5, 2.5, 5.0, 8.0)
BANDS = 2 * (len(_RINGS) - 1) + len(_LEVELS) - 1
SPECTRAL_FEATURES = 8 * BANDS + 9
# The steps that fill a hole, and how far each overshoots to get there sooner.
_FILLING_STEPS, _RELAXATION = 5, 1.3
# The mean logarithm of a periodogram lies this far below the logarithm of its mean.
_EULER = 0.5772
# Unexplained power counts beyond this many standard deviations of its estimate.
_SIGNIFICANT = 3.0


class Normalised(NamedTuple):
    """A batch `(samples, *space)` of mean 0 and variance 1, with its holes filled.

    Attributes:
        values: The data.
        mask: 1 at the pixels that count.
        transfer: The OTF on their grid.
        deviation: What they were divided by.
        noise: The noise that a high-pass filter measures, in the new units.
    """

    values: Tensor
    mask: Tensor
    transfer: Tensor
    deviation: Tensor
    noise: Tensor

    @staticmethod
    def of(image: Tensor, mask: Tensor, psf: Tensor, noise: Tensor) -> "Normalised":
        """From data that are finite and of a size near 1, their kernels of sum 1 and their measured noise."""
        centred = (image - average(image, mask)) * mask
        deviation = (average(centred.square(), mask) + 1e-14).sqrt()
        values, noise = centred / deviation, noise / deviation
        transfer = transfer_function(psf, image.shape[1:])
        if not (values.is_cpu and readable(mask) and mask.amin() == 1):
            values = _inpainted(values, mask, power(transfer) + 1e-9, noise)
        return Normalised(values, mask, transfer, deviation, noise)

    def periodogram(self) -> Tensor:
        """Under Hann's window, and scaled so that white noise gives its variance."""
        values = self.values
        for axis, length in enumerate(values.shape[1:], start=1):
            places = torch.arange(1, length + 1, dtype=values.dtype, device=values.device)
            window = (places * (math.pi / (length + 1))).sin().square()
            values = values * (window * window.square().sum().rsqrt()).reshape(
                -1, *[1] * (values.ndim - 1 - axis)
            )
        return power(spectrum(values))


def _inpainted(values: Tensor, mask: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
    """Holes filled with what the PSF could have let through. Otherwise they would pass for dead pixels."""
    smoothing = gain / (gain + (noise.square() + 1e-3) * laplacian_response(values))
    values, step = fill(values, mask), _RELAXATION * (1 - mask)
    for _ in range(_FILLING_STEPS):
        values = values.lerp(filtered(values, smoothing), step)
    return values


def band_weights(log_gain: Tensor, laplacian: Tensor) -> Tensor:
    """Each band's weight at each frequency, `(samples, BANDS, frequencies)`, from two flattened responses."""
    log_square = (laplacian + 1e-5).log()
    rings = _tents(log_square, tuple(2 * math.log(2 * math.sin(math.pi * peak)) for peak in _RINGS))[:, 1:]
    typical = (rings @ log_gain[..., None]) / (rings.sum(2, keepdim=True) + 1e-6)
    low = rings * torch.sigmoid(2 * (typical - log_gain[:, None]) - 1)
    return torch.cat([low, rings - low, _tents(log_gain - log_square, _LEVELS)[:, :-1]], 1)


def spectral_features(data: Normalised, frequencies: int = 2**15) -> Tensor:
    """Each band's power, how evenly it is spread, and how much of it white noise cannot explain.

    A periodogram of more `frequencies` is read at a stride.
    """
    values, frame = data.values, data.values.shape[1:]
    stride = math.ceil((math.prod(frame) / 2 / frequencies) ** (1 / len(frame)))
    some = (slice(None), *(slice(min(stride, length // 2) // 2, None, stride) for length in frame))
    responses = (
        data.periodogram(),
        gain := power(data.transfer),
        windowed(gain),
        laplacian_response(values),
    )
    periodogram, gain, smeared, laplacian = (one[some].flatten(1) + 1e-9 for one in responses)
    log_gain = gain.log()
    bands = _Bands.of(band_weights(log_gain, laplacian), len(frame))
    mean, log_mean, undone = bands.means(periodogram, periodogram.log(), periodogram / (gain + 1e-4))
    level = (mean + 1e-9).log()
    unexplained, peaks = _unexplained(bands, periodogram, log_mean, smeared)
    significant = (unexplained - _SIGNIFICANT * bands.scatter).amax(1, keepdim=True)
    kernel = (*bands.means(log_gain, laplacian.sqrt()), (bands.counts / gain.shape[1] + 1e-3).log())
    size = (
        len(frame) == 1,
        len(frame) == 3,
        math.log(min(math.prod(frame), 2**14)),
        math.log(min(*frame, 128)),
    )
    whole = [
        (data.noise + 1e-4).log().flatten(1),
        (1.001 - data.mask.flatten(1).mean(1, keepdim=True)).log(),
        (data.values**3).flatten(1).mean(1, keepdim=True).asinh(),
        gain.mean(1, keepdim=True).log(),
        *(level.new_full((1, 1), value) for value in size),
    ]
    parts = (
        level,
        log_mean - level,
        (undone + 1e-9).log(),
        unexplained.asinh(),
        peaks,
        *kernel,
        *whole,
        significant.asinh(),
    )
    return torch.cat([part.expand(len(level), -1) for part in parts], 1)


class _Bands(NamedTuple):
    """The `band_weights`, their sums, and the standard deviation of a band's mean log periodogram."""

    weights: Tensor
    counts: Tensor
    scatter: Tensor

    @staticmethod
    def of(weights: Tensor, dims: int) -> "_Bands":
        counts = weights.sum(2) + 1e-6
        # Under the window, each frequency is correlated with its neighbours along each axis.
        return _Bands(weights, counts, (2**dims * weights.square().sum(2) + 1e-3).sqrt() / counts)

    def means(self, *responses: Tensor) -> tuple[Tensor, ...]:
        stacked = torch.stack(torch.broadcast_tensors(*responses), 1)
        # Under one PSF for the whole batch, this is one matrix product.
        sums = stacked @ (self.weights[0].T if len(self.weights) == 1 else self.weights.mT)
        return (sums / self.counts[:, None]).unbind(1)


def _unexplained(bands: _Bands, periodogram: Tensor, log_mean: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm of each band's power over what blur and white noise allow: typically, and on average.

    White noise is no stronger than the weakest band. And a scene's power changes slowly with the frequency,
    so it is no more than the power of its ring over the mean of |OTF|² there.
    """
    count = len(_RINGS) - 1
    rings = bands.weights[:, :count] + bands.weights[:, count : 2 * count]
    scene = ((rings @ periodogram[..., None]) + 1e-12).log() - ((rings @ gain[..., None]) + 1e-12).log()
    # Inside the first ring, the scene's power has no bound.
    bound = ((scene.mT @ rings)[:, 0] + 20 * (1 - rings.sum(1)).relu()).exp()
    white = (log_mean + _EULER + 2 * bands.scatter).amin(1, keepdim=True).clamp_max(20).exp()
    ratio = periodogram / (gain * bound + white)
    typical, mean = bands.means((ratio + 1e-20).log(), ratio)
    return typical + _EULER, (mean + 0.1).log()


def _tents(values: Tensor, peaks: tuple[float, ...]) -> Tensor:
    """The weights of linear interpolation between the peaks, on a new second axis."""
    knots = resident(values, tuple, peaks)[:, None]
    passed = ((values[:, None] - knots[:-1]) / (knots[1:] - knots[:-1])).clamp(0, 1)
    return torch.cat([1 - passed[:, :1], passed[:, :-1] - passed[:, 1:], passed[:, -1:]], 1)
