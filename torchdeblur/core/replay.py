"""Replaying a solver's steps as one CUDA graph, when small problems of one shape keep coming.

On a card, the steps of a small problem take longer to launch than to run. Only the steps are replayed, since
they are pure. Each call is still checked and calibrated as usual, so it keeps its errors and warnings.
"""

import contextlib
import copy
from collections import deque
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._utils.batch import apply
from .._utils.devices import capture, has_graphs
from .._utils.tracing import no_host_reads, readable, tree_flatten
from . import driver

# A run is captured once this many have been alike, if its data have no more values than the second figure.
_ALIKE, _MOST_VALUES = 4, 2**20
# The kinds of run that are remembered. Each graph holds the memory of one run.
_KINDS = 4
# A graph is used only if it gives what the steps gave, within this much of the normalised units.
_TOLERANCE = 1e-2


@dataclass
class _Kind:
    """Runs that differ only in the values of their tensors, and what replays them once there is a graph."""

    signature: Any
    runs: int = 0
    replay: Callable[[list[Tensor]], Any] | None = None


_kinds: ContextVar[deque[_Kind] | None] = ContextVar("kinds", default=None)


@contextlib.contextmanager
def replaying() -> Iterator[None]:
    """Within this block, `run` captures graphs and replays them. They are freed at its end."""
    token = _kinds.set(deque(maxlen=_KINDS))
    try:
        yield
    finally:
        _kinds.reset(token)


def run(solver: Any, problem: Any, steps: int) -> Any:
    """`driver.run` for a solver that takes all of its steps, whatever the data."""
    kinds = _kinds.get()
    if kinds is None or torch.is_grad_enabled() or not _is_bound_by_launches(problem.observed):
        return driver.run(solver, problem, steps)
    inputs, signature = _split(solver, problem, steps)
    if (kind := next((one for one in kinds if one.signature == signature), None)) is None:
        kinds.append(kind := _Kind(signature))
    if kind.replay is not None:
        return kind.replay(inputs)
    state, kind.runs = driver.run(solver, problem, steps), kind.runs + 1
    if kind.runs == _ALIKE:
        # A user's own step or denoiser may do what no graph can hold. It then goes on as it is.
        with contextlib.suppress(Exception):
            replay = _captured(copy.deepcopy(solver), apply(torch.clone, problem), steps)
            images = (solver.estimate(problem, one) for one in (replay(inputs), state))
            torch.testing.assert_close(*images, rtol=_TOLERANCE, atol=_TOLERANCE)
            kind.replay = replay
    return state


def _is_bound_by_launches(observed: Tensor) -> bool:
    return has_graphs(observed.device) and observed.numel() <= _MOST_VALUES and readable(observed)


def _split(solver: Any, problem: Any, steps: int) -> tuple[list[Tensor], Any]:
    """The tensors that a run reads, and all else that it depends on."""
    settings = [
        (type(part), {name: value for name, value in vars(part).items() if not name.startswith("_")})
        for part in solver.modules()
    ]
    leaves, structure = tree_flatten([problem, steps, settings, [*solver.parameters(), *solver.buffers()]])
    # A tensor on the host enters a graph as the numbers that it had.
    there = [isinstance(leaf, Tensor) and leaf.device == problem.observed.device for leaf in leaves]
    others = [
        (leaf.shape, leaf.dtype) if is_input else leaf.tolist() if isinstance(leaf, Tensor) else leaf
        for leaf, is_input in zip(leaves, there, strict=True)
    ]
    return [leaf for leaf, is_input in zip(leaves, there, strict=True) if is_input], (structure, others)


def _captured(solver: Any, problem: Any, steps: int) -> Callable[[list[Tensor]], Any]:
    """A function from other inputs to their last state. It takes this solver and problem as its own."""
    with no_host_reads():
        launch, state = capture(lambda: driver.run(solver, problem, steps), problem.observed.device)
    own = _split(solver, problem, steps)[0]

    def replay(inputs: list[Tensor]) -> Any:
        for place, values in zip(own, inputs, strict=True):
            place.copy_(values)
        launch()
        return apply(torch.clone, state)

    return replay
