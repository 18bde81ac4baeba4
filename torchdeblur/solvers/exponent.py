"""The adaptive exponent of AALR and AAMAPE, and the iteration that they share."""

from typing import NamedTuple, Protocol, Unpack

import torch
from torch import Tensor, nn

from .._utils.batch import total
from .._utils.checks import flag, positive
from .._utils.errors import InputError
from ..core.problem import Problem
from ..core.settings import Constant
from ..core.solver import Options
from ..core.unrolled import Iterations
from .poisson import Likelihood, PoissonSolver

# A factor is floored here before its logarithm; rounding can take it below zero.
LEAST_FACTOR = 1e-6
# A gradient below this, per pixel, is rounding error on a flat image.
_FLAT = 1e-6


class ExponentRule(Protocol):
    """What `exponent=` takes besides a number: any module or function with this call.

    One with a true attribute `reads_conditions` also gets the keyword `conditions`; see `LearnedExponent`.
    """

    def __call__(self, ratio: Tensor, first_ratio: Tensor, index: int) -> Tensor:
        """The exponent of each sample for the step `index`, which counts from 0.

        Args:
            ratio: ‖∇xᵏ‖ / ‖∇xᵏ⁻¹‖ for each sample, with k = `index`; 1 at the first step.
            first_ratio: ‖∇x²‖ / ‖∇x¹‖, once it is known.
            index: The number of steps taken so far.
        """


class AdaptiveExponent(nn.Module):
    """q = a · exp(b · ‖∇xᵏ‖ / ‖∇xᵏ⁻¹‖) − c · ‖∇x²‖ / ‖∇x¹‖ + d, after two steps with q = 1.

    The papers' rule has (a, b, c, d) = (1, 1, 1, 0), and levels off near 1.65.

    Args:
        bounds: The range that q is kept in. A constant exponent above 2 diverges.
        safeguards: `False` gives the rule as printed: no bounds, and AALR lets the flux drift. It can
            then overflow, as on a star field.
        learnable: Make a, b, c, d and the bounds parameters.

    Shape:
        The two ratios and q are `(samples,)`.

    References:
        - [Singh, Tiwary and Kim (2008)](https://doi.org/10.1155/2008/365021)

    Examples:
        Once the image has stopped changing, q is e less the first ratio:

        >>> import torch, torchdeblur as td
        >>> td.AdaptiveExponent()(torch.tensor([1.0]), torch.tensor([1.1]), 10)
        tensor([1.6183])
    """

    def __init__(
        self, *, bounds: tuple[float, float] = (1.0, 1.9), safeguards: bool = True, learnable: bool = False
    ) -> None:
        super().__init__()
        lower, upper = (positive("bounds", bound) for bound in bounds)
        if lower > upper:
            raise InputError(f"bounds must be (lower, upper), got {bounds}")
        self.bounds = (lower, upper)
        self.safeguards, self.learnable = flag("safeguards", safeguards), flag("learnable", learnable)
        self.a, self.b, self.c = (Constant(1.0, learnable) for _ in range(3))
        self.d = Constant(0.0, learnable, positive=False)
        self.lower, self.upper = (Constant(bound, learnable and safeguards) for bound in self.bounds)

    def forward(self, ratio: Tensor, first_ratio: Tensor, index: int) -> Tensor:
        """The exponent of each sample; see `ExponentRule`."""
        if index < 2:
            # DDP wants a gradient for every parameter, however short the run.
            return torch.ones_like(ratio) + sum(0 * one.sum().to(ratio) for one in self.parameters())
        growth = self.b(ratio) * ratio
        if self.safeguards:
            growth = growth.clamp_max(10)  # Far past the upper bound, and keeps the derivative finite.
        q = self.a(ratio) * growth.exp() - self.c(ratio) * first_ratio + self.d(ratio)
        return q.clamp(self.lower(q), self.upper(q)) if self.safeguards else q


class State(NamedTuple):
    """The iterate, the last exponent, and what the rule needs of the past."""

    image: Tensor
    likelihood: Likelihood
    q: Tensor
    sharpness: Tensor
    first_ratio: Tensor
    conditions: dict[str, Tensor]


class ExponentSolver(PoissonSolver[State]):
    """x ← x · factor, with the factor raised to an exponent that a rule picks for each sample."""

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        exponent: float | nn.Module | ExponentRule | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, **options)
        self.exponent: Constant | ExponentRule
        if exponent is None:
            self.exponent = AdaptiveExponent(learnable=self.learnable)
        elif type(exponent) is AdaptiveExponent and self.learnable and not exponent.learnable:
            self.exponent = AdaptiveExponent(
                bounds=exponent.bounds, safeguards=exponent.safeguards, learnable=True
            )
        elif callable(exponent):
            self.exponent = exponent
            self.reads_noise = getattr(exponent, "reads_conditions", False)
        else:
            self.exponent = self.constant(positive("exponent", exponent), each_step=True)

    def update(self, state: State, change: Tensor, q: Tensor) -> Tensor:
        """The next iterate, given Richardson and Lucy's factor less one."""
        raise NotImplementedError

    def init(self, problem: Problem) -> State:
        likelihood = Likelihood.of(problem)
        ones = torch.ones_like(likelihood.mean)
        conditions = {}
        if getattr(self.exponent, "reads_conditions", False):
            # By Parseval's theorem the mean of |OTF|² is the sum of the PSF's squares.
            sharpness = problem.blur.power.flatten(1).mean(1).expand(len(ones))
            conditions = {
                "conditions": torch.stack([(problem.sigma / problem.contrast).flatten(), sharpness], 1).log()
            }
        return State(likelihood.start(problem), likelihood, ones, ones, ones, conditions)

    def step(self, problem: Problem, state: State, index: int) -> State:
        sharpness, first_ratio = state.sharpness, state.first_ratio
        if isinstance(self.exponent, Constant):
            q = self.exponent(state.image, index).expand_as(state.q)
        else:
            sharpness = _sharpness(problem.canvas.crop(state.image))
            ratio = sharpness / (state.sharpness if index else sharpness)
            first_ratio = ratio if index <= 2 else first_ratio
            q = torch.ones_like(ratio.flatten()) * self.exponent(
                ratio.flatten(), first_ratio.flatten(), index, **state.conditions
            )
            q = q.reshape(ratio.shape)
        image = self.update(state, state.likelihood.change(problem, state.image), q)
        return State(
            state.likelihood.floored(image), state.likelihood, q, sharpness, first_ratio, state.conditions
        )

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        return {"q": state.q}


def with_plain_flux(image: Tensor, state: State, change: Tensor) -> Tensor:
    """`image` with the flux of the plain step from `state`: with no background, that of the data."""
    likelihood = state.likelihood
    return likelihood.with_flux(image, likelihood.flux(torch.addcmul(state.image, state.image, change)))


def _sharpness(image: Tensor) -> Tensor:
    """‖∇x‖ of each sample."""
    squares = [total(image.diff(dim=axis).square()) for axis in range(1, image.ndim) if image.shape[axis] > 1]
    return sum(
        squares, image.new_full((len(image), *[1] * (image.ndim - 1)), _FLAT**2 * image[0].numel())
    ).sqrt()
