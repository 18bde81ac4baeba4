"""What a run shows of itself: how well it fits the data, how much noise it has fitted, and how it moves.

Cross-validation needs the fraction t of the data's degrees of freedom that a fit has spent. Stein's identity
gives it with no second run: for data y of covariance C, the trace of the fit's Jacobian is the mean of
(C⁻¹y)ᵀHx. C is taken as stationary, with the data's own periodogram as its spectrum. That is exact for a
linear filter, and biased on a sparse scene or under uneven weights. So two more things are measured. The
residual has an excess at coarse scales while signal is left in it, and a deficit once noise has been fitted.
And a step that sharpens points or edges is concentrated there, while one that adds noise is spread out.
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

# Added to the light, in normalised units, so that a dark field still holds some noise.
_FLOOR = 0.02
# The weight of each neighbour in the periodogram's smoothing. More would flatten a small volume's spectrum.
_NEIGHBOURS = 0.15
# A pixel is taken as it is down to this fraction of the mean weight.
_TRUSTED = 0.2
# More pixels than this make the measures no more certain.
_MANY_PIXELS = 2**16
# Below the rounding error of the FFT there is nothing more to fit.
_LEAST_MISFIT = 1e-11
# The residual is summed over blocks of 2 pixels a side, of 4, and so on, this many times.
_SCALES = 4
# The lengths of `Fit.traits`, and of what `Fit.of_prediction` and `Fit.of_step` give.
TRAITS, OF_PREDICTION, OF_STEP = 12, 2 + _SCALES, 10


class Fit(NamedTuple):
    """What is needed to measure a run on a problem. Several rows may be crops of one image.

    Attributes:
        weight: The root of each pixel's weight in the misfit. The weights sum to 1 over an image.
        whitened: C⁻¹y, scaled to an inner product of 1 with y.
        white: The variance of the noise that a high-pass filter measures, `(rows, 1)`.
        mean: The scene's mean.
        scene_weight: What turns a row's sum over the scene's frame into its part of the image's mean.
        traits: What does not change with the steps, `(rows, TRAITS)`. The first is log(σ² / `white`).
        group: How many rows make one image.
    """

    weight: Tensor
    whitened: Tensor
    white: Tensor
    mean: Tensor
    scene_weight: Tensor
    traits: Tensor
    group: int

    @staticmethod
    @torch.no_grad()
    def of(problem: Problem, importance: Tensor, group: int, denoises: bool = False) -> "Fit":
        """For a problem in which `group` rows, each with a weight of `importance`, are parts of one image.

        A solver that `denoises` between its steps fits the data in another way, and the rule is told so.
        """
        mask, weight, observed = problem.mask, problem.poisson_weight, problem.observed
        light = (observed + problem.background + _FLOOR * problem.blur.gain).relu()
        trust = (weight / (_TRUSTED * average(weight, mask) + TINY)).clamp_max(1)
        # A part counts by the noise that it holds, which follows its light.
        noise = importance * total(weight * light)
        noise = noise / (problem.views * _pooled(noise, group) + TINY)
        whitened = noise * problem.on_frames(_whitened, observed, trust.expand_as(observed))
        pixels = _pooled(total(weight) * importance, group) + TINY
        weight = weight * (importance / pixels)
        part, scene_pixels = total(weight), math.prod(problem.canvas.frame)
        data_pixels = problem.views * math.prod((problem.data_canvas or problem.canvas).frame)

        def mean(values: Tensor) -> Tensor:
            return _pooled(total(weight * values), group) + TINY

        def shared(values: Tensor) -> Tensor:
            return _pooled(part * values, group) + TINY

        # A dense mask leaves the high-pass filter no whole patch to measure.
        measured = robust_sigma(details(observed, mask * (trust > 0.5)))
        white = shared(torch.where(measured > 0, measured, problem.sigma).square()) + _LEAST_MISFIT
        level = mean(light)
        deviation = light - level
        variance = mean(deviation.square()) + white
        traits = [
            (shared(problem.sigma.square()) / white).clamp_min(1).log(),
            (white / variance).log(),
            (variance / level.square()).log(),
            (mean(deviation.square() * deviation) / variance**1.5).asinh(),
            (shared(largest(light)) / level).log(),
            mean(problem.background) / level,
            shared(total(trust)) / data_pixels,
            pixels.clamp_max(_MANY_PIXELS).log(),
        ]
        form = math.log(data_pixels / scene_pixels), observed.ndim - 1, problem.short_margins, denoises
        traits += [torch.full_like(level, one) for one in form]
        return Fit(
            weight.sqrt(),
            whitened,
            white.flatten(1),
            problem.mean,
            part.flatten(1) / scene_pixels,
            torch.stack(traits, 1).flatten(1),
            group,
        )

    @torch.no_grad()
    def of_prediction(self, problem: Problem, predicted: Tensor) -> Tensor:
        """For each row: log(misfit / `white`), t, and the logarithm of the excess at each coarser scale."""
        residual = problem.observed - predicted
        sums = [_inner(residual, self.whitened)]
        residual = residual.mul_(self.weight)
        for scale in range(1 + _SCALES):
            residual = _block_sums(residual) if scale else residual
            sums.append(_inner(residual, residual))
        unspent, misfit, coarse = _pooled(torch.cat(sums, 1), self.group).split([1, 1, _SCALES], 1)
        misfit = misfit + _LEAST_MISFIT
        return torch.cat([(misfit / self.white).log(), 1 - unspent, (coarse / misfit + 1e-3).log()], 1)

    @torch.no_grad()
    def of_step(self, problem: Problem, before: Tensor, after: Tensor) -> Tensor:
        """For each row: how large, sparse and rough the scene and its change are, and how they are alike."""
        before, after = problem.canvas.crop(before), problem.canvas.crop(after)
        fields = torch.stack([after - self.mean, after - before], 1)
        rough = sum(fields.diff(dim=axis).square_().flatten(2).sum(2) for axis in range(2, fields.ndim))
        fields = fields.flatten(2)
        squares = fields.square()
        sums = [fields.abs().sum(2), squares.sum(2), rough, (fields[:, :1] * fields[:, 1:]).sum(2)]
        sums += [(fields[:, :1] * squares[:, 1:]).sum(2), squares.square_().sum(2)]
        means = _pooled(self.scene_weight * torch.cat(sums, 1), self.group)  # type: ignore[arg-type]
        absolute, energy, rough, along, bright, fourth = means.split([2, 2, 2, 1, 1, 2], 1)
        energy = energy + _LEAST_MISFIT**1.5
        sizes = [energy / self.white, absolute.square() / energy, rough / energy, fourth / energy.square()]
        likeness = torch.cat([along / energy[:, 1:].sqrt(), bright / energy[:, 1:]], 1) / energy[:, :1].sqrt()
        return torch.cat([(torch.cat(sizes, 1) + TINY).log(), (3 * likeness).asinh()], 1)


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


def _block_sums(values: Tensor) -> Tensor:
    """The sums over blocks of two pixels a side, which have the energy of the pixels if those are white."""
    for axis, length in enumerate(values.shape[1:], 1):
        if length > 1:
            values = torch.add(*values.narrow(axis, 0, length & ~1).unflatten(axis, (-1, 2)).unbind(axis + 1))
    return values


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """Each sample's inner product, `(samples, 1)`, in one pass over memory."""
    return (first.flatten(1)[:, None] @ second.flatten(1)[..., None])[:, 0]


def _pooled(values: Tensor, group: int) -> Tensor:
    """For each row, the sum of some numbers over the rows of its image."""
    if group == 1:
        return values
    return values.unflatten(0, (-1, group)).sum(1).repeat_interleave(group, 0)
