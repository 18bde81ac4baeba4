"""The noise's spectrum, given the PSF, and the level of white noise that would do a restoration equal harm.

The periodogram of the data is fitted by |OTF|² · A / |f|^β + N(|f|) under Whittle's likelihood. Whatever has
power where the OTF has none counts as noise: a codec's errors and a wrong PSF as much as the sensor's noise.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, average, total
from .._utils.tracing import readable
from ..operators.canvas import fill
from ..operators.fourier import power, transfer_function
from .estimation import flat_inputs
from .robust import robust_std

# log N is piecewise linear between these frequencies, in cycles a pixel.
_KNOTS = (0.0, 0.08, 0.16, 0.26, 0.4, 0.72)
# The penalties on its squared steps, stiffest where the scene hides the noise; and on an unusual β.
_STIFFNESS = (90.0, 30.0, 9.0, 3.0, 3.0)
_SLOPE, _SLOPE_STIFFNESS = 2.4, 100.0
# Stars and beads have a flat spectrum, which would pass for coloured noise. But noise is symmetric and points
# are bright, so β is nearly free where the skewness of the detail is above this.
_POINTS, _POINTS_STIFFNESS = 0.8, 1.0
# The periodogram is averaged in logarithmic rings, and in steps of 0.5 in log |OTF|². Below the least
# frequency it holds the window's own spectrum.
_RINGS, _LEVELS, _LEAST_FREQUENCY = 24, 36, 0.02
_FITTING_STEPS = 25
# The relative error of the power law in a bin.
_SCENE_ERROR = 0.3
# Added to the periodogram of an image of variance 1: the rounding errors of noise-free data.
_ROUNDING = 1e-9


class Spectrum(NamedTuple):
    """A fit to each sample's periodogram, in the image's units squared.

    Attributes:
        parameters: log A, β, and log N at the knots, `(samples, 8)`.
        sigma: The standard deviation of the white noise that a Wiener filter would amplify as much.
        white: That of the noise where the OTF is weakest, which is all that a high-pass estimate sees.

    Examples:
        >>> import torch, torchdeblur as td
        >>> noise = td.simulate.gaussian_noise(torch.zeros(128, 128), sigma=2, seed=0)
        >>> found = td.noise.estimate_spectrum(noise, td.psf.gaussian(2))
        >>> found.noise(torch.tensor([[0.2, 0.5]])).sqrt().round()
        tensor([[2., 2.]])
    """

    parameters: Tensor
    sigma: Tensor
    white: Tensor

    def noise(self, frequency: Tensor) -> Tensor:
        """N at frequencies `(samples or 1, ...)`."""
        logarithm = (_tents(frequency.flatten(1)) @ self.parameters[:, 2:, None])[..., 0]
        return logarithm.exp().reshape(-1, *frequency.shape[1:])

    def scene(self, frequency: Tensor) -> Tensor:
        """The sharp scene's power at frequencies `(samples or 1, ...)`."""
        level, slope = (self.parameters[:, i].reshape(-1, *[1] * (frequency.ndim - 1)) for i in (0, 1))
        return (level - slope * frequency.clamp_min(_LEAST_FREQUENCY).log()).exp()


def estimate_spectrum(image: Tensor, psf: Any, mask: Tensor | None = None) -> Spectrum:
    """Fit the spectrum of the noise, which after a codec, resampling or filtering is far from white.

    Args:
        image: The blurred images.
        psf: Their PSF, with 1 to 3 axes.
        mask: True where a pixel is valid. NaN and infinite pixels are left out too. Many small holes read as
            white noise.

    Returns:
        The fit. Its `sigma` is the one to give a solver. No gradient passes through.

    Shape:
        `image` is `(..., *space)`. `sigma` and `white` are `(...)`; the parameters have one axis for those.

    Examples:
        A high-pass estimate misses nearly all of noise that has been smoothed:

        >>> import pywt.data, torch, torchdeblur as td
        >>> psf = td.psf.gaussian(2)
        >>> y = td.simulate.blur(torch.tensor(pywt.data.camera()[100:300, 150:350]).float(), psf)
        >>> y = td.simulate.blur(td.simulate.gaussian_noise(y, sigma=5, seed=0), td.psf.gaussian(0.7))
        >>> bool(td.noise.estimate_spectrum(y, psf).sigma > 5 * td.noise.estimate_sigma(y))
        True
    """
    *batch, axes = flat_inputs(image, psf, mask)
    found = _fit_spectrum(*(part.detach() for part in batch))
    return found._replace(sigma=found.sigma.reshape(axes), white=found.white.reshape(axes))


