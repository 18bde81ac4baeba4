"""The Wiener estimate under an operator that no one OTF describes, by conjugate gradients on the scene."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, largest, total
from ..core.problem import Problem
from ..operators import iterative
from ..operators.fourier import filtered
from ..operators.protocol import scene_power

# One filter only approximates the operator, and its full inverse would blow up the difference.
_DAMPING = 0.2
# Pixels that the data hardly see, as in the margins, take longer steps, down to this coverage.
_LEAST_COVERAGE = 0.1


class SceneSearch(NamedTuple):
    """A search for the x with HᵀW(y − Hx) = w C⁻¹(x − mean), for a prior covariance C.

    The strong frequencies converge first, so a search that is cut short is smooth.

    Attributes:
        search: The state of the search.
        penalty: The response of w C⁻¹.
        inverse: The preconditioner's response.
        scaling: Its factor on each pixel, before and after that.
    """

    search: iterative.Search
    penalty: Tensor
    inverse: Tensor
    scaling: Tensor

    @staticmethod
    def begin(problem: Problem, penalty: Tensor) -> "SceneSearch":
        """Start from the mean, with the best step towards the data. Under a dense matrix that is short."""
        blur, mean = problem.blur, problem.mean.expand(-1, *problem.canvas.shape)
        direction, residual = problem.filled() - mean, blur.adjoint(problem.residual(mean))
        mapped = _normal(problem, penalty, direction)
        length = total(residual * direction) / (total(mapped * direction) + TINY)
        coverage = blur.adjoint(problem.weight * blur.forward(torch.ones_like(mean))).abs()
        return SceneSearch(
            iterative.begin(mean + length * direction, residual - length * mapped),
            penalty,
            1 / (scene_power(blur) + penalty + _DAMPING),
            (coverage / (largest(coverage) + TINY)).clamp_min(_LEAST_COVERAGE).rsqrt(),
        )

    def advance(self, problem: Problem) -> "SceneSearch":
        """One more step."""
        search = iterative.advance(
            partial(_normal, problem, self.penalty),
            lambda image: self.scaling * filtered(self.scaling * image, self.inverse),
            self.search,
        )
        return self._replace(search=search)

    def scene(self, problem: Problem) -> Tensor:
        """The estimate."""
        return self.search.image


def _normal(problem: Problem, penalty: Tensor, image: Tensor) -> Tensor:
    """(HᵀWH + w C⁻¹) x."""
    return problem.blur.adjoint(problem.weight * problem.blur.forward(image)) + filtered(image, penalty)
