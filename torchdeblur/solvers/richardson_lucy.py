"""Richardson-Lucy, plain and accelerated."""

from typing import Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.batch import TINY, at_least, largest, total
from .._utils.checks import one_of
from ..core.problem import Problem
from ..core.solver import Options
from ..core.unrolled import Iterations
from .poisson import Likelihood, PoissonSolver

# The back-projector diverges at a damping of about 0.01; above the second figure it is Hᵀ itself.
_DAMPING = (0.02, 1e4)
# A step multiplies a pixel by 0.3 to 3, as the back-projector's lobes could make it negative.
_CHANGE = (-0.7, 2.0)
# Where the model is nearly dark and the data are not, y / Hx is huge, and its lobes would swamp the step.
_MOST_MISFIT = 10.0
# No pixel passes this many times the sum of the brightest datum and a point that explains the data round it.
_CEILING = 3.0
# Between these values of `Problem.spikiness`, "auto" goes from the back-projector to a damping of 1.
_SPIKY = (0.5, 0.65)
# Under a PSF as large as the volume, convergence is slow. So for this many steps the momentum's cap is only
# this fraction as far from 1: 0.97 for 0.85. Kept for longer, it carries a run past its best iterate.
_WIDE_STEPS, _WIDE_FRICTION = 40, 0.2


class Boost(NamedTuple):
    """The Wiener back-projector's damping, the gain and the ceiling at each pixel, and the last error."""

    damping: Tensor
    gain: Tensor
    ceiling: Tensor
    error: Tensor


class State(NamedTuple):
    """The iterate, the point ahead of it that momentum reaches, and the last step taken from there."""

    image: Tensor
    likelihood: Likelihood
    ahead: Tensor | None
    stride: Tensor | None
    boost: Boost | None


class RichardsonLucy(PoissonSolver[State]):
    """Maximum likelihood under Poisson noise: x ← x · Hᵀ(y / Hx) / Hᵀ1.

    Args:
        iterations: A number of steps, or `"auto"` to stop each sample by cross-validation.
        acceleration: `"none"` is the plain iteration. `"momentum"` extrapolates as Biggs and Andrews
            (1997) do. `"wiener"` also puts a Wiener filter, damped to suit the noise, in the place of Hᵀ;
            it is the fastest, but misjudges the flux of points on a dark sky by up to 15%. `"auto"` is
            `"wiener"` on edges and texture, and fades to `"momentum"` on such points.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`. `learnable`
            gives each step a length, and makes the acceleration's constants parameters.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - [Richardson (1972)](https://doi.org/10.1364/JOSA.62.000055)
        - [Lucy (1974)](https://doi.org/10.1086/111605)
        - [Biggs and Andrews (1997)](https://doi.org/10.1364/AO.36.001766), for the momentum
        - [Guo et al. (2020)](https://doi.org/10.1038/s41587-020-0560-x), for an unmatched back-projector

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.gaussian(1.5)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.poisson_noise(blurred, photons=10_000, seed=0)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, td.RichardsonLucy(30)(y, psf))]
        [24, 27]
    """

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        acceleration: Literal["none", "momentum", "wiener", "auto"] = "none",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, **options)
        self.acceleration = one_of("acceleration", acceleration, ("none", "momentum", "wiener", "auto"))
        self.cap = 800 if acceleration == "none" else 200
        self.reads_noise = acceleration in ("wiener", "auto")
        self.length = self.constant(1.0, each_step=True)
        if acceleration != "none":
            self.momentum = self.constant(0.85)
        if self.capabilities.reads_noise:
            self.damping = self.constant(400.0)

    def init(self, problem: Problem) -> State:
        likelihood = Likelihood.of(problem)
        image = likelihood.start(problem)
        if self.acceleration == "none":
            return State(image, likelihood, None, None, None)
        boost = self._boost(problem, likelihood, image) if self.capabilities.reads_noise else None
        return State(image, likelihood, image, torch.zeros_like(image), boost)

    def warm_start(self, problem: Problem, state: State, image: Tensor) -> State:
        state = super().warm_start(problem, state, image)
        return state if state.ahead is None else state._replace(ahead=state.image)

    def step(self, problem: Problem, state: State, index: int) -> State:
        likelihood, boost = state.likelihood, state.boost
        point = state.image if state.ahead is None else state.ahead
        if boost is None:
            change = likelihood.change(problem, point)
        else:
            misfit = likelihood.misfit(problem, point)
            boost = _guarded(boost, misfit, likelihood)
            change = (
                problem.blur.boosted_adjoint(misfit.clamp_max(_MOST_MISFIT), boost.damping)
                .mul_(boost.gain)
                .clamp(*_CHANGE)
            )
        if self.learnable:
            change = change * self.length(change, index)
        image = torch.addcmul(point, point, change)
        if boost is not None:
            # Only Hᵀ itself keeps the flux, at Σ y · Hx / (Hx + background).
            flux = total(likelihood.counts - problem.background * (misfit - likelihood.minus_weight))
            image = likelihood.with_flux(torch.minimum(image, boost.ceiling), flux.relu() * problem.blur.gain)
        image = likelihood.floored(image)
        if state.stride is None:
            return State(image, likelihood, None, None, None)
        stride = image - point
        agreement = total(stride * state.stride) / (total(state.stride.square()) + TINY)
        momentum = torch.minimum(agreement.relu(), self._momentum_cap(problem, index))
        ahead = at_least(image.lerp(state.image, -momentum), (1 + _CHANGE[0]) * image)
        return State(image, likelihood, ahead, stride, boost)

    def _momentum_cap(self, problem: Problem, index: int) -> Tensor:
        cap = self.momentum(problem.sigma)
        return 1 - _WIDE_FRICTION * (1 - cap) if problem.short_margins and index < _WIDE_STEPS else cap

    def _boost(self, problem: Problem, likelihood: Likelihood, start: Tensor) -> Boost:
        # With a variance, σ is that of the darkest pixels; the ratio of the weights makes it the typical one.
        typical = total(likelihood.minus_weight) / -(total(problem.weight) + TINY)
        noise = typical * (problem.sigma / problem.contrast).square()
        damping = (self.damping(start) * noise).clamp_min(_DAMPING[0])
        if self.acceleration == "auto":
            damping = damping + ((problem.spikiness(start) - _SPIKY[0]) / (_SPIKY[1] - _SPIKY[0])).relu() ** 6
        # Dividing by the coverage would blow up the filter's lobes, so it comes in only as they fade.
        gain = (1 + damping) / (1 / problem.blur.gain + damping / likelihood.gain)
        # Outside the frame the data hardly answer a pixel's growth, so only a ceiling keeps it bounded.
        centre = torch.zeros_like(start[:1])
        centre[(0, *(length // 2 for length in centre.shape[1:]))] = 1
        energy = total(problem.blur.forward(centre).square()) + TINY
        ceiling = _CEILING * (
            largest(likelihood.counts) + problem.blur.adjoint(likelihood.counts).relu() / energy
        )
        return Boost(damping, gain, ceiling, torch.full_like(damping, torch.inf))


def _guarded(boost: Boost, misfit: Tensor, likelihood: Likelihood) -> Boost:
    """The back-projector need not go downhill, so it is damped more whenever the fit gets clearly worse."""
    error = total(misfit.detach().square() * likelihood.counts.detach())
    damping = torch.where(error > 1.02 * boost.error + 1e-6, 3 * boost.damping, boost.damping)
    return boost._replace(damping=damping.clamp_max(_DAMPING[1]), error=error)
