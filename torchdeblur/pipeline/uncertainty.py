"""The noise of a result, from restoring the data again with fresh noise added."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.conversions import as_tensor
from .._utils.messages import recorded_notes
from ..core.progress import within
from ..io.memory import available_memory
from ..noise import details, fit_model, scale_of
from ..noise.estimation import noise_level
from ..operators.canvas import mirrored
from .execution import Executor
from .observation import Observation
from .options import RunOptions
from .plan import Plan

# The radii of the apertures that an error map's header describes, in pixels.
_RADII = (1, 2, 3, 5, 8)
# The side of the window in which the variance is smoothed where the draws cannot tell it from a constant.
_WINDOW = 7
# The draws are kept if they take no more than this fraction of the memory.
_KEPT_FRACTION = 0.25


class Uncertainty(NamedTuple):
    """Each pixel's standard deviation, the draws less their mean if they fit in memory, and `factors`.

    Those are, by radius, the error of a circular aperture on a single plane's sky over the root of its summed
    variances.
    """

    deviation: np.ndarray
    draws: np.ndarray | None
    factors: dict[int, float]


@torch.no_grad()
def measure_uncertainty(
    observation: Observation,
    plan: Plan,
    pixels: Any,
    finished: Callable[[Any], Any],
    space: list[int],
    options: RunOptions,
) -> Uncertainty:
    """Run the plan `options.error_draws` times more, at its own counts and noise level.

    Args:
        observation: The data that it ran on.
        plan: The plan that ran.
        pixels: Its result, as the caller gets it.
        finished: Turns a solver's image into such pixels.
        space: The axes of space in those.
        options: The caller's.
    """
    y, count = as_tensor("y", observation.y[...]).detach(), options.error_draws
    deviation, sigma = _noise(replace(observation, sigma=plan.sigma), y)
    plan = plan if observation.variance is not None else replace(plan, sigma=sigma)
    calm, centre = _denoised(y, deviation, observation.dims), _array(pixels)
    fits = 4 * count * centre.size <= _KEPT_FRACTION * (options.max_memory or available_memory())
    kept = np.empty((count, *centre.shape), np.float32) if fits else None
    executor = Executor(replace(options, output=None, report=None, workers=None, scheduler=None))
    generator, sums, squares = torch.Generator().manual_seed(0), np.zeros_like(centre), np.zeros_like(centre)
    for index in range(count):
        noisier = replace(observation, y=calm + deviation * torch.randn(y.shape, generator=generator).to(y))
        with within("noise draw", index, count), recorded_notes(quiet=True):
            change = _array(finished(executor.run(noisier, plan).image)) - centre
        sums, squares = sums + change, squares + change**2
        if kept is not None:
            kept[index] = change
    variance = _smoothed((squares - sums**2 / count).clip(0) / (count - 1), count, space)
    draws = None if kept is None else kept - (sums / count).astype(np.float32)
    factors = (
        {} if draws is None or not variance.ndim == len(space) == 2 else _aperture_factors(draws, variance)
    )
    return Uncertainty(np.sqrt(variance).astype(np.float32), draws, factors)


def _array(pixels: Any) -> np.ndarray:
    return np.asarray(pixels.detach().cpu() if torch.is_tensor(pixels) else pixels).astype(np.float64)


def _noise(observation: Observation, y: Tensor) -> tuple[Tensor, Tensor]:
    """The standard deviation of each datum, and the `sigma` of each sample and view."""
    planes, each = y.reshape(-1, *observation.frame), y.shape[: -observation.dims]
    mask, variance = observation.mask, observation.variance
    weight = torch.ones_like(y) if mask is None else as_tensor("mask", mask).to(y).expand_as(y)
    weight = weight.reshape_as(planes) * planes.isfinite()
    weight = weight / weight.flatten(1).amax(1).clamp_min(1e-30).reshape(-1, *[1] * observation.dims)
    valid, planes = (weight > 0).to(y), planes.nan_to_num(0, 0, 0)
    scale = scale_of(planes, valid)
    sigma = noise_level(planes / scale, valid, weight if observation.has_weights else None) * scale
    if variance is not None:
        return as_tensor("variance", variance).to(y).sqrt().nan_to_num(0, 0, 0), sigma
    if observation.has_weights:
        fitted = sigma.square() / weight.clamp_min(1e-12) * valid
    else:
        fitted = fit_model(details(planes / scale, valid)).variance(planes / scale) * scale**2
    if observation.sigma is not None:
        stated = observation.sigma.to(y).reshape(
            observation.sigma.shape + (1,) * (len(each) - observation.sigma.ndim)
        )
        stated = stated.expand(each).reshape_as(sigma)
        fitted = torch.where(stated.isfinite(), stated.square() / weight.clamp_min(1e-12) * valid, fitted)
        sigma = torch.where(stated.isfinite(), stated, sigma)
    return fitted.sqrt().reshape_as(y), sigma.reshape(each).double().cpu().clamp_min(1e-30)


def _denoised(y: Tensor, deviation: Tensor, dims: int) -> Tensor:
    """The data without most of their own noise, or a nonlinear solver would meet twice the variance."""
    smooth = y
    for axis in range(-dims, 0):
        padded, length = mirrored(smooth, axis, 1, 1), y.shape[axis]
        smooth = (
            sum((padded.narrow(axis, start, length) for start in (1, 2)), padded.narrow(axis, 0, length)) / 3
        )
    return y - (y - smooth).nan_to_num(0, 0, 0).clamp(-3 * deviation, 3 * deviation)


def _smoothed(variance: np.ndarray, count: int, space: list[int]) -> np.ndarray:
    """Lee's filter: the local mean where the variance scatters no more than `count` draws explain."""
    from scipy import ndimage

    known = np.nan_to_num(variance)
    sizes = [_WINDOW if axis in space else 1 for axis in range(known.ndim)]
    mean, square = (ndimage.uniform_filter(values, sizes).clip(0) for values in (known, known**2))
    # Twice the scatter of a sample variance, since the window's own estimate of it scatters too.
    chance = 4 / (count - 1) * mean**2
    real = 1 - chance / np.maximum(square - mean**2, np.maximum(chance, 1e-300))
    return (mean + real * (variance - mean)).clip(0)


def _aperture_factors(draws: np.ndarray, variance: np.ndarray) -> dict[int, float]:
    from scipy import signal

    factors, some = {}, np.nan_to_num(draws[: max(2, 2**22 // variance.size)])
    for radius in (radius for radius in _RADII if 2 * radius < min(variance.shape)):
        disk = 1.0 * (np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) <= radius)
        summed = signal.fftconvolve(np.nan_to_num(variance), disk, "valid")
        seen = np.square(signal.fftconvolve(some, disk[None], "valid", axes=(1, 2))).mean(0)
        # The sky is where the noise is least.
        sky = summed <= np.quantile(summed, 0.7)
        factors[radius] = float(np.sqrt(seen[sky].sum() / max(summed[sky].sum(), 1e-300)))
    return factors
