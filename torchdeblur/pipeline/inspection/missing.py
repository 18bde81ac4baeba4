"""Data that were never recorded: a volume's blank planes, and which gaps are too wide to fill in."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.conversions import as_tensor
from ...io.lazy import Box
from ...operators.morphology import dilated_along
from ...psf.support import radii
from ...tiling.layout import Tiling, relative
from ..arrangement import Arrangement
from ..arrays import boxwise
from ..observation import Observation

# The PSF reaches as far as all but this fraction of its light, and at least this many pixels.
_TAIL, _LEAST_REACH = 0.01, 2
# A plane would have lit its neighbour if this many of its pixels differ from the rest, and it holds this
# fraction of the brightest plane's light. Otherwise it is the dark end of the scene, or has a few photons.
_LIT_PIXELS, _LIT_FRACTION = 100, 0.01


def psf_reach(observation: Observation) -> list[int]:
    """How far, in the result's pixels along each axis, a recorded pixel says something of the scene."""
    kernel = observation.kernels()[0].mean(0).cpu().double().numpy()
    return [max(radius, _LEAST_REACH) for radius in radii(kernel, _TAIL)]


def wide_gaps(missing: Tensor, reach: Sequence[int]) -> Tensor:
    """The missing regions into which the whole PSF fits. Beyond the frame, everything is missing."""
    return dilated_along(~dilated_along(~missing, reach), reach)


def with_gaps(result: Any, arranged: Arrangement, factors: Sequence[int], reach: Sequence[int]) -> Any:
    """A result with NaN where its source has `wide_gaps`, since what the solver put there is invented."""
    return boxwise(partial(_with_gaps, result, arranged, factors, reach), result, result.shape, result.dtype)


def _with_gaps(
    result: Any, arranged: Arrangement, factors: Sequence[int], reach: Sequence[int], box: Box
) -> Tensor:
    dims, frame = len(reach), tuple(result.shape[-len(reach) :])
    window = Tiling(frame, frame, tuple(2 * pixels for pixels in reach), False).window(box[-dims:])
    values = as_tensor("result", result[box])
    missing = ~arranged.under(arranged.raw, (*box[:-dims], *window), factors).isfinite()
    gaps = wide_gaps(missing.to(values.device), reach)[relative(box, (*box[:-dims], *window))]
    return torch.where(gaps, torch.nan, values)


def plane_sums(volumes: Tensor, valid: Tensor) -> np.ndarray:
    """For each plane of `(samples, Z, Y, X)`: its valid pixels, their sum, and how many exceed the least."""
    least = torch.where(valid, volumes, torch.inf).amin((2, 3), keepdim=True)
    maps = (valid, torch.where(valid, volumes, 0), valid & (volumes > least))
    return torch.stack([one.to(volumes.dtype).sum((2, 3)) for one in maps], -1).cpu().double().numpy()


def blank_planes(sums: np.ndarray) -> np.ndarray:
    """Which planes of a volume hold one value although light from beside them must have reached them.

    A reader or a microscope writes such planes where the acquisition dropped a frame, or stopped early.

    Args:
        sums: The volume's `plane_sums`.
    """
    count, total, varied = sums.T
    mean, constant = total / count.clip(1), (count > 0) & (varied == 0)
    blank = np.zeros_like(constant)
    for start, stop in np.flatnonzero(np.diff(constant, prepend=False, append=False)).reshape(-1, 2):
        light = np.abs(mean - mean[start]) * (count > 0)
        lit = (varied >= _LIT_PIXELS) & (light > _LIT_FRACTION * light.max())
        blank[start:stop] = lit[max(start - 1, 0) : stop + 1].any()
    return blank
