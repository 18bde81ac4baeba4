"""What the multiplicative solvers for Poisson noise share: their start, correction and stopping rule."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, at_least, average, total
from ..core.batch import Batch
from ..core.calibration import Calibration
from ..core.capabilities import Capabilities
from ..core.problem import Problem
from ..core.solver import Solver
from ..core.stopping import Stop, cross_validate
from ..core.unrolled import S

# Pixels that the frame hardly sees would otherwise get a correction made of rounding errors.
_LEAST_COVERAGE = 0.01
# The papers floor Hx at one grey level, which ruins an image in [0, 1]. This is 1e-6 of the mean.
_LEAST_PREDICTION = 5e-7
# Pixels that fade away stop at this fraction of the mean: denormal numbers would slow every step.
_LEAST_PIXEL = 1e-12
# No pixel starts below this fraction of the mean, from where it can still grow in a few dozen steps.
_LEAST_START = 1e-3
# A pixel of less weight than this has no part in the start.
_NEGLIGIBLE_WEIGHT = 1e-4
# Where the mean weight is at least this, a step has its full length.
_FULL_STEP = 0.5


class Likelihood(NamedTuple):
    """The parts of the weighted Poisson likelihood that no step changes.

    Attributes:
        counts: W · y, with the background and the pedestal in it.
        minus_weight: −W.
        coverage: HᵀW, scaled to be the fraction of each pixel's light that is observed.
        gain: One over HᵀW.
        mean: The mean absolute value of the data, in the scene's units.
    """

    counts: Tensor
    minus_weight: Tensor
    coverage: Tensor
    gain: Tensor
    mean: Tensor

    @staticmethod
    def of(problem: Problem) -> "Likelihood":
        """The likelihood of a problem."""
        weight, blur = problem.poisson_weight, problem.blur
        coverage = blur.adjoint(weight) * blur.gain
        counts = weight * (problem.observed + problem.background).relu()
        mean = average(problem.observed.abs(), weight) / blur.gain
        gain = blur.gain / coverage.clamp_min(_LEAST_COVERAGE)
        if problem.variance_given:
            # Only stopping early regularises these solvers, and one count serves the whole image. So where a
            # whole region is noisier, its steps are shortened by as much as its σ is larger.
            seen = (blur.adjoint(problem.mask) * blur.gain).clamp_min(_LEAST_COVERAGE)
            gain = torch.minimum(
                gain, blur.gain / (_FULL_STEP * seen * coverage.clamp_min(_NEGLIGIBLE_WEIGHT)).sqrt()
            )
        return Likelihood(counts, -weight, coverage, gain, mean)

    def start(self, problem: Problem) -> Tensor:
        """The back-projected data, which is exact on a constant image, fills holes and holds little noise."""
        blur, weight, gain = problem.blur, -self.minus_weight, self.gain / problem.blur.gain
        if problem.precision is not None:
            # A whole region of low weight still starts from its own data.
            weight = torch.maximum(weight, _LEAST_COVERAGE * (problem.weight > _NEGLIGIBLE_WEIGHT))
            gain = 1 / (blur.adjoint(weight) * blur.gain).clamp_min(_LEAST_COVERAGE)
        mean = average(problem.observed, weight)
        image = mean / blur.gain + blur.adjoint(weight * (problem.observed - mean)) * gain
        return torch.maximum(image, _LEAST_START * self.mean)

    def positive(self, image: Tensor) -> Tensor:
        """A caller's first estimate, lifted where a multiplicative step could never raise it."""
        return torch.where(image > 0, image, _LEAST_START * self.mean)

    def misfit(self, problem: Problem, image: Tensor) -> Tensor:
        """W · (y / Hx − 1)."""
        predicted = problem.blur.forward(image).add_(problem.background).clamp_min_(_LEAST_PREDICTION)
        return torch.addcdiv(self.minus_weight, self.counts, predicted)

    def change(self, problem: Problem, image: Tensor) -> Tensor:
        """Hᵀ(W · (y / Hx − 1)) / HᵀW: Richardson and Lucy's factor less one, zero at unseen pixels."""
        return problem.blur.adjoint(self.misfit(problem, image)).mul_(self.gain)

    def floored(self, image: Tensor) -> Tensor:
        """A new `image`, kept above zero; it may be overwritten."""
        return at_least(image, _LEAST_PIXEL * self.mean)

    def flux(self, image: Tensor) -> Tensor:
        """The light that `image` sends to the observed pixels."""
        return total(self.coverage * image).relu()

    def with_flux(self, image: Tensor, flux: Tensor) -> Tensor:
        """`image`, scaled to have the given `flux`."""
        return image * (flux / (self.flux(image) + TINY))


class PoissonSolver(Solver[S]):
    """A solver that sharpens and then fits the noise, so that `"auto"` stops it by cross-validation."""

    capabilities = Capabilities(reads_noise=False, short_margins=True, family="poisson")
    # The most steps that `"auto"` takes.
    cap: int = 500

    def warm_start(self, problem: Problem, state: S, image: Tensor) -> S:
        return super().warm_start(problem, state, state.likelihood.positive(image))  # type: ignore[attr-defined]

    def stop(self, batch: Batch, calibration: Calibration) -> Stop:
        return cross_validate(self, batch, calibration, self.cap)
