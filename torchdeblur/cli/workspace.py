"""A file's pixels as a solver takes them, and a solver's result as the file holds it.

Both directions are lazy, so the same code serves an image in memory and one that is worked on in tiles.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from ..io import Image, LazyArray
from ..io.lazy import Box, as_lazy, by_planes
from .sensor import Sensor


def depth_axis(image: Image) -> int | None:
    """The axis that a 3-D PSF takes as depth: Z, or else the last unlabelled one."""
    index = image.axes.find("Z") if "Z" in image.axes else image.axes.rfind("Q")
    return index if index >= 0 else None


class Workspace:
    """An image arranged as `(batch, channel, *space)`, without its alpha.

    Attributes:
        raw: The arranged pixels, in the file's own type and units.
    """

    def __init__(self, image: Image, dims: int) -> None:
        if "Y" not in image.axes:
            raise ValueError(f"an image needs rows and columns; got shape {image.shape}")
        self.image, self.dims = image, dims
        depth = depth_axis(image)
        space = [image.axes.index("Y"), image.axes.index("X")]
        space = [depth, *space] if dims == 3 and depth is not None else space
        others = [index for index in range(len(image.axes)) if index not in space]
        channel = next(([index] for axis in "SC" for index in others if image.axes[index] == axis), [])
        batch = [index for index in others if index not in channel]

        self._order = batch + channel + space
        self._source = as_lazy(image.data).transpose(self._order)
        self._batch = self._source.shape[: len(batch)]
        self._has_channel = bool(channel)
        self.channels = image.shape[channel[0]] - image.has_alpha if channel else 1
        shape = (math.prod(self._batch), self.channels, *self._source.shape[-dims:])
        read = partial(_sample, self._source, self._batch, self._has_channel)
        self.raw = LazyArray(shape, image.dtype, partial(by_planes, read, shape[:1]))

    def restore(self, result: Any, sensor: Sensor) -> Image:
        """A result shaped like `raw`, with the file's axes, calibration and alpha."""

        def read(number: int, window: Box) -> np.ndarray:
            channels, *space = window if self._has_channel else (slice(0, 1), *window)
            colours = slice(min(channels.start, self.channels), min(channels.stop, self.channels))
            box = (slice(number, number + 1), colours, *space)
            values = sensor.undo(np.asarray(result[box]), self.raw, box)[0]
            if channels.stop > self.channels:
                alpha = _sample(self._source, self._batch, True, number, (slice(self.channels, None), *space))
                values = np.concatenate([values, alpha.astype(values.dtype)])
            return values if self._has_channel else values[0]

        arranged = LazyArray(self._source.shape, result.dtype, partial(by_planes, read, self._batch))
        return self.image.with_data(arranged.transpose(np.argsort(self._order).tolist()))


def _sample(
    source: LazyArray, batch: tuple[int, ...], has_channel: bool, number: int, window: Box
) -> np.ndarray:
    index = np.unravel_index(number, batch) if batch else ()
    return source[(*index, *window)] if has_channel else source[(*index, *window[1:])][None]
