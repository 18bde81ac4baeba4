"""Settle the scale, the noise and the iteration count of an image that cannot be held at once.

One pass sums up small cells. The scale and variance are then exact. The noise is measured on cells of every
brightness, and the stopping rule is rehearsed on cells drawn in proportion to their variance.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .._utils.errors import InputError
from ..core.batch import Batch
from ..core.calibration import LEAST_SIGMA, Calibration, counted, measure
from ..core.inputs import prepare_inputs
from ..io.lazy import Box, extent
from ..noise.weights import FULL_WEIGHT
from .job import Job, Sample
from .layout import Tiling, boxes
from .workers import each

_CELL_PIXELS = {1: 2**14, 2: 2**15, 3: 2**17}
_NOISE_CELLS = 9
_REHEARSED_CELLS = 3


class Cell(NamedTuple):
    """Sums over the valid pixels of a box. `mean` and `variance` are of the data less the background.

    `sigma` is the noise of a pixel of full weight, if the caller has stated the noise.
    """

    box: Box
    pixels: int
    magnitude: float
    mean: float
    variance: float
    sigma: float


def calibration_of(
    scale: float = 1,
    sigma: float = LEAST_SIGMA,
    variance: float = 0,
    pedestal: float = 0,
    iterations: int = 1,
) -> Calibration:
    """A calibration from plain numbers. The defaults suit a sample with no valid pixel."""
    levels = torch.tensor([scale, sigma, variance, pedestal], dtype=torch.float64)
    return Calibration._make([*levels, torch.tensor(iterations)])


def largest_weights(job: Job, samples: list[Sample], tiles: list[Box], client: Any) -> dict[Sample, float]:
    """The largest value of each sample's mask, to which its weights are relative."""
    found = dict.fromkeys(samples, 0.0)
    for sample, weight in each(_largest_weight, job, [(s, box) for s in samples for box in tiles], client):
        found[sample] = max(found[sample], weight)
    return found


def _largest_weight(job: Job, sample: Sample, tile: Box) -> tuple[Sample, float]:
    part = job.cut(sample, tile)
    weights = part["mask"].detach().to(part["y"]).nan_to_num(0, 0, 0)
    return sample, float(torch.where(part["y"].isfinite(), weights, 0).max())


def calibrate_by_cells(
    job: Job, samples: list[Sample], tiles: list[Box], tiling: Tiling, client: Any
) -> dict[Sample, Calibration]:
    """The calibration of each sample, reading no more than a tile at a time."""
    cell = _cell_shape(job, tiling.largest_window)
    cells: dict[Sample, list[Cell]] = {sample: [] for sample in samples}
    for sample, found in each(_summarise, job, [(s, box, cell) for s in samples for box in tiles], client):
        cells[sample] += found
    if not any(cells.values()):
        raise InputError("y has no valid pixel: every one is masked, NaN or infinite")
    return dict(each(_settle, job, list(cells.items()), client))


def _cell_shape(job: Job, tile: Sequence[int]) -> tuple[int, ...]:
    """Cells that are large against the PSF, and under half a tile, since a rehearsal has a twin."""
    side = round(_CELL_PIXELS[job.dims] ** (1 / job.dims))
    shape = [min(most, max(side, 3 * size)) for most, size in zip(tile, job.psf.footprint, strict=True)]
    if 3 * math.prod(shape) > math.prod(tile):
        longest = int(np.argmax(np.divide(shape, job.psf.footprint)))
        shape[longest] = math.ceil(shape[longest] / 2)
    return tuple(shape)


def _batch(job: Job, sample: Sample, window: Box) -> Batch:
    return prepare_inputs(**job.cut(sample, window), spatial_dims=None, part=True)[0]


@torch.no_grad()
def _summarise(job: Job, sample: Sample, tile: Box, cell: tuple[int, ...]) -> tuple[Sample, list[Cell]]:
    """The cells of one tile."""
    batch = _batch(job, sample, tile)
    observed, valid, background = (
        values.detach().cpu().expand_as(batch.observed).reshape(-1, *batch.frame).numpy()
        for values in (batch.observed, counted(batch) > 0.1, batch.background)
    )
    sigma = 0.0 if batch.sigma is None else float(batch.sigma)
    # Even cells, so that none is a sliver.
    sides = [math.ceil(n / max(1, round(n / side))) for n, side in zip(extent(tile), cell, strict=True)]
    cells = []
    for box in boxes(extent(tile), sides):
        key = (slice(None), *box)
        values = observed[key][valid[key]].astype(np.float64)
        if values.size:
            signal = values - background[key][valid[key]]
            place = tuple(slice(t.start + b.start, t.start + b.stop) for t, b in zip(tile, box, strict=True))
            cells.append(Cell(place, values.size, np.abs(values).mean(), signal.mean(), signal.var(), sigma))
    return sample, cells


def _draw(cells: Sequence[Cell], weights: Sequence[float], count: int) -> list[Box]:
    """Cells at even steps through their cumulative weight."""
    share = np.cumsum(weights)
    marks = (np.arange(count) + 0.5) / count * share[-1]
    return [cells[index].box for index in np.searchsorted(share, marks)]


@torch.no_grad()
def _settle(job: Job, sample: Sample, cells: Sequence[Cell]) -> tuple[Sample, Calibration]:
    """The calibration of one sample, from all of its cells."""
    if not cells:
        return sample, calibration_of()
    cells = sorted(cells, key=lambda cell: (cell.mean, [span.start for span in cell.box]))
    counts, magnitudes, means, variances, stated = np.array([cell[1:] for cell in cells]).T
    scale = 2 * np.average(magnitudes, weights=counts) or 1.0
    variance = np.average(variances + (means - np.average(means, weights=counts)) ** 2, weights=counts)

    sigmas, pedestals = [], []
    # A black surround has no noise, and must not drag the estimate down.
    for box in _draw(cells, counts * (variances > 0), _NOISE_CELLS):
        found = measure(_batch(job, sample, box), 1)
        sigmas.append(float(found.sigma * found.scale))
        pedestals.append(float(found.pedestal * found.scale))

    if job.maps["variance"] is not None:
        order = np.argsort(stated, kind="stable")
        share = np.cumsum(counts[order]) / counts.sum()
        sigmas = [stated[order][np.searchsorted(share, FULL_WEIGHT)]]

    solver, steps = job.solver(sample), [1]
    if solver.iterations == "auto":
        order = np.argsort(variances, kind="stable")
        busy = _draw([cells[index] for index in order], (counts * variances)[order], _REHEARSED_CELLS)
        steps = [int(solver.calibrate(**job.cut_together(sample, box)).iterations.max()) for box in busy]
    sigma = max(math.sqrt(np.mean(np.square(sigmas))) / scale, LEAST_SIGMA)
    count = round(np.median(steps)) if solver.iterations == "auto" else solver.iterations
    return sample, calibration_of(scale, sigma, variance / scale**2, max(pedestals) / scale, count)
