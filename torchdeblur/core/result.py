"""What `solve` returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Result:
    """A restored image and how it was reached.

    Attributes:
        image: The estimate, in the shape, position and units of the input.
        psf: The PSF, normalised to sum 1: the one given (a tensor or a `td.psf.Grid`), or the one found.
        iterations: The steps that each sample took, shaped like the batch axes.
        history: Curves such as `"q"`, `"score"` and `"objective"`, with the iteration on the first axis
            and the batch axes after it. A sample that has stopped repeats its last value. They carry
            no gradient.
        filter: The restoration kernel of `QML`; otherwise `None`.
    """

    image: Tensor
    psf: Any
    iterations: Tensor
    history: dict[str, Tensor] = field(default_factory=dict)
    filter: Tensor | None = None
