"""Reading part of a TIFF's pixels, and noticing when some are missing."""

import logging
import math
import re
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._utils.errors import InputError
from ..errors import require
from ..lazy import BLOCK_BYTES, Box, LazyArray, by_planes, extent, raw, stored
from ..memory import check_fits_memory

# tifffile reads what it can of a broken file, fills the rest with zeros, and only logs that it did.
_DAMAGE = re.compile(
    r"invalid page offset|invalid offset to|corrupted (file|tag list)|data are zeroed|missing data offset"
)


@contextmanager
def _strictly() -> Iterator[None]:
    """Keep tifffile's log quiet, and raise if it tells of lost pixels."""
    messages: list[str] = []
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
        for message in filter(_DAMAGE.search, messages):
            raise InputError(f"it is cut off or damaged ({message.rpartition('> ')[2]})")


@contextmanager
def opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF that must be whole."""
    with _strictly(), tifffile.TiffFile(path) as file:
        yield file


class _Pages:
    """Decodes pages on demand. The file is opened at the first read, and again in each process."""

    def __init__(self, path: Path, series: list[int], shape: tuple[int, ...]) -> None:
        self.path, self.series, self.shape = path, series, shape

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pages, (self.path, self.series, self.shape)

    @cached_property
    def _pages(self) -> list[Any]:
        file = tifffile.TiffFile(self.path)
        weakref.finalize(self, file.close)
        file.filehandle.set_lock(True)
        return [page for index in self.series for page in file.series[index].pages]

    def __call__(self, number: int, window: Box) -> np.ndarray:
        with _strictly():
            page = self._pages[number]
            # An OME series can go on in other files, which tifffile leaves closed.
            page.parent.filehandle.open()
            large = math.prod(self.shape) * page.dtype.itemsize > 4 * BLOCK_BYTES
            if (
                large
                and extent(window) != self.shape
                and page.shape == self.shape
                and len(page.dataoffsets) > 1
            ):
                return require("zarr", "zarr").open_array(page.aszarr(), mode="r")[window]
            check_fits_memory(self.shape, page.dtype.itemsize)
            return page.asarray().reshape(self.shape)[window]


def pixels(path: Path, file: tifffile.TiffFile, chosen: list[int]) -> LazyArray:
    """The pixels of one series, or of several stacked along a new first axis."""
    path, series = path.resolve(), file.series[chosen[0]]
    if series.dtype is None or series.keyframe.dtype is None:
        raise InputError("its pixel type is not supported")
    if len(chosen) == 1 and series.dataoffset is not None and series.keyframe.parent is file:
        return raw(path, series.dataoffset, series.shape, series.dtype.newbyteorder(file.byteorder))
    for page in (page for index in chosen for page in file.series[index].pages):
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)) if page else [math.inf]
        if page is None or max(ends, default=0) > page.parent.filehandle.size:
            raise InputError("it is cut off: some of its pixels lie past its end")
    shape = (len(chosen),) * (len(chosen) > 1) + series.shape
    split = next(axis for axis in range(len(shape)) if math.prod(shape[axis:]) == series.keyframe.size)
    read_page = _Pages(path, chosen, shape[split:])
    return stored(path, shape, series.dtype, partial(by_planes, read_page, shape[:split]))
