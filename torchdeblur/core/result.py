"""What `solve` returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor

Reason = Literal[
    "iterations", "default", "cross-validation", "noise level", "cap", "calibration", "converged", "unchanged"
]


@dataclass(frozen=True)
class Result:
    """A restored image and how it was reached.

    Attributes:
        image: The estimate, in the position and units of the input.
        psf: The PSF, normalised to sum 1: the one given, in the form given, or the one found.
        iterations: The steps that each sample took.
        history: Curves such as `"q"`, `"score"` and `"objective"`. A sample that has stopped repeats its
            last value. They carry no gradient.
        filter: The restoration kernel of `QML`; otherwise `None`.
        reason: Why the run ended: after the `"iterations"` that were set, the solver's `"default"` count, or
            a count from `"cross-validation"`, the `"noise level"` or a `"calibration"`; or it `"converged"`.
            It is `"cap"` if any
            sample was still improving at the solver's limit, and `"unchanged"` if a blind solver gave any
            image back as it was.
        expected_gain: For a blind solver, the dB that the noise rule expects each sample to have gained.

    Shape:
        `iterations` is shaped like the batch axes, and each curve has the iteration before those.

    Examples:
        >>> import torch, torchdeblur as td
        >>> result = td.TotalVariation().solve(torch.rand(2, 16, 16), td.psf.gaussian(1))
        >>> result.iterations, result.reason, tuple(result.history["objective"].shape)
        (tensor([30, 30]), 'default', (30, 2))
    """

    image: Tensor
    psf: Any
    iterations: Tensor
    history: dict[str, Tensor] = field(default_factory=dict)
    filter: Tensor | None = None
    reason: Reason = "iterations"
    expected_gain: Tensor | None = None
