"""PSF matching: the linear filter that turns the PSF into a stated Gaussian."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.batch import TINY, average, quantile, root, total
from ..core.capabilities import Capabilities
from ..core.problem import Problem
from ..core.solver import Options, Solver
from ..core.unrolled import Iterations
from ..operators.fourier import filtered, transfer_function
from ..operators.protocol import scene_power
from .completion import WienerSearch, scene_spectrum, wiener_search
from .target import checked_widths, target_response

# The result's PSF may differ from the target by this fraction, in root mean square: its width then holds to
# 3%, and its rings are below 1%.
LEAKAGE = 0.015
# The target is given up before the noise of a pixel grows by more than this.
MOST_GAIN = 30.0
# The range in which the regularisation weight is sought, and the halvings of its logarithm.
_WEIGHTS, _HALVINGS = (1e-8, 1e-2), 8
# With no target, this fraction of the width of a Gaussian that has the PSF's noise-equivalent area.
_RELATIVE_WIDTH = 0.7
# A pixel with less than this weight is missing. Photon noise alone seldom gives a star so little.
_LEAST_WEIGHT = 1e-7


class Design(NamedTuple):
    """A matching filter, for each sample.

    Attributes:
        weight: Its regularisation weight.
        transfer: The OTF of its result.
        response: Its squared magnitude.
        leakage: How far the result's PSF is from the target, as a fraction of the target's root mean square.
        gain: The standard deviation of the result's noise over that of the data, for white noise.
    """

    weight: Tensor
    transfer: Tensor
    response: Tensor
    leakage: Tensor
    gain: Tensor


def design(eigenvalues: Tensor, prior: Tensor, target: Tensor) -> Design:
    """The filter of least noise that meets the target; `eigenvalues` are those of HCHᵀ for the prior C."""

    def at(weight: Tensor) -> Design:
        passed = eigenvalues / (eigenvalues + weight)
        response = target.square() * prior * passed / (eigenvalues + weight)
        leakage = root(total((target * (1 - passed)).square()) / total(target.square()))
        return Design(weight, target * passed, response, leakage, root(total(response) / target[0].numel()))

    low, high = (torch.full_like(total(eigenvalues * target), math.log(end)) for end in _WEIGHTS)
    for _ in range(_HALVINGS):
        middle = (low + high).detach() / 2
        found = at(middle.exp())
        # A filter that lowers the noise has less to gain from leakage.
        lower = (found.leakage > LEAKAGE * found.gain.clamp_max(1).square()) & (found.gain < MOST_GAIN)
        low, high = torch.where(lower, low, middle), torch.where(lower, middle, high)
    return at(low.exp())


class State(NamedTuple):
    """The search for the unobserved data, and the target's OTF."""

    completion: WienerSearch
    target: Tensor


class PSFMatching(Solver[State]):
    """Restore to a Gaussian PSF of a stated width, with a linear filter that is unbiased in flux.

    It is a Wiener filter followed by that Gaussian, with the largest weight that leaves the result's PSF
    within 1.5% of the target. That weight follows from the PSF alone, so every source gets the same PSF
    whatever its brightness, and noise keeps its sign. Where the target would multiply the noise by more than
    30, it is not met; `td.restore` says so, and can choose a target. Weights count only between `Views`. It
    takes no `start`. Under a `Grid` or an operator its weight follows from the mean response.

    The filter does not adapt to the noise. Under a Gaussian PSF the default target multiplies that by 10 to
    20, so state a wider `fwhm` for noisy data.

    Args:
        iterations: The steps of the search for missing pixels and for the data beyond the frame; 40 by
            default.
        fwhm: The target's full width at half maximum in pixels of the result, or one for each axis. By
            default about 0.7 of a Gaussian PSF's, and more for a PSF with wings.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`. `learnable` adds a
            factor on the width.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - [Magain, Courbin and Sohy (1998)](https://doi.org/10.1086/305187), for stopping short of points
        - [Rowe, Hirata and Rhodes (2011)](https://arxiv.org/abs/1105.2852), for leakage against noise

    Examples:
        A star of width 4 gets a width of 3, and keeps its flux.

        >>> import torchdeblur as td
        >>> psf = td.psf.moffat(4.0, 3.0, 41)
        >>> x = td.PSFMatching(fwhm=3.0)(100 * psf, psf)
        >>> round(td.psf.fwhm(x)[0]), round(float(x.sum()))
        (3, 100)
    """

    usual_iterations = 40
    capabilities = Capabilities(margin=2, takes_start=False, reads_noise=False)

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        fwhm: float | Sequence[float] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, **options)
        self.fwhm = checked_widths(fwhm)
        self.widening = self.constant(1.0)

    def build_problem(self, *arguments: Any, **keywords: Any) -> Problem:
        """Each weight relative to the other views of its pixel, or the PSF would follow the light."""
        problem = super().build_problem(*arguments, **keywords)
        if problem.precision is None:
            return problem
        blur, mask = problem.blur, problem.mask * (problem.weight > _LEAST_WEIGHT)
        together, count = (blur.sample(blur.spread(values)) for values in (problem.weight * mask, mask))
        weight = mask * problem.weight * count / together.clamp_min(TINY)
        weight = (weight / quantile(weight, mask > 0, 0.9)).clamp_max(1)
        return problem._replace(observed=problem.observed * mask, mask=mask, precision=weight)

    def target(self, problem: Problem) -> Tensor:
        """The target's OTF on the scene's canvas."""
        return target_response(problem, self.fwhm, _RELATIVE_WIDTH, self.widening(problem.sigma))

    def init(self, problem: Problem) -> State:
        target = self.target(problem)
        prior = scene_spectrum(problem.observed.new_zeros(1, *problem.canvas.shape))
        blur = problem.blur
        eigenvalues = blur.eigenvalues(prior) if blur.is_circulant else scene_power(blur) * prior
        weight = design(eigenvalues, prior, target.abs() if target.is_complex() else target).weight
        return State(wiener_search(problem, weight * average(problem.weight, problem.mask)), target)

    def step(self, problem: Problem, state: State, index: int) -> State:
        return state._replace(completion=state.completion.advance(problem))

    def estimate(self, problem: Problem, state: State) -> Tensor:
        return filtered(state.completion.scene(problem), state.target)


class KernelMatching(PSFMatching):
    """`PSFMatching` to any one kernel, such as another band's PSF."""

    kernel: Tensor

    def __init__(self, kernel: Tensor, iterations: Iterations = "auto", **options: Unpack[Options]) -> None:
        super().__init__(iterations, **options)
        self.register_buffer("kernel", kernel / kernel.sum())

    def target(self, problem: Problem) -> Tensor:
        return transfer_function(self.kernel[None].to(problem.observed), problem.canvas.shape)
