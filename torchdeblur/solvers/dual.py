"""The Wiener estimate under an operator that no one OTF describes, by conjugate gradients on the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import root
from ..core.problem import Problem
from ..core.proximal import preconditioner
from ..operators import iterative
from ..operators.fourier import filtered

# Under a smaller w the noise in the stop band takes over λ, and the scene converges only after thousands of
# steps.
_LEAST_REGULARISATION = 2e-5
_DAMPING = 3e-3


class DualSearch(NamedTuple):
    """A search for the λ with (SHCHᵀS + w) λ = S(y − H mean), where S = √W. The scene is mean + CHᵀSλ.

    Attributes:
        search: The state of the search.
        mean: The scene's mean.
        prior: The spectrum of C.
        scaled: S.
        regularisation: w.
        eigenvalues: Those of HCHᵀ, as far as a filter has them.
    """

    search: iterative.Search
    mean: Tensor
    prior: Tensor
    scaled: Tensor
    regularisation: Tensor
    eigenvalues: Tensor

    @staticmethod
    def begin(problem: Problem, prior: Tensor, regularisation: Tensor) -> "DualSearch":
        """Start from the mean."""
        regularisation = regularisation.clamp_min(_LEAST_REGULARISATION)
        mean, scaled = problem.mean, problem.mask * root(problem.weight)
        residual = scaled * (problem.observed - problem.blur.forward(mean.expand(-1, *problem.canvas.shape)))
        search = iterative.begin(torch.zeros_like(residual), residual)
        return DualSearch(search, mean, prior, scaled, regularisation, problem.blur.eigenvalues(prior))

    def advance(self, problem: Problem) -> "DualSearch":
        """One more step."""

        def matrix(values: Tensor) -> Tensor:
            return self.regularisation * values + self.scaled * problem.blur.forward(
                self._change(problem, values)
            )

        # On a padded canvas the exact inverse would blow up the jump at the frame's edge.
        padded = problem.data_canvas is not None and problem.data_canvas.shape != problem.data_canvas.frame
        inverse = preconditioner(problem, self.eigenvalues, self.regularisation + _DAMPING * padded)
        return self._replace(search=iterative.advance(matrix, inverse, self.search))

    def scene(self, problem: Problem) -> Tensor:
        """The estimate."""
        return self.mean + self._change(problem, self.search.image)

    def _change(self, problem: Problem, multiplier: Tensor) -> Tensor:
        return filtered(problem.blur.adjoint(self.scaled * multiplier), self.prior)
