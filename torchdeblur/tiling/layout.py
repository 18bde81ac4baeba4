"""Where the tiles lie, and how far they overlap."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._utils.errors import option_name
from .._utils.messages import warn
from ..io.lazy import Box
from ..psf.support import radii

# The overlap suits about this many plain iterations. The reach only grows with the root of their number.
_STEPS = 30
# The energy of the iteration's impulse response that may lie beyond the overlap. Seams are then near −70 dB.
_LEAK = 1e-6
# Tiles are a multiple of this on a side, so that a store can cut them into equal chunks.
_GRAIN = 8


def overlap_for(kernels: np.ndarray) -> tuple[int, ...]:
    """How far, on each axis, the restoration of a pixel depends on others, for kernels `(count, *kernel)`.

    That is well beyond the PSF itself, the more so the sharper its edges: an iteration spreads an error at a
    tile's border by the filter (1 − |H|²)ᵏ.
    """
    dims = kernels.ndim - 1
    reach = np.zeros(dims, int)
    for kernel in kernels:
        reach = np.maximum(reach, radii(kernel, 0.01))
        # A projection has the spectrum of a central slice, and is far cheaper than a volume.
        for axes in itertools.combinations(range(dims), min(dims, 2)):
            flat = kernel.sum(tuple(set(range(dims)) - set(axes))) / kernel.sum()
            shape = [max(2 * n, min(16 * n, 1024)) for n in flat.shape]
            power = np.abs(np.fft.rfftn(flat, shape, range(flat.ndim))) ** 2
            energy = (
                np.fft.fftshift(np.fft.irfftn((1 - power.clip(0, 1)) ** _STEPS, shape, range(flat.ndim))) ** 2
            )
            if energy.sum() > _LEAK:
                reach[list(axes)] = np.maximum(reach[list(axes)], radii(energy, _LEAK / energy.sum()))
    return tuple(reach.tolist())


def boxes(frame: Sequence[int], side: Sequence[int]) -> list[Box]:
    """A frame cut into boxes of one shape, but for the last on each axis."""
    spans = ([slice(a, min(a + s, n)) for a in range(0, n, s)] for n, s in zip(frame, side, strict=True))
    return list(itertools.product(*spans))


def relative(box: Box, within: Box) -> Box:
    """A box, counted from the corner of one that holds it."""
    return tuple(slice(b.start - w.start, b.stop - w.start) for b, w in zip(box, within, strict=True))


class Tiling(NamedTuple):
    """Tiles over a frame. Each is restored with `overlap` more pixels all round, which are then cut off."""

    frame: tuple[int, ...]
    tile: tuple[int, ...]
    overlap: tuple[int, ...]
    periodic: bool

    @staticmethod
    def of_one(frame: tuple[int, ...]) -> "Tiling":
        """The whole frame as one tile."""
        return Tiling(frame, frame, (0,) * len(frame), False)

    def window(self, tile: Box) -> Box:
        """A tile with its overlap. In a periodic frame it can reach past the edges."""
        if self.periodic:
            return tuple(slice(t.start - o, t.stop + o) for t, o in zip(tile, self.overlap, strict=True))
        spans = zip(tile, self.overlap, self.frame, strict=True)
        return tuple(slice(max(t.start - o, 0), min(t.stop + o, n)) for t, o, n in spans)

    @property
    def largest_window(self) -> tuple[int, ...]:
        """The shape of the largest window."""
        sides = zip(self.frame, self.tile, self.overlap, strict=True)
        if self.periodic:
            return tuple(tile + 2 * overlap for _, tile, overlap in sides)
        return tuple(min(n, tile + overlap * (1 if 2 * tile >= n else 2)) for n, tile, overlap in sides)


def _side(length: int, count: int) -> int:
    side = math.ceil(length / count)
    return min(length, side + -side % _GRAIN) if side > 4 * _GRAIN else side


def shrunk_to_fit(tiling: Tiling, needs: Callable[[Tiling], float], budget: float) -> Tiling:
    """Even tiles, no larger than those of `tiling`, whose `needs` in bytes are within a budget."""
    counts = [math.ceil(n / side) for n, side in zip(tiling.frame, tiling.tile, strict=True)]
    largest, wanted = tiling.tile, tiling.overlap
    while True:
        tile = tuple(min(_side(n, c), most) for n, c, most in zip(tiling.frame, counts, largest, strict=True))
        tiling = tiling._replace(tile=tile)
        if needs(tiling) <= budget:
            break
        # Cut the axis on which that wastes least. Below its overlap, a tile is nearly all waste.
        thrift = [side / max(overlap, _GRAIN) for side, overlap in zip(tile, tiling.overlap, strict=True)]
        if max(thrift) > 1:
            counts[int(np.argmax(thrift))] += 1
        elif any(
            4 * overlap > full for overlap, full in zip(tiling.overlap, wanted, strict=True) if full > 3
        ):
            tiling = tiling._replace(overlap=tuple(int(0.8 * overlap) for overlap in tiling.overlap))
        else:
            raise MemoryError(
                f"even the smallest tile needs {needs(tiling) / budget:.1f} times the memory; "
                f"raise {option_name('max_memory')}, or crop the PSF"
            )
    if tiling.overlap != wanted:
        warn(
            f"to fit the memory, tiles overlap by {tiling.overlap} pixels, not {wanted}; "
            "faint seams may show",
            "resources",
        )
    return tiling
