"""What is measured on a whole sample: its scale, its noise level and its variance."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, average, largest, ramp, root, total
from .._utils.limits import MOST_NOISE
from ..noise.estimation import noise_level, scale_of
from .batch import Batch

# No noise level is taken to be below this, so that weights which divide by it stay finite.
LEAST_SIGMA = 1e-4
# The least ratio of noise to contrast that a solver works at. Below it, conjugate gradients need hundreds of
# steps to complete an open border, and the denoisers were not trained.
LEAST_NOISE = 0.004
# A pixel counts fully in the scale and the variance down to this weight. Bright pixels have low weights under
# photon noise and must count; a wild value with a huge variance must not.
_COUNTED = 0.01
# The negative parts of white noise have a `_coherence` of 1/π, and those of a blurred scene one near 1. Over
# this range a sample comes to count as signed. It is then lifted by more than its depth, which sharpening
# adds to.
_SIGNED, _HEADROOM = (0.6, 0.8), 1.5


class Calibration(NamedTuple):
    """What a solver measures on a whole sample, so that its tiles can all be treated alike.

    All but `scale` and `iterations` are in normalised units, those of the image divided by `scale`.

    Attributes:
        scale: Twice the mean absolute valid value.
        sigma: The standard deviation of the noise, at a pixel of full weight.
        variance: The variance of the valid pixels, less their background.
        pedestal: What must be added to make negative pixels fit a Poisson model.
        iterations: The number of steps.
        lift: What a Poisson solver adds to a signed scene while it works, since it can only restore light.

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
    lift: Tensor


def counted(batch: Batch) -> Tensor:
    """How much each pixel counts in a sample's statistics."""
    return batch.mask if batch.weight is None else (batch.weight / _COUNTED).clamp_max(1)


def measure(batch: Batch, steps: int, *, noise: bool = True, lift: bool = False) -> Calibration:
    """Calibrate a batch.

    Args:
        batch: What `prepare_inputs` gave.
        steps: The count to record for every sample.
        noise: False leaves `sigma` at its floor, for a solver that will not read it.
        lift: False leaves `lift` at zero, for a solver whose scene may be negative anyway.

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
    raised = _HEADROOM * pedestal * ramp(_coherence(below), *_SIGNED) if lift else torch.zeros_like(scale)
    return Calibration(scale, sigma.clamp(LEAST_SIGMA, MOST_NOISE), variance, pedestal, iterations, raised)


def lifted(batch: Batch, calibration: Calibration) -> tuple[Batch, Calibration]:
    """The batch with its `lift` added to the scene, and the calibration with as much less of a pedestal."""
    amount = calibration.lift * calibration.scale
    start = None if batch.start is None else batch.start + amount
    batch = batch._replace(observed=torch.addcmul(batch.observed, amount, batch.mask), start=start)
    return batch, calibration._replace(pedestal=(calibration.pedestal - calibration.lift).relu())


def in_units(image: Tensor, calibration: Calibration) -> Tensor:
    """A solver's scene in the units of the data."""
    return torch.addcmul(-calibration.lift * calibration.scale, image, calibration.scale)


def _coherence(values: Tensor) -> Tensor:
    """The correlation, about zero, of values that are two pixels apart."""
    return total(values * values.roll(2, -1)) / (total(values.square()) + TINY)
