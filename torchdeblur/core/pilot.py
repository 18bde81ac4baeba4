"""The pilot run, which scores each step of a solver by Monte-Carlo generalised cross-validation.

It runs the solver on the data, and beside that on the data plus a small random probe. How closely the second
fit follows the probe measures the fraction t of the degrees of freedom spent so far, and the score

    mean((y − Hx)²) · exp(1.2 t) / (1 − t)^1.3

is least near the best iterate. The probe follows each pixel's photon noise, and needs no camera gain. The
misfit is not divided by Hx: weights that follow the fit bias the stop at a few photons. The probe is that of
Ramani, Blu and Unser (2008), https://doi.org/10.1109/TIP.2008.2001404.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, average, probe, root, total
from ..noise import details, robust_sigma
from .problem import Problem

if TYPE_CHECKING:
    from .solver import Solver

# Plain cross-validation divides by (1 − t)², and finds the least error of Hx. That of x comes sooner when
# t is small, as under a wide blur, and later when t is large, as under a thin streak. These fit both.
_SLOPE, _POWER = 1.2, 1.3
# The probe's standard deviation, relative to that of the noise.
_PROBE_SIZE = 0.1
# A sample is finished once it has gone this fraction past its best count, and a few steps more.
_PATIENCE = 0.05
# A device is asked whether samples are finished once in this many steps.
_STRIDE = 4
# White noise may be this many times its high-pass estimate, which weighs down the brightest photon noise.
_WHITE = 1.3


class ProbedProblem(NamedTuple):
    """A problem, with its probed copy and what the score needs of both.

    Attributes:
        problem: The data as they are.
        probed: The data plus the probe.
        weight: Each pixel's weight in the misfit.
        gauge: Its inner product with the difference of the two scenes is the degrees of freedom spent.
        noise: The weighted sum of the pixels' relative variances, which is the most that can be spent.
        excess: The part of σ² that a high-pass filter does not see, and which lies in the PSF's pass band.
    """

    problem: Problem
    probed: Problem
    weight: Tensor
    gauge: Tensor
    noise: Tensor
    excess: Tensor


def add_probe(problem: Problem, importance: Tensor, group: int) -> ProbedProblem:
    """Probe a problem in which `group` rows, each with a weight of `importance`, are crops of one image."""
    mask, weight = problem.mask, problem.poisson_weight * importance
    # A count is an unbiased estimate of its own variance. So a pixel with no photon is not perturbed, which
    # could only be upwards, and a dark field holds no degree of freedom.
    counts = (problem.observed + problem.background).relu()
    mean = average(counts, mask)
    variance = counts / (mean.unflatten(0, (-1, group)).mean(1).repeat_interleave(group, 0) + TINY)
    signs, size = probe(mask, signs=True) * mask * root(variance), _PROBE_SIZE * problem.sigma
    probed = problem._replace(observed=problem.observed + size * signs)
    excess = (
        problem.sigma.square() - (_WHITE * robust_sigma(details(problem.observed, mask))).square()
    ).relu()
    # With the probe back-projected once, the probed scene need not be blurred at every step.
    gauge = problem.blur.adjoint(weight * signs / size)
    return ProbedProblem(problem, probed, weight, gauge, total(weight * variance), excess)


class State(NamedTuple):
    """The solver's two states, and the best step so far.

    Attributes:
        plain: The solver's state on the data.
        probed: Its state on the data plus the probe.
        prediction: The last estimate and its blurred form, which the next step can reuse.
        best: The estimate with the least score.
        least: That score.
        scores: The score of every step, `(rows, cap)`; infinite once a sample has finished.
        deadline: The number of steps after which a sample is finished, unless its score falls again.
        steps: The number of steps taken.
    """

    plain: Any
    probed: Any
    prediction: tuple[Tensor, Tensor] | None
    best: Tensor | None
    least: Tensor
    scores: Tensor
    deadline: Tensor
    steps: int


class Pilot:
    """The pilot run, as an algorithm for the driver. It works in place, so autograd must be off.

    Args:
        solver: The solver to score.
        group: How many rows make one image, and get one score.
        cap: The most steps.
        spare: The steps to take beyond the patience, since under momentum the score can rise and fall again.
    """

    recompute = False

    def __init__(self, solver: "Solver[Any]", group: int, cap: int, spare: int) -> None:
        self.solver, self.group, self.cap, self.spare = solver, group, cap, spare

    def initial_state(self, pair: ProbedProblem) -> State:
        plain, probed = self.solver.initial_state(pair.problem), self.solver.initial_state(pair.probed)
        scores = pair.problem.observed.new_full((len(pair.problem.observed), self.cap), math.inf)
        least = scores[:, 0].clone()
        return State(plain, probed, None, None, least, scores, torch.ones_like(least, dtype=torch.int64), 0)

    def step(self, pair: ProbedProblem, state: State, index: int) -> State:
        solver, problem = self.solver, pair.problem
        if state.prediction is not None:
            problem = problem._replace(blur=_CachedBlur(problem.blur, *state.prediction))
        plain = solver.step(problem, state.plain, index)
        probed = solver.step(pair.probed, state.probed, index)
        image = solver.estimate(pair.problem, plain)
        blurred = pair.problem.blur.forward(image)
        score = _score(pair, blurred, solver.estimate(pair.probed, probed) - image, self.group)
        score = torch.where(state.deadline > index, score, math.inf)
        state.scores[:, index] = score

        improved, extended = score < state.least, math.ceil((index + 1) * (1 + _PATIENCE)) + self.spare
        if state.best is None or (improved.is_cpu and improved.all()):
            best, deadline = image, torch.full_like(state.deadline, extended)
        else:
            best = torch.where(improved.reshape(-1, *[1] * (image.ndim - 1)), image, state.best)
            deadline = torch.where(improved, extended, state.deadline)
        least = torch.minimum(score, state.least)
        return State(plain, probed, (image, blurred), best, least, state.scores, deadline, index + 1)

    def finished(self, state: State) -> bool | Tensor:
        if state.deadline.is_cpu or state.steps % _STRIDE == 0:
            return state.deadline <= state.steps
        return False


def _score(pair: ProbedProblem, blurred: Tensor, difference: Tensor, group: int) -> Tensor:
    """Each image's score, repeated for each of its rows. `difference` is overwritten."""
    square = (pair.problem.observed - blurred).square_()
    sums = [
        total(difference.mul_(pair.gauge)) * _noise_excess(pair, square),
        total(square.mul_(pair.weight)),
        pair.noise,
    ]
    freedom, misfit, noise = torch.stack(sums).reshape(3, -1, group).sum(2)
    noise = noise.clamp_min(1)
    # Below the rounding error of the FFT there is nothing more to fit, and a tie goes to the first step.
    misfit = (misfit / noise).clamp_min(1e-10)
    spent = (freedom / noise).clamp(0, 0.999)
    score = misfit * (_SLOPE * spent).exp() / (1 - spent) ** _POWER
    score = torch.where(misfit > 1e-10, score, misfit).nan_to_num(math.inf)
    return score[:, None].expand(-1, group).flatten()


def _noise_excess(pair: ProbedProblem, square: Tensor) -> Tensor:
    """The variance of the noise that the steps fit, against the residual's. It is 1 for white noise.

    The score takes the one from the other, and so would stop late on noise that lies in the PSF's pass band.
    """
    return 1 + pair.excess / (average(square, pair.problem.mask) + TINY)


class _CachedBlur:
    """An operator that has blurred one image already, and hands that to the step which asks for it again."""

    def __init__(self, blur: Any, image: Tensor, blurred: Tensor) -> None:
        self._blur, self._image, self._blurred = blur, image, [blurred]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._blur, name)

    def forward(self, image: Tensor) -> Tensor:
        # It is given once, since a step may overwrite it.
        return self._blurred.pop() if image is self._image and self._blurred else self._blur.forward(image)
