"""What the solvers that alternate a data step and a denoiser share."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.batch import largest
from ..core.problem import Problem

# The steps of conjugate gradients in a data step.
INNER_STEPS = 12
# Round a peak of over this many times the contrast a network leaves traces, which it only clears if the
# noise's floor follows that peak.
_PEAK = 2
# How far a denoiser is shown a periodic image's wrap-around.
_WRAP = 8
# The coarsest grid of a denoising network, in pixels.
_GRID = 8


def span_of(problem: Problem, image: Tensor) -> Tensor:
    """The contrast that a floor on the noise is a fraction of. `image` is the data as a scene."""
    peak = largest(((image - problem.mean) * (problem.scene_weight > 0)).abs())
    return torch.maximum(problem.contrast, peak / _PEAK)


def denoised(denoise: Callable[[Tensor], Tensor], image: Tensor, problem: Problem, boundary: str) -> Tensor:
    """`denoise(image)` for a scene, which is extended first if it is periodic or a tile.

    A periodic scene wraps round. A network that downsamples depends on where its grid lies, so a tile is
    padded until both its ends are on the grid that the whole image would have.
    """
    lengths, whole = image.shape[1:], problem.scene_in_whole
    if boundary == "periodic":
        margins = [(_WRAP, _WRAP)] * len(lengths)
    elif whole is not None:
        margins = [
            (start % _GRID, (full - start - own) % _GRID) for full, own, start in zip(*whole, strict=True)
        ]
    else:
        return denoise(image)
    for axis, (length, (before, after)) in enumerate(zip(lengths, margins, strict=True), start=1):
        places = torch.arange(-before, length + after, device=image.device)
        image = image.index_select(
            axis, places % length if boundary == "periodic" else places.clamp(0, length - 1)
        )
    inner = (slice(before, before + length) for length, (before, _) in zip(lengths, margins, strict=True))
    return denoise(image)[(slice(None), *inner)]
