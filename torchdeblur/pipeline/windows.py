"""The parts of a sample that are analysed. They follow from its shape and pixels, and never from memory."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .._utils.batch import select, total
from .._utils.conversions import as_tensor
from ..core.batch import Batch
from ..io.lazy import Box
from ..tiling.layout import boxes
from .arrays import whole
from .observation import Observation

# A sample of up to this many pixels is analysed in one piece, and a larger one in blocks of that size.
BLOCK_PIXELS = 2**21
# The pixels that are analysed together: what stays in a CPU's cache, and what keeps a GPU busy.
_CPU_PIXELS, _DEVICE_PIXELS = 2**18, 2**23
# Where the candidates for a window lie along the diagonal, as fractions of the room to spare.
_POSITIONS = (0.5, 0.3, 0.7, 0.1, 0.9)


def blocks(frame: Sequence[int], proportions: Sequence[int] = (1,)) -> list[Box]:
    """A frame, cut evenly into blocks of at most `BLOCK_PIXELS`, with sides near these proportions."""
    counts = np.ones(len(frame))
    while np.prod(sides := np.ceil(np.divide(frame, counts))) > BLOCK_PIXELS:
        counts[((sides - 1) / proportions).argmax()] += 1
    return boxes(frame, sides.astype(int).tolist())


def batch_length(pixels: int, device: Any) -> int:
    """How many samples of this many pixels to work on together."""
    on_cpu = torch.device(device or "cpu").type == "cpu"
    return max(1, (_CPU_PIXELS if on_cpu else _DEVICE_PIXELS) // max(pixels, 1))


def in_batches(samples: np.ndarray, length: int) -> list[np.ndarray]:
    """Samples, or rows of them, `length` at a time."""
    return [samples[start : start + length] for start in range(0, len(samples), length)]


def evenly_spaced(samples: np.ndarray, most: int) -> np.ndarray:
    """At most this many of the samples in a row."""
    return np.unique(samples[((np.arange(most) + 0.5) * len(samples) / most).astype(int)])


def busiest_window(y: Any, dims: int, pixels: int, index: Sequence[int] | None = None) -> Box:
    """Of a few windows of about `pixels` pixels, the busiest in a sample, by default the middle one."""
    frame, shape = tuple(y.shape[-dims:]), list(y.shape[-dims:])
    if math.prod(frame) <= pixels:
        return whole(frame)
    while math.prod(shape) > pixels:
        longest = int(np.argmax(shape))
        shape[longest] = int(0.9 * shape[longest])
    index = [length // 2 for length in y.shape[:-dims]] if index is None else index

    def at(position: float) -> Box:
        starts = [int(position * (length - side)) for length, side in zip(frame, shape, strict=True)]
        return tuple(slice(start, start + side) for start, side in zip(starts, shape, strict=True))

    def contrast(window: Box) -> float:
        values = as_tensor("y", y[(*index, ..., *window)]).detach().float().nan_to_num(*[torch.nan] * 3)
        return float((values - values.nanmean()).abs().nansum()) if values.isfinite().any() else -1

    return max(map(at, _POSITIONS), key=contrast)


def busiest_windows(
    observation: Observation, samples: np.ndarray, pixels: int, least_valid: int = 1
) -> Iterator[tuple[np.ndarray, Box, Batch]]:
    """Some of the samples at a time, with their `busiest_window` and its data, unless too few are valid."""
    size = math.prod(observation.frame)
    length = batch_length(size * math.prod(observation.psf.view_shape), observation.device)
    stated = observation.has_sigma()[samples]
    for alike in (samples[~stated], samples[stated]):
        # A sample that is cropped has a window of its own.
        for part in in_batches(alike, length if size <= pixels else 1):
            window = busiest_window(observation.y, observation.dims, pixels, observation.indices(part[:1])[0])
            batch = observation.batch(part, window)
            kept = np.broadcast_to(total(batch.mask).flatten().tolist(), len(part)) >= least_valid
            if kept.all():
                yield part, window, batch
            elif kept.any():
                yield part[kept], window, select(batch, torch.from_numpy(np.flatnonzero(kept)))
