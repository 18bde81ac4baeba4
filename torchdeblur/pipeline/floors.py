"""The floor of a scene: a smooth level a little under its background, below which the result does not go.

A solver that keeps light positive digs down to zero round a bright object, since the background is part of
its scene. So it is told the floor, which is then added back. It then cannot follow the noise below the floor,
which would add to the flux, so that noise is put back too.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.devices import moved
from ..core.calibration import measure
from ..core.inputs import prepare_inputs
from ..core.problem import build_problem
from ..io.lazy import Box
from ..tiling.layout import boxes
from .calibration import Each
from .observation import Floor, Observation
from .windows import BLOCK_PIXELS, batch_length, in_batches

# The floor rises by at most this many standard deviations of the noise from one cell to the next. That is so
# smooth that the PSF leaves it as it is.
_SLOPE = 2.0
# No more than this many are put back under it. A deeper residual is a bright object's, and not the noise.
_CLIPPED = 0.6
# By the number of axes: the side of the bins in which the noise is averaged, and the least side of a cell.
_BIN, _CELL = {1: 8, 2: 4, 3: 3}, {1: 256, 2: 32, 3: 24}
# The floor is the level of this darkest fraction of the bins: on a plain sky, 0.3 of the noise under it.
_DARKEST = 0.1
# The scene may be this many times as far under that level as the data are, since the blur fills in dark gaps.
_DEEPER = 3.0


class _Dark(NamedTuple):
    """The darkest bins of each cell: their upper level, their lowest and a pixel's noise; and its least pixel."""

    level: Any
    lowest: Any
    noise: Any
    least: Any

    def floor(self, dims: int, bins: int, deeper: float = _DEEPER) -> np.ndarray:
        """Where a scene has no level background, its darkest parts differ, and this falls away."""
        chance = self.noise * math.sqrt(2 * math.log(bins) / _BIN[dims] ** dims)
        return self.level - deeper * (self.level - self.lowest - chance).clip(0)


def find_floor(observation: Observation, wanted: np.ndarray, told: np.ndarray, each: Each) -> Floor | None:
    """The floor of the `wanted` samples, which is zero for the rest; `None` if it is zero for all."""
    frame, dims = np.array(observation.frame), observation.dims
    cell = np.maximum(observation.psf.kernel, _CELL[dims])
    cell = np.ceil(frame / np.maximum(frame // cell, 1) / _BIN[dims]).astype(int) * _BIN[dims]
    # Whole cells are read at a time.
    group = max(1, int((BLOCK_PIXELS / cell.prod()) ** (1 / dims)))
    batches = in_batches(observation.samples[wanted], batch_length(frame.prod(), observation.device))
    tasks = [
        (samples, box) for samples in batches for box in boxes(observation.frame, (group * cell).tolist())
    ]
    table = np.full((len(_Dark._fields), len(wanted), *-(-frame // cell)), np.nan)
    for (samples, box), found in zip(tasks, each(_darkest, observation, tasks, cell.tolist()), strict=True):
        cells = (slice(span.start // n, -(-span.stop // n)) for span, n in zip(box, cell, strict=True))
        table[(slice(None), samples, *cells)] = found
    bins = max(2, cell.prod() // _BIN[dims] ** dims)
    levels, noise = map(
        np.array, zip(*(_levels(_Dark(*one), bins) for one in table.swapaxes(0, 1)), strict=True)
    )
    return Floor(levels, tuple(cell.tolist()), noise, told) if levels.any() else None


def clipped_noise(image: Tensor, data: dict[str, Any], noise: np.ndarray) -> Tensor:
    """The negative part of the back-projected residual, for a solver's `image` of the arguments `data`.

    Light from outside the frame, which the image lacks, leaves only a positive residual.
    """
    batch = prepare_inputs(**data, spatial_dims=None, part=True)[0]
    problem = build_problem(batch, measure(batch, 1, noise=False), "open", short_margins=True)
    scene = problem.canvas.embed(image.reshape(-1, *batch.frame) / problem.scale)
    residual = problem.canvas.crop(problem.blur.adjoint(problem.residual(scene))) * problem.scale
    limit = moved(torch.from_numpy(_CLIPPED * noise).to(image.dtype), image.device).view_as(problem.scale)
    return (residual / problem.blur.gain**2).clamp_max(0).clamp_min(-limit).view_as(image)


def _levels(cells: _Dark, bins: int) -> tuple[np.ndarray, float]:
    """One sample's floor at the centres of its cells, and the noise there."""
    known, dims = np.isfinite(cells.level), cells.level.ndim
    if not known.any():
        return np.zeros_like(cells.level), 0.0
    level = np.quantile(cells.level[known], _DARKEST, method="lower")
    noise = np.median(cells.noise[cells.level <= level])
    whole = _Dark(level, np.nanmin(cells.lowest), noise, np.nanmin(cells.least))
    # The scene is light, so the floor goes below zero only as far as the data do, less their background.
    least = min(max(whole.floor(dims, bins * known.sum(), deeper=1), whole.least), 0)
    floor = np.maximum(cells.floor(dims, bins), max(whole.floor(dims, bins * known.sum()), least))
    floor = np.where(known, floor, np.nanmax(floor))
    for axis, length in enumerate(floor.shape):
        slope = _SLOPE * noise * np.arange(length).reshape(-1, *[1] * (dims - 1 - axis))
        for _ in range(2):
            floor = np.flip(np.minimum.accumulate(floor - slope, axis) + slope, axis)
    return floor, noise


@torch.no_grad()
def _darkest(observation: Observation, cell: list[int], samples: np.ndarray, box: Box) -> np.ndarray:
    """The fields of `_Dark` for the cells of a box. They are NaN for a cell with no whole bin."""
    batch, side = observation.batch(samples, box), _BIN[observation.dims]
    valid = batch.mask > (0 if batch.weight is None else batch.weight == 0)
    signal = torch.where(valid, batch.signal, torch.nan)
    pixels = _grouped(signal, [side] * observation.dims)
    each = [length // side for length in cell]
    means, order = _grouped(pixels.mean(-1), each).sort()
    variances = _grouped((pixels - pixels.mean(-1, keepdim=True)).square().sum(-1), each).gather(-1, order)
    last = (_DARKEST * means.isfinite().sum(-1, keepdim=True)).long()
    noise = (variances.cumsum(-1).gather(-1, last) / (last + 1) / (pixels.shape[-1] - 1)).sqrt()
    least = _grouped(signal, cell).nan_to_num(torch.inf).amin(-1, keepdim=True)
    fields = [means.gather(-1, last), means[..., :1], noise, least]
    return torch.stack(fields)[..., 0].cpu().double().numpy()


def _grouped(values: Tensor, sides: list[int]) -> Tensor:
    """`(samples, *space)` as `(samples, *groups, members)`, with NaN where the last groups are not full."""
    spare = [-length % side for length, side in zip(values.shape[1:], sides, strict=True)]
    values = torch.nn.functional.pad(
        values, [n for after in spare[::-1] for n in (0, after)], value=torch.nan
    )
    for axis, side in enumerate(sides, 1):
        values = values.unfold(axis, side, side)
    return values.flatten(1 + len(sides))
