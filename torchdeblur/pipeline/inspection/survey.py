"""One pass over the data, a block at a time, that finds their flaws and sums up each sample."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.batch import average, highest, total
from ...core.inputs import like_image, valid_pixels
from ...io.lazy import Box
from ...tiling.layout import Tiling, relative
from ..arrays import pixelwise, whole, window_of
from ..calibration import Each
from ..observation import Observation
from ..windows import batch_length, blocks, in_batches
from .flaws import Flaws, find_flaws
from .missing import blank_planes, plane_sums, psf_reach, wide_gaps
from .neighbourhoods import sample_deviation
from .patches import Patch

# What a pixel's flag says of it. All three are masked.
FILLED_IN, CLIPPED, UNCHANGED = 1, 2, 3
# A block is searched with this many more pixels round it, so that its edges are not taken for the frame's.
_CONTEXT = 32
# Only rows and columns need that context, so a volume is searched in thin, wide blocks.
_SLAB = (1, 64, 64)

# Counts of pixels, but for `lines`, `banded` and `mosaic`. Then the moments and range of the `good` pixels,
# and the level of the clipped ones.
_COUNTS = ("missing", "transparent", "filled", "clipped", "outliers", "lines", "banded", "mosaic", "good")
_SUMMARY = np.dtype([(name, float) for name in (*_COUNTS, "mean", "deviation", "high", "low", "white")])


class Survey(NamedTuple):
    """What was found.

    Attributes:
        summaries: A record of `_SUMMARY` for each sample and block.
        fills: The values of each sample's fills.
        flags: The flags of the pixels that hold no data for certain.
        suspects: Those of the fills, clipped pixels and outliers, which may yet be the scene's own.
        banding: The offsets of rows and columns.
        planes: The `plane_sums` of each sample, if they are volumes.
        blank: How many planes of each sample were never recorded.
    """

    summaries: np.ndarray
    fills: list[set[float]]
    flags: list[Patch]
    suspects: list[Patch]
    banding: list[Patch]
    planes: np.ndarray
    blank: np.ndarray

    def without_suspects(self, dropped: np.ndarray) -> "Survey":
        """The survey in which nothing is suspected of the `dropped` samples."""
        summaries = self.summaries.copy()
        for name in ("filled", "clipped", "outliers", "lines"):
            summaries[name][dropped] = 0
        summaries["white"][dropped] = -np.inf
        return self._replace(
            summaries=summaries, suspects=[one for one in self.suspects if not dropped[one.sample]]
        )


def survey(observation: Observation, searched: np.ndarray, each: Each, *, banded: bool) -> Survey:
    """Sum up all samples, and find the flaws of those that are `searched`. `each` is `Executor.map`.

    Offsets between rows or columns are looked for only if the caller says that the data are `banded`.
    """
    found = _of_blocks(observation, searched, each, banded)
    blank = np.array([blank_planes(sums) for sums in found.planes]) & searched[:, None]
    if not blank.any():
        return found
    # The blank planes have spoiled the levels and the noise that the other flaws were judged by.
    missing = torch.from_numpy(blank)
    recorded = ~missing.reshape(*observation.axes, -1, 1, 1)
    mask = (
        recorded
        if observation.mask is None
        else pixelwise(_masked, observation.y, observation.mask, recorded)
    )
    found = _of_blocks(replace(observation, mask=mask), searched, each, banded)
    flags = torch.where(wide_gaps(missing, psf_reach(observation)[:1]), UNCHANGED, FILLED_IN * missing)
    for sample in np.flatnonzero(blank.any(1)):
        values = flags[sample, :, None, None].byte().numpy()
        found.flags.append(Patch.of(int(sample), whole(observation.frame), values))
    return found._replace(blank=blank.sum(1))


def _masked(y: Tensor, mask: Tensor, recorded: Tensor) -> Tensor:
    return (mask * recorded).to(y).expand_as(y)


def _of_blocks(observation: Observation, searched: np.ndarray, each: Each, banded: bool) -> Survey:
    (kernels, owners), parts = observation.kernels(), blocks(observation.frame, _SLAB[-observation.dims :])
    length = batch_length(math.prod(observation.frame), observation.device)
    groups, samples = np.where(searched, owners, -1), observation.samples
    tasks: list[tuple[Any, ...]] = [
        (batch, block, kernels[group] if group >= 0 else None, (), None)
        for group in np.unique(groups)
        for batch in in_batches(samples[groups == group], length)
        for block in parts
    ]
    found = _merged(each(_of_block, observation, tasks, banded), len(samples), parts)
    whites = found.summaries["white"].max(1)
    if len(parts) == 1 or not (any(found.fills) or np.isfinite(whites).any()):
        return found
    # A block that lies inside a fill, or holds few clipped pixels, cannot tell so by itself.
    known = [
        (fills, white if np.isfinite(white) else None)
        for fills, white in zip(found.fills, whites, strict=True)
    ]
    tasks = [(batch, block, kernel, *known[batch[0]]) for batch, block, kernel, *_ in tasks]
    return _merged(each(_of_block, observation, tasks, banded), len(samples), parts)


def _merged(found: Iterable[tuple[np.ndarray, Box, Survey]], count: int, parts: list[Box]) -> Survey:
    depth = parts[-1][0].stop if len(parts[-1]) == 3 else 0
    summaries, planes = np.zeros((count, len(parts)), _SUMMARY), np.zeros((count, depth, 3))
    merged = Survey(summaries, [set() for _ in range(count)], [], [], [], planes, np.zeros(count))
    for samples, block, part in found:
        merged.summaries[samples, parts.index(block)] = part.summaries
        for sample, fills in zip(samples, part.fills, strict=True):
            merged.fills[sample] |= fills
        if depth:
            merged.planes[samples, block[0]] += part.planes
        merged.flags.extend(part.flags)
        merged.suspects.extend(part.suspects)
        merged.banding.extend(part.banding)
    return merged


@torch.no_grad()
def _of_block(
    observation: Observation,
    banded: bool,
    samples: np.ndarray,
    block: Box,
    kernel: Tensor | None,
    fills: Collection[float],
    white: float | None,
) -> tuple[np.ndarray, Box, Survey]:
    """The survey of one block. Without a kernel, it is not searched."""
    # Planes are searched one by one, so depth needs no context.
    context = (0, _CONTEXT, _CONTEXT)[-observation.dims :]
    window = Tiling(observation.frame, observation.frame, context, False).window(block)
    data = observation.read(samples, window)
    y, inner = data["y"], (slice(0, len(samples)), *relative(block, window))
    valid = valid_pixels(y, data["mask"])
    valid = torch.ones_like(y, dtype=torch.bool) if valid is None else valid
    clear, flaws = torch.zeros_like(valid), Flaws.none(valid)
    if kernel is not None:
        if observation.transparent is not None:
            clear = observation.read_map(observation.transparent, samples, window).to(y.device) & valid
        stated = like_image("variance", 0.0 if data["variance"] is None else data["variance"], y).sqrt()
        flaws = find_flaws(y, valid & ~clear, stated.expand_as(y), kernel.to(y), fills, white, banded)

    y, valid, clear, filled, clipped, outliers = (one[inner] for one in (y, valid, clear, *flaws[:3]))
    flags = FILLED_IN * outliers.byte() + CLIPPED * clipped.byte() + UNCHANGED * filled.byte()
    good = valid & ~clear & (flags == 0)
    has_offsets = sum((total(offsets != 0) for offsets in flaws.banding), torch.zeros_like(total(good))) > 0
    counts = [
        *map(total, (~y.isfinite(), clear, filled, clipped, outliers)),
        flaws.lines,
        has_offsets,
        flaws.mosaic,
    ]
    levels = [average(torch.where(good, y, 0), good), sample_deviation(y, good)]
    levels += [highest(y, good), -highest(-y, good), highest(y, clipped)]
    columns = [one.flatten().to(y.dtype) for one in (*counts, total(good), *levels)]
    summaries = torch.stack(columns, 1).cpu().double().numpy().view(_SUMMARY)[:, 0]

    def patches(values: Tensor, present: np.ndarray) -> list[Patch]:
        if not present.any():
            return []
        rows = values.cpu().numpy()
        return [Patch.of(samples[row], block, rows[row]) for row in np.flatnonzero(present)]

    certain = patches(UNCHANGED * clear.byte(), summaries["transparent"] > 0)
    suspects = patches(flags, np.any([summaries[name] for name in ("filled", "clipped", "outliers")], 0))
    offsets = (window_of(one, data["y"].shape, inner) for one in flaws.banding)
    banding = [patch for one in offsets for patch in patches(one, summaries["banded"] > 0)]
    planes = plane_sums(y, valid) if observation.dims == 3 else np.zeros(0)
    return samples, block, Survey(summaries, flaws.fills, certain, suspects, banding, planes, np.zeros(0))
