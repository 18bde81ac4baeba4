"""What the solvers that alternate a data step and a denoiser share."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.batch import largest
from ..core.problem import Problem

# The steps of conjugate gradients in a data step.
INNER_STEPS = 12
# A photograph's peak is about this many times its contrast. Round a far brighter one a network leaves
# traces, which it only clears if the noise's floor follows that peak.
_PEAK = 5
# How far a denoiser is shown a periodic image's wrap-around.
_WRAP = 8


def span_of(problem: Problem, image: Tensor) -> Tensor:
    """The contrast that a floor on the noise is a fraction of. `image` is the data as a scene."""
    peak = largest(((image - problem.mean) * (problem.scene_weight > 0)).abs())
    return torch.maximum(problem.contrast, peak / _PEAK)


def with_wrap_around(denoise: Callable[[Tensor], Tensor], image: Tensor, boundary: str) -> Tensor:
    """`denoise(image)`, which sees beyond the borders of a periodic batch `(samples, *space)`."""
    if boundary != "periodic":
        return denoise(image)
    frame = image.shape[1:]
    for axis, length in enumerate(frame, start=1):
        image = image.index_select(axis, torch.arange(-_WRAP, length + _WRAP, device=image.device) % length)
    return denoise(image)[(slice(None), *(slice(_WRAP, _WRAP + length) for length in frame))]
