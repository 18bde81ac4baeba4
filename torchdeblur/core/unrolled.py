"""An algorithm as `init` and `step`."""

import math
from typing import Any, Generic, Literal, TypeVar

import torch
from torch import Tensor

from .._utils.batch import device_of
from .._utils.checks import flag, one_of, whole_number
from .._utils.errors import InputError
from .._utils.limits import MOST_ITERATIONS
from ..operators.canvas import BOUNDARIES, Boundary
from . import driver, replay
from .call import Run, Setup
from .method import Method
from .result import Reason, Result
from .settings import Constant, settings

P = TypeVar("P")
S = TypeVar("S")
Iterations = int | Literal["auto"]


class Unrolled(Method, Generic[P, S]):
    """An algorithm as `init` and `step`, both pure. The driver owns the loop.

    The problem `P` and the state `S` are named tuples whose tensors have the sample on their first axis,
    or a first axis of length 1 if all samples share them.

    Args:
        iterations: A number of steps, or `"auto"`: each sample stops for itself or, where the
            algorithm has no stopping rule, after its usual count.
        boundary: `"open"`: the scene goes on outside the frame. `"periodic"`: it wraps round.
        learnable: Make the algorithm's constants parameters, starting at their settings.
        recompute: Recompute the steps in the backward pass instead of storing them.

    References:
        [Monga, Li and Eldar (2021)](https://arxiv.org/abs/1912.10557)

    Examples:
        >>> import torchdeblur as td
        >>> [(one.steps, one.steps_reason) for one in (td.Wiener(), td.Wiener(5))]
        [(40, 'default'), (5, 'iterations')]
    """

    usual_iterations: int = 50

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        boundary: Boundary = "open",
        learnable: bool = False,
        recompute: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(iterations, str) and iterations != "auto":
            raise InputError(f'iterations must be a whole number or "auto", got {iterations!r}')
        self.iterations: Iterations = (
            "auto" if iterations == "auto" else whole_number("iterations", iterations, most=MOST_ITERATIONS)
        )
        self.boundary = one_of("boundary", boundary, BOUNDARIES)
        self.learnable = flag("learnable", learnable)
        self.recompute = flag("recompute", recompute)
        # False for a caller that asks the noise rule itself, or that trains a search for the PSF.
        self.uses_rule = True
        # The keywords for `torch.compile` of the step, once `compile` has been called.
        self.compiling: dict[str, Any] | None = None

    @property
    def steps(self) -> int:
        """The count when no stopping rule decides it."""
        return self.usual_iterations if isinstance(self.iterations, str) else self.iterations

    @property
    def steps_reason(self) -> Reason:
        """Why a run of that count ends."""
        return "default" if self.iterations == "auto" else "iterations"

    def constant(self, setting: float, *, each_step: bool = False, **options: Any) -> Constant:
        """A constant that is a parameter if the module is learnable, with a value for each step if asked."""
        steps = self.steps if each_step and self.iterations != "auto" else 1
        return Constant(setting, self.learnable, steps=steps, **options)

    def init(self, problem: P) -> S:
        """The state before the first step, with whatever the steps need computed once."""
        raise NotImplementedError

    def initial_state(self, problem: P) -> S:
        """What the driver starts from: `init`, and then any first estimate of the caller's."""
        return self.init(problem)

    def step(self, problem: P, state: S, index: int) -> S:
        """The state after one more step. `index` counts from 0."""
        raise NotImplementedError

    def finished(self, state: S) -> bool | Tensor:
        """Whether the run can end before its count: one answer for all samples, or `(samples,)` of them."""
        return False

    def estimate(self, problem: P, state: S) -> Tensor:
        """The image that a state stands for."""
        return state.image  # type: ignore[attr-defined]

    def record(self, problem: P, state: S) -> dict[str, Tensor]:
        """The values for the history after a step: one number for each sample under each name."""
        return {}

    def _image(self, setup: Setup, state: S) -> Tensor:
        """The estimate in the caller's shape and units."""
        raise NotImplementedError

    def _execute(self, setup: Setup) -> Result:
        call, problem = setup.call, setup.problem
        counts = setup.counts.tolist() if isinstance(setup.counts, Tensor) else [setup.counts]
        rows: dict[str, list[Tensor]] = {}
        taken = 0

        def watch(iteration: int, state: S) -> None:
            nonlocal taken
            taken = iteration
            if call.history:
                with torch.no_grad():
                    for name, value in self.record(problem, state).items():
                        rows.setdefault(name, []).append(value.detach().flatten())
            # The last step's callback waits for the finished image.
            if call.callback is not None and iteration < max(counts) and not self._all_finished(state):
                call.callback(iteration, self._image(setup, state))

        watched = call.history or call.callback is not None
        if watched or self.estimates_psf or isinstance(setup.counts, Tensor):
            state = driver.run(self, problem, counts, watch if watched else None)
        else:
            state = replay.run(self, problem, setup.counts)
        if isinstance(setup.counts, Tensor):
            iterations = setup.counts.reshape(setup.axes)
        else:
            iterations = torch.full(setup.axes, setup.counts, device=device_of(problem))
        history = {name: on_axes(torch.stack(values), setup.axes) for name, values in rows.items()}
        result = self.finish(setup, Run(state, iterations, history, setup.reason))
        if call.callback is not None:
            call.callback(taken, result.image)
        return result

    def _all_finished(self, state: S) -> bool:
        return bool(torch.as_tensor(self.finished(state)).all())

    def extra_repr(self) -> str:
        plain = {name: value for name, value in settings(self).items() if name not in self._modules}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())


def on_axes(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Values `(..., samples)` as `(..., *axes)`. A value for a whole image is repeated for each channel."""
    repeats = math.prod(axes) // values.shape[-1]
    return values[..., None].expand(*values.shape, repeats).reshape((*values.shape[:-1], *axes))
