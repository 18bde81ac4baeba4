"""Total-variation deconvolution."""

from typing import NamedTuple, Unpack

from torch import Tensor

from .._utils.batch import root, total
from .._utils.checks import positive
from ..core.capabilities import Capabilities
from ..core.problem import Problem
from ..core.solver import Options, Solver
from ..core.unrolled import Iterations
from ..operators import Gradient
from ..operators.fourier import laplacian_response
from ..priors.total_variation import DataSplit, System, admm_round, unwrapped
from .completion import Completion

# These three set the speed of ADMM, not its answer: the coupling of u = Hx, the threshold on v = ∇x as
# a fraction of the contrast, and the over-relaxation.
_COUPLING = 0.12
_THRESHOLD = 0.2
_RELAXATION = 1.7


class State(NamedTuple):
    """The image, the two splits, and the system of the image's update."""

    image: Tensor
    data: DataSplit
    gradient: Tensor
    system: System


class TotalVariation(Solver[State]):
    """The minimum of ½ Σ W (Hx − y)² + λ Σ|∇x|, by ADMM with the splits u = Hx and v = ∇x.

    It keeps edges sharp and flattens fine texture. It takes no `Grid`.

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
    capabilities = Capabilities(margin=2)

    def __init__(
        self, iterations: Iterations = "auto", *, weight: float | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__(iterations, **options)
        self.weight = None if weight is None else positive("weight", weight)
        self.strength = self.constant(1.0)

    def init(self, problem: Problem) -> State:
        blur, observed, weight = problem.circulant(self)
        image, threshold = Completion.of(problem).scene(problem), _THRESHOLD * problem.contrast
        ratio = self._weight(problem) / (threshold * _COUPLING)
        # Open borders are not neighbours. To penalise the jump between them would tie each to the other.
        penalised = None if problem.canvas.shape == problem.canvas.frame else unwrapped(image)
        system = System(1 / (blur.power + ratio * laplacian_response(image)), ratio, threshold, penalised)
        data = DataSplit(blur, observed, weight / (weight + _COUPLING), blur.forward(image))
        return State(image, data, Gradient.forward(image), system)

    def warm_start(self, problem: Problem, state: State, image: Tensor) -> State:
        data = state.data._replace(value=state.data.blur.forward(image))
        return State(image, data, Gradient.forward(image), state.system)

    def step(self, problem: Problem, state: State, index: int) -> State:
        splits = [state.data]
        image, gradient = admm_round(splits, state.gradient, state.system, _RELAXATION)
        return State(image, splits[0], gradient, state.system)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        field, penalised = Gradient.forward(state.image), state.system.penalised
        variation = total(root((field if penalised is None else field * penalised).square().sum(1)))
        return {"objective": problem.misfit(state.image) / 2 + self._weight(problem) * variation}

    def _weight(self, problem: Problem) -> Tensor:
        automatic = 0.45 * problem.contrast * (problem.sigma / problem.contrast) ** 1.5
        return (automatic if self.weight is None else self.weight) * self.strength(automatic)
