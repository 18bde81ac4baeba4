"""How well a step's prediction fits the data, and how much of their noise it has fitted.

Cross-validation needs the fraction t of the data's degrees of freedom that a fit has spent. Stein's identity
gives it with no second run: for data y of covariance C, the trace of the fit's Jacobian is the mean of
(C⁻¹y)ᵀHx. C is taken as stationary, with the data's own periodogram as its spectrum. That is exact for a
linear filter, and biased on a sparse scene. So the misfit and t are measured twice: on the data, where the
bright parts count most, and on their square root, where all parts count alike under photon noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, average, largest, total
from ..noise import details, robust_sigma
from ..operators.canvas import fill
from ..operators.fourier import from_spectrum, periodic_spectrum, power
from .problem import Problem

# Added under the square root, in normalised units, so that the noise of a dark field is not blown up.
_FLOOR = 0.02
# The weight of each neighbour in the periodogram's smoothing. More would flatten a small volume's spectrum.
_NEIGHBOURS = 0.15
# A pixel is taken as it is down to this fraction of the mean weight.
_TRUSTED = 0.2
# More pixels than this make the measures no more certain.
_MANY_PIXELS = 2**16
# Below the rounding error of the FFT there is nothing more to fit.
_LEAST_MISFIT = 1e-11
# The lengths of `Fit.traits` and of what `Fit.measure` gives.
TRAITS, MEASURES = 8, 5


class Fit(NamedTuple):
    """What is needed to measure the fit to a problem's data. Several rows may be crops of one image.

    Attributes:
        weight: Each pixel's weight in the misfit. They sum to 1 over an image.
        offset: What is added to the data or a prediction before its square root.
        root: That root of the data.
        whitened: C⁻¹y for the data and for their root, each scaled to an inner product of 1 with them.
        scene_weight: What turns a row's sum of squares over the scene's frame into its part of the mean.
        units: For each image, the units of the two misfits and of the energy.
        traits: What does not change with the steps, `(rows, TRAITS)`. The first is the logarithm of σ² over
            the variance that a high-pass filter measures.
        group: How many rows make one image.
    """

    weight: Tensor
    offset: Tensor
    root: Tensor
    whitened: tuple[Tensor, Tensor]
    scene_weight: Tensor
    units: Tensor
    traits: Tensor
    group: int

    @staticmethod
    @torch.no_grad()
    def of(problem: Problem, importance: Tensor, group: int) -> "Fit":
        """For a problem in which `group` rows, each with a weight of `importance`, are parts of one image."""
        mask, weight, gain = problem.mask, problem.poisson_weight, problem.blur.gain
        offset = problem.background + _FLOOR * gain
        light = (problem.observed + offset).relu()
        root, trust = light.sqrt(), (weight / (_TRUSTED * average(weight, mask) + TINY)).clamp_max(1)
        # A part counts by the noise that it holds, which follows its light.
        noise = importance * total(weight * light)
        noise = noise / (problem.views * _pooled(noise, group) + TINY)
        plain, rooted = (
            noise * problem.on_frames(_whitened, one, trust.expand_as(one))
            for one in (problem.observed, root)
        )
        pixels = _pooled(total(weight) * importance, group) + TINY
        weight = weight * (importance / pixels)

        def mean(values: Tensor) -> Tensor:
            return _pooled(total(weight * values), group) + TINY

        # A dense mask leaves the high-pass filter no whole patch to measure.
        measured = robust_sigma(details(problem.observed, mask * (trust > 0.5)))
        white = mean(torch.where(measured > 0, measured, problem.sigma).square()) + _LEAST_MISFIT
        level, energy = mean(light), mean(problem.observed.square())
        variance = mean((light - level).square()) + white
        traits = [
            (mean(problem.sigma.square()) / white).clamp_min(1).log(),
            (white / variance).log(),
            (variance / level.square()).log(),
            (mean((light - level) ** 3) / variance**1.5).asinh(),
            mean(largest(light) / level).log(),
            pixels.clamp_max(_MANY_PIXELS).log(),
            torch.full_like(level, math.log(problem.observed.ndim - 1)),
            torch.full_like(level, problem.short_margins),
        ]
        units = torch.stack([white, white / (4 * level), energy / gain**2], 1).flatten(1)
        scene_weight = total(weight) / math.prod(problem.canvas.frame)
        return Fit(
            weight,
            offset,
            root,
            (plain, rooted),
            scene_weight,
            units,
            torch.stack(traits, 1).flatten(1),
            group,
        )

    @torch.no_grad()
    def measure(self, problem: Problem, scene: Tensor, predicted: Tensor) -> Tensor:
        """`(rows, MEASURES)`: the logarithms of the two misfits and of the scene's energy, and both t."""
        plain = problem.observed - predicted
        rooted = (predicted + self.offset).relu_().sqrt_().sub_(self.root)
        unspent = _inner(plain, self.whitened[0]), -_inner(rooted, self.whitened[1])
        misfits = _inner(plain.square_(), self.weight), _inner(rooted.square_(), self.weight)
        energy = self.scene_weight * total(problem.canvas.crop(scene).square())
        sums = _pooled(torch.cat([*misfits, energy.flatten(1), *unspent], 1), self.group)
        sizes = (sums[:, :3].clamp_min(_LEAST_MISFIT) / self.units).log()
        return torch.cat([sizes, 1 - sums[:, 3:]], 1)


def _whitened(values: Tensor, trust: Tensor) -> Tensor:
    """C⁻¹v, over its inner product with v. Pixels of little `trust` are replaced by their surroundings."""
    if not (trust.is_cpu and trust.amin() == 1):
        values = fill(values, trust)
    transformed, shape = periodic_spectrum(values - average(values, trust)), values.shape[1:]
    smoothed = power(transformed)
    for axis in range(1, values.ndim):
        smoothed = smoothed.add(smoothed.roll(1, axis) + smoothed.roll(-1, axis), alpha=_NEIGHBOURS)
    whitened = from_spectrum(transformed / (smoothed + TINY), shape)
    return whitened * trust / (total(whitened * from_spectrum(transformed, shape)) + TINY)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """Each sample's inner product, `(samples, 1)`, in one pass over memory."""
    return (first.flatten(1)[:, None] @ second.flatten(1)[..., None])[:, 0]


def _pooled(values: Tensor, group: int) -> Tensor:
    """For each row, the sum of some numbers over the rows of its image."""
    if group == 1:
        return values
    return values.unflatten(0, (-1, group)).sum(1).repeat_interleave(group, 0)
