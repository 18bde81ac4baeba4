"""Least squares with a quadratic penalty under a mask: the data step of the Gaussian-noise solvers."""

from typing import NamedTuple

from torch import Tensor

from ..core.problem import Problem
from ..operators import Operator, linear
from ..operators.canvas import fill
from ..operators.fourier import filtered, laplacian_response, power

# The variance of a sharp scene's gradient, as a share of the blurred image's variance.
_ROUGHNESS = 0.4


class Normal(NamedTuple):
    """The matrix HᵀWH + R, for a weight W at each pixel and a circular filter R.

    Attributes:
        blur: H.
        weight: W, which is zero where nothing was observed.
        penalty: R: a frequency response or, with `uniform`, one number for each sample.
        inverse: The response of the inverse without borders or holes, which is the preconditioner.
        uniform: Whether R is a multiple of the identity, which needs no FFT.
    """

    blur: Operator
    weight: Tensor
    penalty: Tensor
    inverse: Tensor
    uniform: bool

    @staticmethod
    def of(blur: Operator, weight: Tensor, penalty: Tensor, *, uniform: bool) -> "Normal":
        """The matrix with its preconditioner."""
        return Normal(blur, weight, penalty, 1 / (power(blur.transfer) + penalty), uniform)

    def apply(self, image: Tensor) -> Tensor:
        """(HᵀWH + R) x."""
        penalised = self.penalty * image if self.uniform else filtered(image, self.penalty)
        return self.blur.adjoint(self.weight * self.blur.forward(image)) + penalised

    def precondition(self, residual: Tensor) -> Tensor:
        """Nearly (HᵀWH + R)⁻¹ r."""
        return filtered(residual, self.inverse)


def smoothness(problem: Problem) -> Tensor:
    """The weight of ‖∇x‖² that the noise calls for: its variance over that of the scene's gradient."""
    return (problem.sigma / problem.contrast).square() / _ROUGHNESS


def begin_smooth(problem: Problem, weight: Tensor) -> tuple[linear.Search, Normal]:
    """The start of the search for the minimum of ‖M(Hx − y)‖² + weight · ‖∇x‖²."""
    normal = Normal.of(
        problem.blur, problem.mask, weight * laplacian_response(problem.observed), uniform=False
    )
    start = fill(problem.observed, problem.mask)
    return linear.begin(normal.apply, problem.blur.adjoint(problem.observed), start), normal


def completed(problem: Problem, steps: int = 12) -> Tensor:
    """The data, with the unobserved pixels taken from the blur of a smooth estimate.

    A periodic filter does not ring on this, because it is the blur of something.
    """
    search, normal = begin_smooth(problem, smoothness(problem))
    for _ in range(steps):
        search = linear.advance(normal.apply, normal.precondition, search)
    return problem.blur.forward(search.image).lerp(problem.observed, problem.mask)
