"""A solver's result with its residual put back, under a Gaussian beam: the last step of CLEAN."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from torch import Tensor

from ..core.problem import Problem
from ..core.solver import Options, Solver
from ..core.unrolled import Iterations
from ..operators.fourier import filtered
from .post_filter import PostFilter
from .target import checked_widths, target_response

# With no width, the beam has this fraction of the PSF's. It is the least that hides the ring round a galaxy's
# nucleus.
_RELATIVE_WIDTH = 0.36
# Beyond the frame, the residual is not divided by less weight than this.
_LEAST_COVERAGE = 0.25


class CleanBeam(PostFilter[Any]):
    """G ∗ (x + Hᵀ(y − Hx)), for another solver's result x and a Gaussian beam G.

    On a subtracted sky a non-negative solver keeps the noise above zero and drops that below, which adds
    flux. The residual holds what it dropped, so putting that back restores the flux and the sign of the
    noise. The beam hides the rings and specks of detail finer than the data support. Bright stars come out
    about as wide as the beam and faint ones wider; for one PSF over all, use `PSFMatching`.

    Args:
        solver: By default `RichardsonLucy(acceleration="auto")`. If it stops by itself, it is run four times
            as long.
        iterations: By default the solver's.
        fwhm: The beam's full width at half maximum in pixels of the result, or one for each axis. By default
            about 0.4 of the PSF's.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`, by default the solver's.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - [Högbom (1974)](https://ui.adsabs.harvard.edu/abs/1974A%26AS...15..417H/abstract)

    Examples:
        In pure noise, the solver alone finds over ten times the flux:

        >>> import torch, torchdeblur as td
        >>> y, psf = td.simulate.gaussian_noise(torch.zeros(64, 64), sigma=1, seed=0), td.psf.gaussian(1.5)
        >>> solvers = td.AALR(20), td.CleanBeam(td.AALR(20))
        >>> plain, clean = (solver(y, psf).sum() - y.sum() for solver in solvers)
        >>> bool(clean.abs() < 0.1 * plain)
        True
    """

    def __init__(
        self,
        solver: Solver[Any] | None = None,
        iterations: Iterations | None = None,
        *,
        fwhm: float | Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(solver, iterations, **options)
        self.fwhm, self.widening = checked_widths(fwhm), self.constant(1.0)
        # The beam is a filter on the whole canvas, which short margins would wrap round.
        self.capabilities = replace(
            self.solver.capabilities, reads_noise=True, short_margins=False, family="beam"
        )

    def init(self, problem: Problem) -> Any:
        return self.solver.initial_state(problem)

    def initial_state(self, problem: Problem) -> Any:
        """The inner solver takes any first estimate."""
        return self.init(problem)

    def step(self, problem: Problem, state: Any, index: int) -> Any:
        return self.solver.step(problem, state, index)

    def estimate(self, problem: Problem, state: Any) -> Tensor:
        image, blur, weight = self.solver.estimate(problem, state), problem.blur, problem.poisson_weight
        coverage = (blur.adjoint(weight) * blur.gain).clamp_min(_LEAST_COVERAGE)
        image = image + blur.adjoint(weight * (problem.observed - blur.forward(image))) / coverage
        return filtered(image, target_response(problem, self.fwhm, _RELATIVE_WIDTH, self.widening(image)))

    def record(self, problem: Problem, state: Any) -> dict[str, Tensor]:
        return self.solver.record(problem, state)
