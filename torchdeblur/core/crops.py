"""A few crops that stand for a large image, drawn by importance sampling."""

import itertools
import math

import torch
from torch import Tensor

from .._utils.batch import TINY, apply, average, select, total
from .batch import Batch
from .calibration import counted

_CROPS = 4
_CROP_PIXELS = 128**2
# Crops are worth a run of their own if they have this many times fewer pixels than the image.
_SAVING = 8
# This fraction of the crops is drawn evenly over the frame, and the rest in proportion to the contrast.
_EVENLY = 0.25


def draw_crops(batch: Batch) -> tuple[Batch, Tensor]:
    """A few crops of each sample, one after the other, and the importance weight of each.

    It is the batch itself if crops would save little.
    """
    frame, kernel, ones = batch.frame, batch.form.footprint, [1] * (batch.observed.ndim - 1)
    whole = batch, batch.observed.new_ones(len(batch.observed), *ones)
    if batch.varying:
        return whole
    side = round(_CROP_PIXELS ** (1 / len(frame)))
    shape = [min(length, max(side, 3 * size)) for length, size in zip(frame, kernel, strict=True)]
    if _SAVING * _CROPS * math.prod(shape) > math.prod(frame):
        return whole
    corners = [
        [round(i * (length - size) / max(length // size - 1, 1)) for i in range(length // size)]
        for length, size in zip(frame, shape, strict=True)
    ]
    windows = [
        [slice(start, start + size) for start, size in zip(corner, shape, strict=True)]
        for corner in itertools.product(*corners)
    ]
    # Importance sampling: the blur's error lies where the contrast is, and amplified noise lies everywhere.
    contrast = torch.stack([_contrast(batch.cropped(window)) for window in windows], 1)
    contrast, order = contrast.unflatten(0, (-1, batch.channels)).sum(1).sort(1)
    chance = _EVENLY / len(windows) + (1 - _EVENLY) * contrast / (contrast.sum(1, keepdim=True) + TINY**2)
    marks = ((torch.arange(_CROPS).to(chance) + 0.5) / _CROPS).repeat(len(chance), 1)
    drawn = torch.searchsorted(chance.cumsum(1), marks).clamp_max(len(windows) - 1)
    chosen, weights = order.gather(1, drawn).tolist(), 1 / (len(windows) * chance.gather(1, drawn))

    images = [
        select(batch, slice(i, i + batch.channels)) for i in range(0, len(batch.observed), batch.channels)
    ]
    crops = [image.cropped(windows[j]) for image, row in zip(images, chosen, strict=True) for j in row]
    # Within a crop the channels may share a tensor, which would not line up with them once joined.
    crops = [apply(lambda part: part.expand(batch.channels, *part.shape[1:]), crop) for crop in crops]
    weights = weights.repeat_interleave(batch.channels)
    joined = apply(lambda *parts: torch.cat(parts), *crops)
    return joined._replace(psf=batch.psf) if len(batch.psf) == 1 else joined, weights.reshape(-1, *ones)


def _contrast(batch: Batch) -> Tensor:
    weight = counted(batch)
    return total((batch.observed - average(batch.observed, weight)).abs() * weight).flatten()
