"""The Wiener filter, with open borders."""

from typing import NamedTuple, Unpack

from torch import Tensor

from ..checks import positive
from ..core.problem import Problem
from ..core.solver import Options, Solver
from ..core.unrolled import Iterations
from ..operators import linear
from .quadratic import Normal, begin_smooth, smoothness


class State(NamedTuple):
    """The search, and the matrix that it inverts."""

    search: linear.Search
    normal: Normal


class Wiener(Solver[State]):
    """The linear estimate for a scene with a 1/f² spectrum: the minimum of ‖M(Hx − y)‖² + w ‖∇x‖².

    With periodic borders and no mask this is X = H*Y / (|H|² + w |D|²), and the first step reaches it.
    Otherwise that filter preconditions conjugate gradients.

    Args:
        iterations: The steps of conjugate gradients.
        weight: w. By default the noise's variance over that of the scene's gradient, both estimated.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`.

    Examples:
        >>> import torch, torchdeblur as td
        >>> td.Wiener()(torch.rand(32, 32), td.psf.gaussian(1.5)).shape
        torch.Size([32, 32])
    """

    usual_iterations = 25
    margin = 2

    def __init__(
        self, iterations: Iterations = "auto", *, weight: float | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__(iterations, **options)
        self.weight = None if weight is None else positive("weight", weight)
        self.strength = self.constant(1.0)

    def init(self, problem: Problem) -> State:
        weight = smoothness(problem) if self.weight is None else self.weight
        return State(*begin_smooth(problem, weight * self.strength(problem.sigma)))

    def step(self, problem: Problem, state: State, index: int) -> State:
        return State(
            linear.advance(state.normal.apply, state.normal.precondition, state.search), state.normal
        )

    def estimate(self, problem: Problem, state: State) -> Tensor:
        return state.search.image
