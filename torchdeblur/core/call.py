"""The records that pass between the stages of a call: `prepare`, the steps, and `finish`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from .result import Reason, Result

Callback = Callable[[int, Tensor], object]


class Call(NamedTuple):
    """The arguments of one call; see `Method.solve`. `extra` holds those that only one method has."""

    y: Any
    psf: Any = None
    sigma: Any = None
    mask: Any = None
    background: Any = None
    variance: Any = None
    start: Any = None
    callback: Callback | None = None
    history: bool = False
    extra: Any = None
    placement: Any = None
    weight: Any = None


class Setup(NamedTuple):
    """What `prepare` makes of a call.

    Attributes:
        call: The call.
        axes: The shape of the result's counts, and of each step of its history.
        counts: The number of steps, or a tensor `(samples,)` with one for each sample.
        reason: Why the run ends after those steps.
        problem: What the steps work on; `None` if the method builds one for each of several runs.
        context: Whatever else the method needs in `finish`, such as the scale of the data.
    """

    call: Call
    axes: tuple[int, ...]
    counts: int | Tensor
    reason: Reason
    problem: Any = None
    context: Any = None


class Run(NamedTuple):
    """What the steps leave for `finish`: the last state, and the fields of a `Result` that describe them."""

    state: Any
    iterations: Tensor
    history: dict[str, Tensor]
    reason: Reason

    def result(self, image: Tensor, psf: Any, filter: Tensor | None = None) -> Result:
        """The result of this run, given what was made of its state."""
        return Result(image, psf, self.iterations, self.history, filter, self.reason)