def frequencies(like: Tensor) -> Tensor:
    """|f| in cycles a pixel on the real FFT of a batch, with a first axis of 1."""
    squares = like.new_zeros([1] * like.ndim)
    for axis in range(1, like.ndim):
        along = (torch.fft.rfftfreq if axis == like.ndim - 1 else torch.fft.fftfreq)(like.shape[axis])
        squares = squares + along.to(like).square().reshape(-1, *[1] * (like.ndim - 1 - axis))
    return squares.sqrt()


def periodogram(image: Tensor, mask: Tensor) -> Tensor:
    """The power at each frequency under a Hann window, with holes filled. White noise gives its variance."""
    return _power(*_tapered(image, mask))


def _tapered(image: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The image without its mean and under a window; and that window, on the valid pixels."""
    window = image.new_ones([1] * image.ndim)
    for axis in range(1, image.ndim):
        taper = torch.hann_window(image.shape[axis] + 2, False).to(image)[1:-1]
        window = window * taper.reshape(-1, *[1] * (image.ndim - 1 - axis))
    # The edge of a large hole would leak as the frame's does, so the window also closes smoothly round it.
    clear = _smoothed(mask) > 0.75 * average(mask, torch.ones_like(mask))
    window = window * _smoothed(clear.to(mask)).square()
    centred = fill(image, mask) - average(image, window * mask)
    return centred * window, window * mask.sqrt()


def _power(tapered: Tensor, window: Tensor) -> Tensor:
    spectrum = torch.fft.rfftn(tapered, dim=tuple(range(1, tapered.ndim)))
    return power(spectrum) / (total(window.square()) + TINY)


def _skewness(tapered: Tensor, window: Tensor) -> Tensor:
    second, third = (total(tapered**order) / (total(window**order) + TINY) for order in (2, 3))
    return third / (second**1.5 + TINY)


def _fit_spectrum(image: Tensor, mask: Tensor, psf: Tensor) -> Spectrum:
    """`estimate_spectrum`, for a batch `(samples, *space)` and kernels `(samples or 1, *kernel)` of sum 1."""
    size = average((image - average(image, mask)).abs(), mask)
    unit = torch.where(size > 0, size, 1)
    tapered, window = _tapered(image / unit, mask)
    values = _power(tapered, window) + _ROUNDING
    gain, frequency = windowed(power(transfer_function(psf, image.shape[1:]))), frequencies(image)
    counts, (values, gain, frequency) = _binned(values, gain, frequency)

    weakest = counts * (gain <= 10 * torch.where(counts > 0, gain, 1).amin(1, keepdim=True).clamp_min(1e-4))
    level = average((values * frequency**_SLOPE / gain).log(), counts * (gain > 0.1))
    # From white noise at the level of the weakest bins, and a scene that explains the strongest.
    start = [level, torch.full_like(level, _SLOPE), average(values.log(), weakest).expand(-1, len(_KNOTS))]
    points = _skewness(tapered - _smoothed(tapered), window).flatten() > _POINTS
    parameters, blurred, noise = _fit(torch.cat(start, 1), counts, values, gain, frequency, points)

    amplification = counts * (blurred / (blurred + noise + _ROUNDING)).square() / gain
    sigma, white = (average(noise, weight).sqrt().flatten() for weight in (amplification * 1e3, weakest))
    if image.ndim == 4:
        # A volume's scene is seldom an isotropic power law, and the fit then takes it for noise. But noise
        # cannot vary more than most voxels do.
        sigma = torch.where(sigma > _typical_std(image / unit, mask), white, sigma)
    shift = 2 * unit.reshape(-1, 1).log() * (torch.arange(parameters.shape[1], device=unit.device) != 1)
    return Spectrum(parameters + shift, sigma * unit.flatten(), white * unit.flatten())


def _typical_std(image: Tensor, mask: Tensor) -> Tensor:
    """Each sample's standard deviation, from the median absolute deviation of its valid pixels."""
    values = image.where(mask > 0, torch.nan).flatten(1)
    return robust_std(values - values.nanmedian(1, keepdim=True).values)


def _fit(
    parameters: Tensor, counts: Tensor, values: Tensor, gain: Tensor, frequency: Tensor, points: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The parameters, and the model's two terms in each bin, by Fisher scoring with a limited step."""
    design, slope = _tents(frequency), torch.stack([torch.ones_like(frequency), -frequency.log()], 2)
    penalty, typical = _penalty(values, points)
    for _ in range(_FITTING_STEPS):
        blurred = gain * (slope @ parameters[:, :2, None])[..., 0].exp()
        noise = (design @ parameters[:, 2:, None])[..., 0].exp()
        model = blurred + noise + _ROUNDING
        jacobian = torch.cat([slope * (blurred / model)[..., None], design * (noise / model)[..., None]], 2)
        # No scene follows a power law closely, so a bin counts less the more of its power is the scene's.
        discount = 1 + counts * (_SCENE_ERROR * blurred / model).square()
        weighted, ratio = jacobian.mT * (counts / discount)[:, None], values / model
        pull = penalty @ (parameters - typical)[..., None]
        step = torch.linalg.solve_ex(weighted @ jacobian + penalty, weighted @ (ratio - 1)[..., None] - pull)
        change = step.result[..., 0].nan_to_num(0, 0, 0)
        parameters = parameters + change / (change.abs().amax(1, keepdim=True) / 1.5).clamp_min(1)
    return parameters, blurred, noise


def _smoothed(values: Tensor) -> Tensor:
    """A bell-shaped mean that reaches five pixels each way, on a circle."""
    for axis in range(1, values.ndim):
        for by in (1, 1, 3):
            values = (values.roll(by, axis) + values + values.roll(-by, axis)) / 3
    return values


def windowed(gain: Tensor) -> Tensor:
    """|OTF|² as a Hann window smears it over neighbouring frequencies."""
    for axis in range(1, gain.ndim):
        before, after = gain.roll(1, axis), gain.roll(-1, axis)
        if axis == gain.ndim - 1 and gain.shape[-1] > 1:
            before = torch.cat([gain[..., 1:2], gain[..., :-1]], -1)
            after = torch.cat([gain[..., 1:], gain[..., -2:-1]], -1)
        gain = (before + 4 * gain + after) / 6
    return gain + math.exp(-_LEVELS / 2 - 2)


def _binned(values: Tensor, gain: Tensor, frequency: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The count in each bin, `(samples, bins)`, and the means of the three there."""
    values, gain, frequency = (part.flatten(1) for part in torch.broadcast_tensors(values, gain, frequency))
    ring = (
        (frequency / _LEAST_FREQUENCY).clamp_min(1).log() / math.log(_KNOTS[-1] / _LEAST_FREQUENCY) * _RINGS
    )
    index = ring.long().clamp_max(_RINGS - 1) * _LEVELS + (-2 * gain.log()).long().clamp(0, _LEVELS - 1)
    used = (frequency >= _LEAST_FREQUENCY).to(values)

    def summed(part: Tensor) -> Tensor:
        return values.new_zeros(len(values), _RINGS * _LEVELS).scatter_add(1, index, part)

    counts = summed(used)
    # Most bins are empty. A CPU is spared their arithmetic, and a device the wait to find them.
    kept = counts.any(0) if counts.is_cpu and readable(counts) and counts.any() else slice(None)
    counts = counts[:, kept]
    return counts, [
        torch.where(counts > 0, summed(used * part)[:, kept] / counts.clamp_min(1), 1)
        for part in (values, gain, frequency)
    ]


def _tents(frequency: Tensor) -> Tensor:
    """The weights of the knots at each frequency, on a new last axis."""
    knots = frequency.new_tensor(_KNOTS)
    position = ((frequency[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1).sum(-1, keepdim=True)
    return (1 - (position - torch.arange(len(knots), device=knots.device)).abs()).relu()


def _penalty(like: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's Hessian of the priors on the parameters, and where they are least."""
    steps = torch.eye(2 + len(_KNOTS))[2:].diff(dim=0)
    shared = 2 * steps.T @ (torch.tensor(_STIFFNESS)[:, None] * steps) + 1e-3 * torch.eye(2 + len(_KNOTS))
    of_slope = (torch.arange(len(shared), device=like.device) == 1).to(like).diag()
    stiffness = torch.where(points, _POINTS_STIFFNESS, _SLOPE_STIFFNESS).to(like)
    hessian = shared.to(like) + 2 * stiffness[:, None, None] * of_slope
    return hessian, like.new_tensor([0, _SLOPE, *[0] * len(_KNOTS)])
