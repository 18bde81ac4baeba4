"""The likeliest values of the unobserved pixels, after which a periodic filter does not ring.

The scene is taken as Gaussian with a 1/f² spectrum C, so that the data have the spectrum |H|²C + w. As in
Reeves (2005), only the unobserved pixels are searched for, so the inside of the frame is right at once.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import largest, root
from .._utils.tracing import readable
from ..core.calibration import LEAST_NOISE
from ..core.problem import Problem
from ..operators import iterative
from ..operators.fourier import laplacian_response
from .normal_equations import SceneSearch

# The variance of a sharp scene's gradient, as a fraction of the blurred image's variance.
_ROUGHNESS = 0.4
# The scene's spectrum levels off below this squared frequency.
_KNEE = 0.01
# Enough for another solver's start. Twice as many would blow rounding errors up a thousandfold.
_START_STEPS = 8


def relative_noise(problem: Problem) -> Tensor:
    """σ as a fraction of the contrast, but no less than a linear filter can bear at an open border."""
    return (problem.sigma / problem.contrast).clamp_min(LEAST_NOISE)


def smoothness(problem: Problem) -> Tensor:
    """The w that the noise calls for: its variance over that of the scene's gradient."""
    return relative_noise(problem).square() / _ROUGHNESS


def scene_spectrum(like: Tensor) -> Tensor:
    """C, for scenes of this shape."""
    return 1 / (laplacian_response(like) + _KNEE)


class Completion(NamedTuple):
    """A search by conjugate gradients for the completed data u = `first` + √(1 − W) t, over t.

    It minimises w uᵀ(HCHᵀ + w)⁻¹u + Σ (u − y)² W / (1 − W). So a pixel of full weight keeps its value, a
    missing one is free, and one in between is drawn towards its value by as much as its noise allows.

    Attributes:
        search: The state of the search.
        mean: The scene's mean, which is taken off the data.
        first: The first guess at u.
        freedom: √(1 − W).
        prior: C.
        spectrum: The eigenvalues of HCHᵀ + w.
        inverse: w over those.
        preconditioner: Its response, and the fraction of each pixel that goes through it.
        diagonal: W, and the rest of the preconditioner; `None` if all weights are 0 or 1.
        complete: Whether there is nothing to search for.
    """

    search: iterative.Search
    mean: Tensor
    first: Tensor
    freedom: Tensor
    prior: Tensor
    spectrum: Tensor
    inverse: Tensor
    preconditioner: tuple[Tensor, Tensor]
    diagonal: tuple[Tensor, Tensor] | None
    complete: bool

    @staticmethod
    def begin(problem: Problem, regularisation: Tensor) -> "Completion":
        """Start from a smooth continuation of the frame."""
        blur, weight, mean, filled = problem.blur, problem.weight, problem.mean, problem.filled()
        prior = scene_spectrum(filled)
        spectrum = blur.eigenvalues(prior) + regularisation
        # Scaled to a peak of about 1, so that the solver's guard against 0 / 0 does not depend on w.
        inverse = regularisation / spectrum
        # The spectrum itself would be exact far from the frame, but overshoots in the thin strip beside it.
        response = inverse**-0.75
        guess = blur.sample(filled)
        first = guess.lerp(problem.observed, weight) - mean * blur.gain
        slope = blur.filter_data(first, inverse, 1.0)
        if problem.precision is None:
            freedom = blend = 1 - weight
            diagonal = None
        else:
            freedom = root(1 - weight) * (weight < 1)
            slope = slope + weight * (guess - problem.observed)
            # A pixel's own weight holds its low frequencies, which the filter would then overcorrect.
            loose = (1 - weight) / (1 + weight * largest(response))
            blend, diagonal = root(loose) * (weight < 1), (weight, 1 - loose)
        search = iterative.begin(torch.zeros_like(slope), -freedom * slope)
        complete = problem.canvas.shape == problem.canvas.frame and readable(freedom) and not freedom.any()
        return Completion(
            search, mean, first, freedom, prior, spectrum, inverse, (response, blend), diagonal, complete
        )

    @property
    def data(self) -> Tensor:
        """The completed data, less their mean."""
        return torch.addcmul(self.first, self.freedom, self.search.image)

    def advance(self, problem: Problem) -> "Completion":
        """One more step, unless all pixels were observed."""
        if self.complete:
            return self

        def system(response: Tensor, outer: Tensor, part: int) -> iterative.Map:
            if self.diagonal is None:  # Then every iterate is zero where `outer` is.
                return lambda v: outer * problem.blur.filter_data(v, response, 1.0)
            diagonal = self.diagonal[part]
            return lambda v: torch.addcmul(
                diagonal * v, outer, problem.blur.filter_data(outer * v, response, 1.0)
            )

        matrix, preconditioner = system(self.inverse, self.freedom, 0), system(*self.preconditioner, 1)
        return self._replace(search=iterative.advance(matrix, preconditioner, self.search))

    def scene(self, problem: Problem) -> Tensor:
        """The Wiener estimate from the completed data."""
        blur: Any = problem.blur
        return self.mean + blur.filtered_adjoint(self.data, self.prior / self.spectrum)


WienerSearch = Completion | SceneSearch


def wiener_search(problem: Problem, regularisation: Tensor) -> WienerSearch:
    """The start of a search for the Wiener estimate, of the kind that the operator allows."""
    if problem.blur.is_circulant:
        return Completion.begin(problem, regularisation)
    prior = scene_spectrum(problem.observed.new_zeros(1, *problem.canvas.shape))
    return SceneSearch.begin(problem, regularisation / prior)


def first_estimate(problem: Problem) -> WienerSearch:
    """That search after a few steps, for the regularisation that the noise calls for."""
    search = wiener_search(problem, smoothness(problem))
    for _ in range(_START_STEPS):
        search = search.advance(problem)
    return search
