"""Maps that are as large as the data but mostly zero, such as that of the hot pixels."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...io.lazy import Box, LazyArray, extent
from ...tiling.layout import relative


class Patch(NamedTuple):
    """Values that broadcast over a block of one sample. They are compressed, since the data may be huge."""

    sample: int
    block: Box
    shape: tuple[int, ...]
    packed: bytes

    @staticmethod
    def of(sample: int, block: Box, values: np.ndarray) -> "Patch":
        """A patch of these values."""
        return Patch(sample, block, values.shape, zlib.compress(values.tobytes(), 1))


def patched(patches: Iterable[Patch], axes: Sequence[int], frame: Sequence[int], dtype: Any) -> Any:
    """The sum of some patches as a `LazyArray` of shape `(*axes, *frame)`; 0 if there are none."""
    by_sample = defaultdict(list)
    for patch in patches:
        by_sample[np.unravel_index(patch.sample, axes)].append(patch)
    return LazyArray((*axes, *frame), dtype, partial(_read, by_sample, len(axes), dtype)) if by_sample else 0


def _read(by_sample: dict[Any, list[Patch]], axes: int, dtype: Any, box: Box) -> np.ndarray:
    result, window = np.zeros(extent(box), dtype), box[axes:]
    for index in np.ndindex(result.shape[:axes]):
        for patch in by_sample.get(tuple(i + span.start for i, span in zip(index, box, strict=False)), ()):
            pairs = zip(window, patch.block, strict=True)
            common = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
            if min(extent(common)) > 0:
                values = np.frombuffer(zlib.decompress(patch.packed), dtype).reshape(patch.shape)
                values = np.broadcast_to(values, extent(patch.block))[relative(common, patch.block)]
                result[(*index, *relative(common, window))] += values
    return result
