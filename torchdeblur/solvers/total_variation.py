"""Total-variation deconvolution."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.batch import TINY, root, total
from .._utils.checks import positive
from ..core.capabilities import Capabilities
from ..core.problem import Problem
from ..core.proximal import warm_data_prox
from ..core.solver import Options, Solver
from ..core.unrolled import Iterations
from ..operators import Blur, Gradient
from ..operators.fourier import laplacian_response
from ..priors.total_variation import DataSplit, System, admm_round, unwrapped
from .completion import first_estimate

# These three set the speed of ADMM, not its answer: the coupling of u = Hx, the threshold on v = ∇x as
# a fraction of the contrast, and the over-relaxation.
_COUPLING = 0.12
_THRESHOLD = 0.2
_RELAXATION = 1.7
# Where the first split is u = x: the coupling of v over that of u, and the steps of conjugate gradients for
# u.
_RATIO, _INNER_STEPS = 1.0, 1


class State(NamedTuple):
    """The image, the two splits, the system of the image's update, and any λ of `warm_data_prox`."""

    image: Tensor
    data: DataSplit
    gradient: Tensor
    system: System
    multiplier: Tensor | None = None


class TotalVariation(Solver[State]):
    """The minimum of ½ Σ W (Hx − y)² + λ Σ|∇x|, by ADMM with the splits u = Hx and v = ∇x.

    It keeps edges sharp and flattens fine texture. Under a `Grid` or an operator the first split is u = x,
    and conjugate gradients fit u to the data.

    Args:
        iterations: The steps of ADMM; 30 by default.
        weight: λ, the regularisation weight, in normalised units. By default 0.45 · σ^1.5 / √std(y).
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - [Rudin, Osher and Fatemi (1992)](https://doi.org/10.1016/0167-2789%2892%2990242-F)
        - [Almeida and Figueiredo (2013)](https://doi.org/10.1109/TIP.2013.2258354), for open borders

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.disk(3)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.gaussian_noise(blurred, sigma=0.005, seed=0)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, td.TotalVariation()(y, psf))]
        [24, 29]
    """

    usual_iterations = 30
    capabilities = Capabilities(margin=2, takes_weight=True)

    def __init__(
        self, iterations: Iterations = "auto", *, weight: float | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__(iterations, **options)
        self.weight = None if weight is None else positive("weight", weight)
        self.strength = self.constant(1.0)

    def init(self, problem: Problem) -> State:
        image, threshold = first_estimate(problem).scene(problem), _THRESHOLD * problem.contrast
        # Open borders are not neighbours. To penalise the jump between them would tie each to the other.
        penalised = None if problem.canvas.shape == problem.canvas.frame else unwrapped(image)
        if problem.blur.is_circulant:
            blur, observed, weight = problem.circulant(self)
            ratio, multiplier = self._weight(problem) / (threshold * _COUPLING), None
            data = DataSplit(blur, observed, weight / (weight + _COUPLING), blur.forward(image))
        else:
            # With a trust of 1, what is observed is the fit that each step supplies.
            blur = Blur.of(image.new_ones([1] * image.ndim), image.shape[1:])
            ratio, multiplier = torch.full_like(threshold, _RATIO), torch.zeros_like(problem.observed)
            data = DataSplit(blur, image, torch.ones_like(threshold), image)
        system = System(1 / (blur.power + ratio * laplacian_response(image)), ratio, threshold, penalised)
        return State(image, data, Gradient.forward(image), system, multiplier)

    def warm_start(self, problem: Problem, state: State, image: Tensor) -> State:
        data = state.data._replace(value=state.data.blur.forward(image))
        return state._replace(image=image, data=data, gradient=Gradient.forward(image))

    def step(self, problem: Problem, state: State, index: int) -> State:
        splits, multiplier = [state.data], state.multiplier
        if multiplier is not None:
            coupling = self._weight(problem) / (state.system.threshold * _RATIO)
            fitted, multiplier = warm_data_prox(
                problem, state.data.value, coupling, 1.0, _INNER_STEPS, multiplier
            )
            splits = [state.data._replace(observed=fitted)]
        image, gradient = admm_round(splits, state.gradient, state.system, _RELAXATION)
        return State(image, splits[0], gradient, state.system, multiplier)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        field, penalised = Gradient.forward(state.image), state.system.penalised
        variation = total(root((field if penalised is None else field * penalised).square().sum(1)))
        return {"objective": problem.misfit(state.image) / 2 + self._weight(problem) * variation}

    def _weight(self, problem: Problem) -> Tensor:
        automatic = 0.45 * problem.contrast * (problem.sigma / problem.contrast) ** 1.5
        stated = self.weight if problem.regularisation is None else problem.regularisation + TINY
        return (automatic if stated is None else stated) * self.strength(automatic)
