"""What the solvers that alternate a data step and a denoiser share."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from .._utils.batch import largest, root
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


def progress_at(index: int, steps: int) -> float:
    """How far a run has come at a step, from 0 to 1."""
    return index / (steps - 1) if steps > 1 else 1.0


def pooled(problem: Problem, values: Tensor, unit: Tensor | float = 1.0) -> Tensor:
    """For each sample, the root mean square of a number over its image's channels, each times its `unit`."""
    if problem.channels == 1:
        return values
    return problem.by_sample(root((problem.by_image(values) * unit).square().mean(1, keepdim=True)) / unit)


@contextlib.contextmanager
def evaluating(denoiser: object) -> Iterator[None]:
    """Keep a denoiser's batch normalisation and dropout in evaluation mode while it is not being trained.

    Otherwise each sample's result would depend on the others, and every call would change its statistics.
    """
    idle = []
    if isinstance(denoiser, nn.Module) and not torch.compiler.is_compiling():
        trained = torch.is_grad_enabled() and any(one.requires_grad for one in denoiser.parameters())
        idle = [] if trained else [part for part in denoiser.modules() if part.training]
    for part in idle:
        part.training = False
    try:
        yield
    finally:
        for part in idle:
            part.training = True
