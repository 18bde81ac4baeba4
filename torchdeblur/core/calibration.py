"""What is measured on a whole sample: its scale, its noise level and its variance."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import average, largest, root
from .._utils.limits import MOST_NOISE
from ..noise.estimation import noise_level, scale_of
from .batch import Batch

# No noise level is taken to be below this, so that weights which divide by it stay finite.
LEAST_SIGMA = 1e-4
# A pixel counts fully in the scale and the variance down to this weight. Bright pixels have low weights under
# photon noise and must count; a wild value with a huge variance must not.
_COUNTED = 0.01


class Calibration(NamedTuple):
    """What a solver measures on a whole sample, so that its tiles can all be treated alike.

    All but `scale` and `iterations` are in normalised units, those of the image divided by `scale`.

    Attributes:
        scale: Twice the mean absolute valid value.
        sigma: The standard deviation of the noise, at a pixel of full weight.
        variance: The variance of the valid pixels, less their background.
        pedestal: What must be added to make negative pixels fit a Poisson model.
        iterations: The number of steps.

    Shape:
        `Solver.calibrate` returns each field shaped like the batch axes.

    Examples:
        >>> import torch, torchdeblur as td
        >>> y = td.simulate.gaussian_noise(torch.full((100, 100), 50.0), sigma=2, seed=0)
        >>> found = td.Wiener().calibrate(y, td.psf.gaussian(1))
        >>> round(float(found.scale)), round(float(found.sigma * found.scale)), int(found.iterations)
        (100, 2, 8)
    """

    scale: Tensor
    sigma: Tensor
    variance: Tensor
    pedestal: Tensor
    iterations: Tensor


def counted(batch: Batch) -> Tensor:
    """How much each pixel counts in a sample's statistics."""
    return batch.mask if batch.weight is None else (batch.weight / _COUNTED).clamp_max(1)


def measure(batch: Batch, steps: int, *, noise: bool = True) -> Calibration:
    """Calibrate a batch.

    Args:
        batch: What `prepare_inputs` gave.
        steps: The count to record for every sample.
        noise: False leaves `sigma` at its floor, for a solver that will not read it.

    Returns:
        The calibration.

    Shape:
        Each field is `(samples, 1, ...)`, to broadcast against the batch.

    Examples:
        >>> import torch
        >>> from torchdeblur.core import prepare_inputs
        >>> measure(prepare_inputs(torch.tensor([1.0, 3]), torch.ones(1), None)[0], steps=5).scale
        tensor([[4.]])
    """
    weight = counted(batch)
    scale = scale_of(batch.observed, weight)
    observed = batch.observed / scale
    signal = observed - batch.background / scale
    variance = average((signal - average(signal, weight)).square(), weight)
    if batch.sigma is not None:
        sigma = batch.sigma / scale
    else:
        sigma = noise_level(observed, batch.mask, batch.weight) if noise else torch.zeros_like(scale)
    # Enough to lift the lowest pixel, but a few dead pixels must not slow the whole iteration.
    below = (-observed).relu()
    below = below if batch.weight is None else below * batch.weight.clamp_max(1)
    pedestal = torch.minimum(largest(below), 15 * root(average(below.square(), batch.mask)))
    iterations = torch.full_like(scale, steps, dtype=torch.int64)
    return Calibration(scale, sigma.clamp(LEAST_SIGMA, MOST_NOISE), variance, pedestal, iterations)
