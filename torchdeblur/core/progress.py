"""How far a run has come. The driver reports every step, to whoever listens."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import torch

Listener = Callable[[str, int, int | None], object]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def progress(listener: Listener | None) -> Iterator[None]:
    """Follow every solver that runs in the block, also in a pilot run or inside another solver.

    Unlike a solver's `callback`, this forms no image, so it costs nothing.

    Args:
        listener: Called as `listener(stage, done, total)` after each step. `stage` names the work, and
            `total` is `None` while it is not known.

    Examples:
        >>> import torch, torchdeblur as td
        >>> with td.progress(print):
        ...     x = td.AALR(2)(torch.rand(16, 16), td.psf.gaussian(1))
        AALR 1 2
        AALR 2 2
    """
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(stage: str, done: int, total: int | None) -> None:
    """Tell the listener, if there is one."""
    if not torch.compiler.is_compiling() and (listener := _listener.get()) is not None:
        listener(stage, done, total)


def within(unit: str, index: int, count: int) -> contextlib.AbstractContextManager[None]:
    """A context whose stages are said to belong to one of several units, such as tiles, counted from 0."""
    if count == 1 or torch.compiler.is_compiling() or (outer := _listener.get()) is None:
        return contextlib.nullcontext()
    return progress(lambda stage, done, total: outer(f"{unit} {index + 1} of {count}, {stage}", done, total))
