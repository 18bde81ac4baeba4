"""Half-quadratic splitting round a learned denoiser."""

from typing import Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from ..checks import one_of
from ..core.problem import Problem
from ..core.settings import Constant
from ..core.solver import Options, Solver
from ..core.unrolled import Iterations
from ..noise import NoiseModel, details, fit_model
from ..operators.canvas import fill
from ..operators.linear import conjugate_gradients
from ..priors.denoiser import Denoiser
from ..samples import average
from .quadratic import Normal

# The mean of a normalised image. Without it the denoiser sees only contrast, whatever the offset.
_MEAN = 0.5
_INNER_STEPS = 5
# How far the denoiser is shown a periodic image's wrap-around.
_WRAP = 8


class State(NamedTuple):
    """The denoised image, the last data step's result, and the model of photon noise if there is one."""

    image: Tensor
    fitted: Tensor
    model: NoiseModel | None


class UnrolledNet(Solver[State]):
    """A few steps of z ← argmin ‖M(Hz − y)‖² + μₖ ‖z − x‖², x ← denoise(z, levelₖ), for 2-D images.

    The level falls geometrically from the image's contrast to its noise, and μₖ goes with
    σ² / levelₖ² (Zhang et al., 2021). A new one is untrained: `td.load("unrolled")` gives the shipped
    weights. Like any network it can invent plausible detail, so it is for pictures, not measurements.

    Args:
        iterations: The number of steps; 8 by default, for which the shipped weights were trained.
        denoiser: A `td.priors.Denoiser`, or any module with its call.
        noise: `"poisson"` weighs each pixel of the data step by its own variance.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`. The denoiser's
            weights are always parameters; `learnable` adds the schedule.

    Examples:
        >>> import torch, torchdeblur as td
        >>> td.load("unrolled")(torch.rand(3, 32, 32), td.psf.disk(2)).shape
        torch.Size([3, 32, 32])
    """

    usual_iterations = 8
    margin = 4

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        denoiser: torch.nn.Module | None = None,
        noise: Literal["gaussian", "poisson"] = "gaussian",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, **options)
        self.denoiser = Denoiser() if denoiser is None else denoiser
        self.noise = one_of("noise", noise, ("gaussian", "poisson"))
        # These have a value for each of the usual steps; a run of another length spreads them over its own.
        each = {"learnable": self.learnable, "steps": self.usual_iterations}
        self.level = Constant(1.0, **each)  # type: ignore[arg-type]
        self.coupling = Constant(0.23, **each)  # type: ignore[arg-type]
        self.progress = Constant(0.0, positive=False, **each)  # type: ignore[arg-type]
        self.memory = Constant(0.0, positive=False, **each)  # type: ignore[arg-type]

    def init(self, problem: Problem) -> State:
        if len(problem.canvas.shape) != 2:
            raise ValueError(
                f"UnrolledNet restores 2-D images, got a {len(problem.canvas.shape)}-D PSF; "
                "use TotalVariation or a Poisson solver"
            )
        image = fill(problem.observed, problem.mask)
        model = fit_model(details(problem.observed, problem.mask)) if self.noise == "poisson" else None
        return State(image, image, model)

    def step(self, problem: Problem, state: State, index: int) -> State:
        done = index / (self.steps - 1) if self.steps > 1 else 1.0
        stage, sigma = round(done * (self.usual_iterations - 1)), problem.sigma
        level = problem.contrast * (sigma / problem.contrast) ** (done + self.progress(sigma, stage))
        coupling = self.coupling(sigma, stage) * (sigma / level).square()

        # Carrying over a share of what the denoiser removed is ADMM's multiplier, with a learned weight.
        carried = self.memory(sigma, stage) * (state.fitted - state.image)
        normal = Normal.of(problem.blur, self._weight(problem, state), coupling, uniform=True)
        target = problem.blur.adjoint(normal.weight * problem.observed) + coupling * (state.image - carried)
        fitted = conjugate_gradients(normal.apply, target, state.image, _INNER_STEPS, normal.precondition)
        fitted = fitted + carried
        return State(self._denoise(fitted, level * self.level(sigma, stage), index), fitted, state.model)

    def _weight(self, problem: Problem, state: State) -> Tensor:
        if state.model is None:
            return problem.mask
        variance = state.model.variance(problem.blur.forward(state.image))
        # The floor keeps the darkest pixels from taking over the few steps of conjugate gradients.
        floor = 0.1 * average(variance, problem.mask) + 0.01 * problem.sigma.square()
        return problem.mask * problem.sigma.square() / torch.maximum(variance, floor)

    def _denoise(self, image: Tensor, level: Tensor, index: int) -> Tensor:
        """Each step sees the image turned another way, which averages out the network's own errors."""
        height, width = image.shape[1:]
        wrap = _WRAP * (self.boundary == "periodic")
        if wrap:
            for axis, length in ((1, height), (2, width)):
                image = image.index_select(
                    axis, torch.arange(-wrap, length + wrap, device=image.device) % length
                )
        flips = [axis for axis in (1, 2) if index >> axis & 1]
        turned = (image.mT if index % 2 else image).flip(flips)
        turned = (self.denoiser(turned - _MEAN, level) + _MEAN).flip(flips)
        return (turned.mT if index % 2 else turned)[:, wrap : wrap + height, wrap : wrap + width]
