"""Richardson-Lucy, plain and with two accelerations."""

from typing import Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from ..checks import one_of
from ..core.problem import Problem
from ..core.solver import Options
from ..core.unrolled import Iterations
from ..samples import TINY, total
from .poisson import Likelihood, PoissonSolver

Acceleration = Literal["none", "momentum", "wiener", "auto"]


class State(NamedTuple):
    image: Tensor
    likelihood: Likelihood
    ahead: Tensor
    stride: Tensor
    sharpener: Tensor | None


class RichardsonLucy(PoissonSolver[State]):
    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        acceleration: Acceleration = "none",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, **options)
        self.acceleration = one_of("acceleration", acceleration, ("none", "momentum", "wiener", "auto"))
        self.reads_noise = acceleration in ("wiener", "auto")
        self.amin, self.ak, self.mom = 0.05, 1000, 0.85

    def init(self, problem: Problem) -> State:
        likelihood = Likelihood.of(problem)
        image = likelihood.start(problem)
        sharpener = None
        if self.reads_noise:
            alpha = (self.ak * problem.sigma.square() / (problem.variance + 1e-8)).clamp_min(self.amin)
            sharpener = problem.blur.sharpened(alpha)
        return State(image, likelihood, image, torch.zeros_like(image), sharpener)

    def step(self, problem: Problem, state: State, index: int) -> State:
        likelihood = state.likelihood
        if state.sharpener is None:
            change = likelihood.change(problem, state.ahead)
        else:
            change = state.sharpener.adjoint(likelihood.misfit(problem, state.ahead)).clamp(-0.7, 2)
        image = likelihood.floored(torch.addcmul(state.ahead, state.ahead, change))
        if self.acceleration == "none":
            return State(image, likelihood, image, state.stride, None)
        stride = image - state.ahead
        momentum = (total(stride * state.stride) / (total(state.stride.square()) + TINY)).clamp(0, self.mom)
        ahead = torch.maximum(image + momentum * (image - state.image), 0.3 * image)
        return State(image, likelihood, ahead, stride, state.sharpener)
