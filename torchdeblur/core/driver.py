"""The one loop: it takes the steps, drops finished samples, recomputes segments and reports progress."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._utils.batch import device_of, merge, select
from .._utils.tracing import can_recompute
from .progress import report

# The first steps differ from the rest: they branch on their index, and settle which fields of the state need
# gradients. They run as they are, so that one compiled step serves all that follow.
_FIRST_STEPS = 3

P = TypeVar("P", contravariant=True)
S = TypeVar("S")


class Algorithm(Protocol[P, S]):
    """What the loop needs of an algorithm; see `Unrolled`."""

    recompute: bool
    compiling: dict[str, Any] | None

    def initial_state(self, problem: P) -> S: ...

    def step(self, problem: P, state: S, index: int) -> S: ...

    def finished(self, state: S) -> bool | Tensor: ...


def run(
    algorithm: Algorithm[P, S],
    problem: P,
    counts: int | Sequence[int],
    watch: Callable[[int, Any], object] | None = None,
    *,
    keep: Callable[[S], Any] = lambda state: state,
    stage: str | None = None,
) -> Any:
    """Each sample's last state. A sample ends at its count, or when the algorithm says that it has finished.

    Args:
        algorithm: The steps.
        problem: What they work on.
        counts: The most steps: one number for all samples, or one for each.
        watch: Called as `watch(iteration, state)` with all samples after each step, counting from 1.
        keep: The part of a state to return and to watch. The rest is freed when a sample ends.
        stage: A name for the progress of a run whose length is not known beforehand.
    """
    remaining = [counts] if isinstance(counts, int) else list(counts)
    name, total = (type(algorithm).__name__, max(remaining)) if stage is None else (stage, None)
    state, done = algorithm.initial_state(problem), 0
    # Once a sample has been dropped: what is kept of all samples, and the rows of it that are still running.
    kept: Any = None
    rows: Tensor | None = None

    def all_samples(state: S) -> Any:
        return keep(state) if rows is None else merge(kept, keep(state), rows)

    while True:
        ended: list[bool] = []
        for state in _states(algorithm, problem, state, done, min(remaining)):  # noqa: B020
            done += 1
            report(name, done, total)
            if watch is not None:
                watch(done, all_samples(state))
            finished = algorithm.finished(state)
            ended = finished.tolist() if isinstance(finished, Tensor) else [finished]
            if any(ended):
                break
        kept = all_samples(state)
        samples = max(len(remaining), len(ended))
        remaining, ended = remaining * (samples // len(remaining)), ended * (samples // len(ended))
        running = [row for row in range(samples) if remaining[row] > done and not ended[row]]
        if not running:
            return kept
        index = torch.tensor(running, device=device_of(state))
        problem, state = select((problem, state), index)
        remaining, rows = [remaining[row] for row in running], index if rows is None else rows[index]


def _states(algorithm: Algorithm[P, S], problem: P, state: S, start: int, stop: int) -> Iterator[S]:
    """The state after each of the steps `start` to `stop - 1`."""
    step = step_of(algorithm)
    if not (algorithm.recompute and can_recompute()):
        for index in range(start, stop):
            state = step(problem, state, index)
            yield state
        return

    def segment(state: S, first: int, last: int) -> list[S]:
        passed = []
        for index in range(first, last):
            state = step(problem, state, index)
            passed.append(state)
        return passed

    # The peak holds a state for each segment and one segment's graph, which is several states a step.
    length = max(1, round(math.sqrt((stop - start) / 6)))
    for first in range(start, stop, length):
        last = min(first + length, stop)
        passed = checkpoint(segment, state, first, last, use_reentrant=False, preserve_rng_state=False)
        state = passed[-1]
        yield from passed


def step_of(algorithm: Algorithm[P, S]) -> Callable[[P, S, int], S]:
    """`algorithm.step`, compiled if that was asked for, with its index as a symbol and not a constant."""
    if algorithm.compiling is None or torch.compiler.is_compiling():
        return algorithm.step
    compiled = torch.compile(algorithm.step, **algorithm.compiling)

    def step(problem: P, state: S, index: int) -> S:
        if index < _FIRST_STEPS:
            return algorithm.step(problem, state, index)
        with torch.compiler.config.patch(dynamic_sources="L['index']"):  # type: ignore[attr-defined]
            return compiled(problem, state, index)

    return step
