"""The floor of a scene: a smooth level a little under its background, below which the result does not go.

A solver that keeps light positive digs down to zero round a bright object, since the background is part of
its scene. So it is told the floor, which is then added back. It then cannot follow the noise below the floor,
which would add to the flux, so that noise is put back too.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.batch import TINY
from .._utils.devices import moved
from ..core.calibration import measure
from ..core.inputs import prepare_inputs
from ..core.problem import build_problem
from ..io.lazy import Box
from ..tiling.layout import boxes
from .calibration import Each
from .observation import Floor, Observation
from .scenes import Scene
from .windows import BLOCK_PIXELS, batch_length, in_batches

# The floor rises by at most this many standard deviations of the noise from one cell to the next. That is so
# smooth that the PSF leaves it as it is.
_SLOPE = 2.0
# No more than this many are put back under it. A deeper residual is a bright object's, and not the noise.
_CLIPPED = 0.8
# None is put back at a pixel that is this many above the floor, where the solver follows the noise both ways.
_NEAR = 3.0
# By the number of axes: the side of the bins in which the noise is averaged, and the least side of a cell.
_BIN, _CELL = {1: 8, 2: 4, 3: 3}, {1: 256, 2: 32, 3: 24}
# The floor is the level of this darkest fraction of the bins: on a plain sky, 0.3 of the noise under it. For
# a solver that is told it, it is raised by this much of a bin's noise, to 0.1 under it. That lessens the
# rings.
_DARKEST, _RAISED = 0.1, 0.85
# Dark gaps are looked for in a running mean of this side.
_GAP = 3
# The scene may be this many times as far under that level as the data are, since the blur fills in dark gaps.
# In a photograph, such as one of print, they may be far deeper. Other kinds of scene have no floor.
_DEEPER: dict[Scene | None, float] = {"points": 3, "objects": 3, "volume": 3, "photograph": 100}


class _Dark(NamedTuple):
    """The level of a cell's darkest bins, its darkest gap, a pixel's noise in those, and the least pixel."""

    level: Any
    lowest: Any
    noise: Any
    least: Any

    def floor(self, dims: int, pixels: int, deeper: float) -> np.ndarray:
        """Where a scene has no level background, its darkest parts differ, and this falls away."""
        chance = self.noise * math.sqrt(2 * math.log(pixels) / _GAP**dims)
        return self.level - deeper * (self.level - self.lowest - chance).clip(0)


def find_floor(
    observation: Observation, scenes: Sequence[Scene | None], told: np.ndarray, each: Each
) -> Floor | None:
    """The floor of each sample, given its kind of scene and `Floor.told`; `None` if it is zero for all."""
    if not (wanted := np.array([scene in _DEEPER for scene in scenes])).any():
        return None
    frame, dims = np.array(observation.frame), observation.dims
    cell = np.maximum(observation.psf.kernel, _CELL[dims])
    cell = np.ceil(frame / np.maximum(frame // cell, 1) / _BIN[dims]).astype(int) * _BIN[dims]
    # Whole cells are read at a time.
    group = max(1, int((BLOCK_PIXELS / cell.prod()) ** (1 / dims)))
    batches = in_batches(observation.samples[wanted], batch_length(frame.prod(), observation.device))
    tasks = [
        (samples, box) for samples in batches for box in boxes(observation.frame, (group * cell).tolist())
    ]
    table: Any = np.full((len(_Dark._fields), len(wanted), *-(-frame // cell)), np.nan)
    for (samples, box), found in zip(tasks, each(_darkest, observation, tasks, cell.tolist()), strict=True):
        cells = (slice(span.start // n, -(-span.stop // n)) for span, n in zip(box, cell, strict=True))
        table[(slice(None), samples, *cells)] = found
    floors = [
        _levels(_Dark(*one), cell.prod(), _DEEPER.get(scene, 0))
        for one, scene in zip(table.swapaxes(0, 1), scenes, strict=True)
    ]
    levels, noise = map(np.array, zip(*floors, strict=True))
    raised = (told * _RAISED * noise / _BIN[dims] ** (dims / 2)).reshape(-1, *[1] * dims)
    levels = levels + raised * (levels != 0)
    return Floor(levels, tuple(cell.tolist()), noise, told) if levels.any() else None


def clipped_noise(image: Tensor, data: dict[str, Any], noise: np.ndarray) -> Tensor:
    """The negative part of the back-projected residual, for a solver's `image` of the arguments `data`.

    Light from outside the frame, which the image lacks, leaves only a positive residual.
    """
    batch = prepare_inputs(**data, spatial_dims=None, part=True)[0]
    problem = build_problem(batch, measure(batch, 1, noise=False), "open", short_margins=True)
    scene = problem.canvas.embed(image.reshape(-1, *batch.frame) / problem.scale)
    residual = problem.canvas.crop(problem.blur.adjoint(problem.residual(scene))) * problem.scale
    sigma = moved(torch.from_numpy(noise).to(image.dtype), image.device).view_as(problem.scale)
    near = (1 - image.reshape_as(residual) / (_NEAR * sigma + TINY)).clamp(0, 1)
    return (near * (residual / problem.blur.gain**2).clamp_max(0).clamp_min(-_CLIPPED * sigma)).view_as(image)


def _levels(cells: _Dark, pixels: int, deeper: float) -> tuple[np.ndarray, float]:
    """One sample's floor at the centres of its cells, and the noise there."""
    known, dims = np.isfinite(cells.level), cells.level.ndim
    if not known.any():
        return np.zeros_like(cells.level), 0.0
    level = np.quantile(cells.level[known], _DARKEST, method="lower")
    noise = np.median(cells.noise[cells.level <= level])
    whole = _Dark(level, np.nanmin(cells.lowest), noise, np.nanmin(cells.least))
    # The scene is light, so the floor goes below zero only as far as the data do, less their background.
    least = min(max(whole.floor(dims, pixels * known.sum(), deeper=1), whole.least), 0)
    floor = np.maximum(
        cells.floor(dims, pixels, deeper), max(whole.floor(dims, pixels * known.sum(), deeper), least)
    )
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
    # A median, since the bins in a dark gap vary with its shape.
    dark = torch.where(torch.arange(means.shape[-1], device=last.device) <= last, variances, torch.nan)
    noise = (dark.nanmedian(-1, keepdim=True).values / (pixels.shape[-1] - 1)).sqrt()
    smooth = signal
    for axis, length in enumerate(signal.shape[1:], 1):
        smooth = _grown(smooth.unfold(axis, min(_GAP, length), 1).mean(-1), signal.shape[1:])
    lowest, least = (
        _grouped(one, cell).nan_to_num(torch.inf).amin(-1, keepdim=True) for one in (smooth, signal)
    )
    fields = [means.gather(-1, last), lowest, noise, least]
    return torch.stack(fields)[..., 0].cpu().double().numpy()


def _grown(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Samples with NaN after their ends, up to a shape."""
    spare = np.subtract(shape, values.shape[1:]).tolist()
    return torch.nn.functional.pad(values, [n for after in spare[::-1] for n in (0, after)], value=torch.nan)


def _grouped(values: Tensor, sides: list[int]) -> Tensor:
    """`(samples, *space)` as `(samples, *groups, members)`, with NaN where the last groups are not full."""
    values = _grown(values, [n + -n % side for n, side in zip(values.shape[1:], sides, strict=True)])
    for axis, side in enumerate(sides, 1):
        values = values.unfold(axis, side, side)
    return values.flatten(1 + len(sides))
