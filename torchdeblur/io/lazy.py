"""Arrays that are read from their file on indexing."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.errors import InputError
from .errors import reading
from .memory import check_fits_memory

# One slice for each axis, with explicit bounds and no step.
Box = tuple[slice, ...]

# The block size of file I/O: large enough for throughput, and small relative to any memory budget.
BLOCK_BYTES = 16 * 2**20


class LazyArray:
    """The pixels of a file, read as they are indexed: `frames[10]`, or `volume[:, 100:200]`.

    Indexing with integers and slices gives a NumPy array, and `np.asarray` reads everything. It needs no
    closing, and can be sent to another process that sees the same file.

    Args:
        shape: The shape of the whole array.
        dtype: The type of the pixels.
        read: A function that returns the pixels of a region, given one slice for each axis, with explicit
            bounds and no step.

    Shape:
        - Indexing gives the shape that it gives for a NumPy array of `shape`.

    Examples:
        Only the indexed region is read.

        >>> def read(box):
        ...     print("reading", [(part.start, part.stop) for part in box])
        ...     return np.arange(12).reshape(3, 4)[box]
        >>> LazyArray((3, 4), int, read)[1, 2:].tolist()
        reading [(1, 2), (2, 4)]
        [6, 7]
    """

    def __init__(self, shape: Sequence[int], dtype: Any, read: Callable[[Box], np.ndarray]) -> None:
        self.shape = tuple(int(n) for n in shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self._read = read
        # The source file, if it is known and the pixels are not transformed.
        self.path: Path | None = None

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        """The memory that all of it would take."""
        return math.prod(self.shape) * self.dtype.itemsize

    def transpose(self, order: Sequence[int]) -> "LazyArray":
        """Permute the axes without reading any pixel.

        Args:
            order: The permutation, as in `numpy.transpose`.

        Returns:
            A lazy view of the same pixels.
        """
        return LazyArray([self.shape[axis] for axis in order], self.dtype, partial(_transposed, self, order))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "LazyArray":
        """Apply a pixelwise function as the pixels are read.

        Args:
            function: Maps an array to one of the same shape, or with a new last axis, as a palette does.
                It is called once on an empty array, to find the result's type and shape.

        Returns:
            A lazy array of the function's values.
        """
        probe = function(np.zeros(0, self.dtype))
        return LazyArray(self.shape + probe.shape[1:], probe.dtype, partial(_mapped, self, function))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> np.ndarray:
        keys = list(key) if isinstance(key, tuple) else [key]
        if Ellipsis not in keys:
            keys.append(Ellipsis)
        if len(keys) - 1 > self.ndim:
            raise IndexError(f"too many indices for shape {self.shape}")
        at = keys.index(Ellipsis)
        keys[at : at + 1] = [slice(None)] * (self.ndim - len(keys) + 1)
        box, rest = zip(*map(_split_index, keys, self.shape), strict=True)
        if 0 in extent(box):
            return np.empty(extent(box), self.dtype)[rest]
        return np.asarray(self._read(box), self.dtype)[rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"


def as_lazy(data: Any) -> LazyArray:
    """Anything that can be sliced, as a `LazyArray`."""
    return data if isinstance(data, LazyArray) else LazyArray(data.shape, data.dtype, data.__getitem__)


def extent(box: Box) -> tuple[int, ...]:
    """The shape of a box."""
    return tuple(part.stop - part.start for part in box)


def _split_index(key: Any, length: int) -> tuple[slice, Any]:
    """The span to read, and the index that then picks from it."""
    if not isinstance(key, slice):
        index = operator.index(key)
        if not -length <= index < length:
            raise IndexError(f"index {index} is outside an axis of length {length}")
        return slice(index % length, index % length + 1), 0
    picked = range(*key.indices(length))
    if not picked:
        return slice(0, 0), slice(None)
    first, last = sorted((picked[0], picked[-1]))
    return slice(first, last + 1), slice(None, None, picked.step)


def _transposed(source: LazyArray, order: Sequence[int], box: Box) -> np.ndarray:
    return source[tuple(box[index] for index in np.argsort(order))].transpose(order)


def _mapped(source: LazyArray, function: Callable[[np.ndarray], np.ndarray], box: Box) -> np.ndarray:
    added = (slice(None),) * source.ndim + box[source.ndim :]
    return function(source[box[: source.ndim]])[added]


def stored(path: Path, shape: Sequence[int], dtype: Any, read: Callable[[Box], np.ndarray]) -> LazyArray:
    """Pixels in a file. Errors from later reads are reported with the file's name."""
    array = LazyArray(shape, dtype, partial(_read_stored, path, np.dtype(dtype).itemsize, read))
    array.path = path.resolve()
    return array


def _read_stored(path: Path, itemsize: int, read: Callable[[Box], np.ndarray], box: Box) -> np.ndarray:
    with reading(path):
        check_fits_memory(extent(box), itemsize)
        return read(box)


def by_planes(read: Callable[[int, Box], np.ndarray], leading: Sequence[int], box: Box) -> np.ndarray:
    """Fill a box from `read(number, window)`, a window of one plane; `leading` counts the planes."""
    outer, window = box[: len(leading)], box[len(leading) :]
    result = None
    for index in np.ndindex(extent(outer)):
        number = 0
        for part, offset, length in zip(outer, index, leading, strict=True):
            number = number * length + part.start + offset
        plane = read(number, window)
        if result is None:
            result = np.empty(extent(box), plane.dtype.newbyteorder("="))
        result[index] = plane
    assert result is not None
    return result


def _bands(shape: Sequence[int], itemsize: int, box: Box) -> Iterator[Box]:
    """Cut a box, in storage order, into parts that each lie within one block of an array of this shape."""
    axis = 0
    while math.prod(shape[axis + 1 :]) * itemsize > BLOCK_BYTES:
        axis += 1
    step = max(1, BLOCK_BYTES // max(1, math.prod(shape[axis + 1 :]) * itemsize))
    for index in np.ndindex(extent(box[:axis])):
        outer = [slice(part.start + i, part.start + i + 1) for part, i in zip(box, index, strict=False)]
        for start in range(box[axis].start, box[axis].stop, step):
            yield (*outer, slice(start, min(start + step, box[axis].stop)), *box[axis + 1 :])


def blocks(data: Any) -> Iterator[np.ndarray]:
    """An array, lazy or not, as contiguous pieces in row-major order."""
    for band in _bands(data.shape, data.dtype.itemsize, tuple(slice(0, n) for n in data.shape)):
        yield np.ascontiguousarray(data[band])


def raw(path: Path, offset: int, shape: Sequence[int], dtype: Any) -> LazyArray:
    """Uncompressed pixels in row-major order, `offset` bytes into a file."""
    dtype = np.dtype(dtype)
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if needed > size:
        raise InputError(f"it is cut off: shape {tuple(shape)} needs {needed} bytes, and it has {size}")
    return stored(path, shape, dtype, partial(_read_raw, path.resolve(), offset, tuple(shape), dtype))


def _read_raw(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, box: Box) -> np.ndarray:
    result = np.empty(extent(box), dtype.newbyteorder("="))
    for band in _bands(shape, dtype.itemsize, box):
        # Mapped pages count as the process's memory until they are unmapped, so each map serves one band.
        target = tuple(slice(b.start - a.start, b.stop - a.start) for a, b in zip(box, band, strict=True))
        result[target] = np.memmap(path, dtype, "r", offset, shape)[band]
    return result
