"""A solver's run that measures its own fit, and ends when the stopping rule says so."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import apply
from .driver import step_of
from .fit import Fit
from .problem import Problem
from .stop_rule import MEASURES, accumulated, features, log_odds, shipped_weights

if TYPE_CHECKING:
    from .solver import Solver

# After a step with the index k, the fit is next measured 1 + k // _SPACING steps later. The error changes
# with the logarithm of the count, so a stop that is this much late costs about a hundredth of a dB.
_SPACING = 5
# A device is asked whether all samples have stopped no more often than once in this many steps.
_STRIDE = 4


class Task(NamedTuple):
    """A problem, and what measures the fit to it."""

    problem: Problem
    fit: Fit


class Outcome(NamedTuple):
    """What is kept of a run. It stays as it is once a sample has stopped.

    Attributes:
        image: The estimate.
        steps: The steps that led to it, `(rows, 1)`.
        misfit: The logarithm of the last measured misfit, over the noise's variance.
        record: The rule's log-odds of having stopped, under `"score"`, and what the solver records.
    """

    image: Tensor
    steps: Tensor
    misfit: Tensor
    record: dict[str, Tensor]


class State(NamedTuple):
    """The solver's state, and what the rule has made of it.

    Attributes:
        inner: The solver's state.
        measures: Those of the last `measured_step`.
        measured: The index of the step that made it.
        stopped: Whether each row has stopped, `(rows, 1)`.
        outcome: The run so far.
        asks: Whether `finished` is to read `stopped` now.
    """

    inner: Any
    measures: Tensor
    measured: int
    stopped: Tensor
    outcome: Outcome
    asks: bool


class Pilot:
    """A solver with its stopping rule, as an algorithm for the driver.

    On a CPU a sample that has stopped is dropped. On a device, or under a compiled step, it is masked: the
    shapes then stay the same, and the host need not wait for each step.
    """

    compiling: dict[str, Any] | None = None

    def __init__(self, solver: "Solver[Any]", like: Tensor) -> None:
        self.solver, self.recompute, self.plain_step = solver, solver.recompute, step_of(solver)
        self.weights, self.stride = shipped_weights(like), 1 if like.is_cpu else _STRIDE
        self.masks = not like.is_cpu or solver.compiling is not None

    def initial_state(self, task: Task) -> State:
        inner, steps = self.solver.initial_state(task.problem), torch.zeros_like(task.fit.traits[:, :1])
        outcome = Outcome(self.solver.estimate(task.problem, inner), steps, steps, {})
        return State(inner, steps.expand(-1, MEASURES), -1, steps > 0, outcome, False)

    def step(self, task: Task, state: State, index: int) -> State:
        solver, problem, steps = self.solver, task.problem, state.outcome.steps + 1
        gap, frozen = index - state.measured, state.stopped
        if is_due(index, state.measured):
            inner, measures = measured_step(solver, problem, task.fit, state.inner, index)
            change = (measures - state.measures) / gap if index else torch.zeros_like(measures)
            odds = log_odds(self.weights, features(task.fit.traits, measures, change, steps))
            score = accumulated(state.outcome.record.get("score"), odds)
            asks = (index + 1) // self.stride > (state.measured + 1) // self.stride
            # A score that is not a number stops the run too.
            stopped = frozen | ~(score <= 0)
            state = State(inner, measures, index, stopped, state.outcome, asks)
        else:
            state = state._replace(inner=self.plain_step(problem, state.inner, index), asks=False)
            score = state.outcome.record["score"]
        record = {name: one.detach() for name, one in solver.record(problem, state.inner).items()}
        image = solver.estimate(problem, state.inner)
        outcome = Outcome(image, steps, state.measures[:, :1], record | {"score": score})
        if self.masks and index:
            outcome = apply(lambda old, new: _where(frozen, old, new), state.outcome, outcome)
        return state._replace(outcome=outcome)

    def finished(self, state: State) -> bool | Tensor:
        if not state.asks:
            return False
        return bool(state.stopped.all()) if self.masks else state.stopped[:, 0]


def fit_for(solver: "Solver[Any]", problem: Problem, importance: Tensor, group: int) -> Fit:
    """`Fit.of` a problem, for this solver."""
    return Fit.of(problem, importance, group, solver.capabilities.family == "filtered")


def is_due(index: int, measured: int) -> bool:
    """Whether a step is to be measured, given the index of the last that was, or −1."""
    return index - measured > measured // _SPACING


def measured_step(
    solver: "Solver[Any]", problem: Problem, fit: Fit, state: Any, index: int
) -> tuple[Any, Tensor]:
    """A solver's next state, and the measures of its step and of the prediction that it makes on the way."""
    blur, before = _MeasuringOperator(problem, fit), solver.estimate(problem, state).detach()
    following = solver.step(problem._replace(blur=blur), state, index)
    if blur.measures is None:
        blur.forward(before)
    moved = fit.of_step(problem, before, solver.estimate(problem, following).detach())
    return following, torch.cat([blur.measures, moved], 1)  # type: ignore[list-item]


class _MeasuringOperator:
    """A problem's operator, which also measures the first prediction that is asked of it."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self._problem, self._fit = problem, fit
        self.measures: Tensor | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem.blur, name)

    def forward(self, image: Tensor) -> Tensor:
        predicted = self._problem.blur.forward(image)
        if self.measures is None:
            self.measures = self._fit.of_prediction(self._problem, predicted.detach())
        return predicted


def _where(rows: Tensor, chosen: Tensor, others: Tensor) -> Tensor:
    return torch.where(rows.reshape(-1, *[1] * (others.ndim - 1)), chosen, others)
