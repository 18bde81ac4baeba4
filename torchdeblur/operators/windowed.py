"""A volume under a PSF that is about as large as itself, by pruned transforms and short margins.

A widefield PSF reaches as far as the stack is deep, so a scene with full margins has ten times the frame's
voxels. Light from far outside arrives as a smooth haze, for which the margin's outermost voxels can stand.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .canvas import Canvas
from .fourier import fast_size, filtered, multiplied, power, transfer_function
from .protocol import boost

Resize = Callable[[Tensor, int], Tensor]
# A filter, from the same part of `WindowedBlur.transfer` and of `power`.
Response = Callable[[Tensor, Tensor], Tensor]

# The margin is the PSF's half-width over this, in depth and across, and at least `_LEAST_MARGIN` voxels.
_SHORTENING = (4, 3, 3)
_LEAST_MARGIN = 4
# The continuations past the two ends of an axis have this many times the length that one needs. Across, they
# share one length, where only the PSF's faint rim sees the wrong end's. In depth every plane is as bright.
_CONTINUATIONS = (2, 1, 1)
# Margins are shortened only where that leaves at most this fraction of the voxels.
_WORTHWHILE = 0.6
# The values in a slab.
_SLAB = 2**17


def short_canvas(frame: Sequence[int], kernel: Sequence[int]) -> Canvas | None:
    """A canvas with short margins, or `None` unless this is a volume under a wide PSF.

    It follows from the shapes alone, so that it is the same for every sample and under tracing.
    """
    if len(frame) != len(_SHORTENING):
        return None
    margins = tuple(
        min(size // 2, max(_LEAST_MARGIN, math.ceil(min(size // 2, length) / shortening)))
        for length, size, shortening in zip(frame, kernel, _SHORTENING, strict=True)
    )
    shape = tuple(length + 2 * margin for length, margin in zip(frame, margins, strict=True))
    full = math.prod([length + size - 1 for length, size in zip(frame, kernel, strict=True)])
    return Canvas(shape, tuple(frame), margins) if math.prod(shape) <= _WORTHWHILE * full else None


class WindowedBlur(NamedTuple):
    """Linear convolution from a scene with short margins to the frame alone.

    Beyond its margins the scene repeats its outermost voxels. Zeros there would save a little time, but lose
    up to 3 dB on a sample that goes on outside the stack. Each axis is extended just before its transform and
    cropped just after its inverse, so no line is transformed that is a copy or is not wanted.

    It has the parts of `Operator` that the multiplicative solvers use.

    Attributes:
        transfer: The OTF, moved by the margins and divided by the grid's size, which the inverse transforms
            then leave out. Its axes are reversed, as the transforms leave them.
        power: The OTF's squared magnitude.
        canvas: The scene's.
        grid: The lengths of the transforms.
    """

    transfer: Tensor
    power: Tensor
    canvas: Canvas
    grid: tuple[int, ...]
    gain: float = 1.0

    @staticmethod
    def of(psf: Tensor, canvas: Canvas) -> "WindowedBlur":
        """The blur by `psf`, shaped `(samples or 1, *kernel)`."""
        grid = []
        for axis, (length, margin) in enumerate(zip(canvas.frame, canvas.offset, strict=True)):
            psf = _within_reach(psf, axis + 1, length + margin - 1)
            beyond = max(0, psf.shape[axis + 1] // 2 - margin)
            grid.append(fast_size(length + 2 * margin + _CONTINUATIONS[axis] * beyond))
        transfer = transfer_function(psf, grid, shift=canvas.offset).permute(0, 3, 2, 1).contiguous()
        return WindowedBlur(transfer / math.prod(grid), power(transfer), canvas, tuple(grid))

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return self._filtered(image, lambda transfer, _: transfer, _continued, _cropped, self.canvas.frame)

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀy."""
        return self._filtered(image, lambda transfer, _: transfer.conj(), _padded, _folded, self.canvas.shape)

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀy."""
        return self.forward(self.adjoint(image))

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """See `Operator.boosted_adjoint`."""

        def response(transfer: Tensor, squared: Tensor) -> Tensor:
            return transfer.conj() * boost(squared, damping)

        return self._filtered(image, response, _padded, _folded, self.canvas.shape)

    def sample(self, image: Tensor) -> Tensor:
        """The frame of the scene."""
        return self.canvas.crop(image)

    def spread(self, data: Tensor) -> Tensor:
        """The data, with zeros in the margins."""
        return self.canvas.embed(data)

    def _filtered(
        self, values: Tensor, response: Response, grow: Resize, shrink: Resize, shape: Sequence[int]
    ) -> Tensor:
        if torch.compiler.is_compiling():
            # The same filter unpruned, since ONNX cannot pad, sum or overwrite complex numbers.
            for axis in (3, 2, 1):
                values = grow(values.movedim(axis, -1), self.grid[axis - 1]).movedim(-1, axis)
            values = filtered(
                values, response(self.transfer * math.prod(self.grid), self.power).permute(0, 3, 2, 1)
            )
            for axis in (1, 2, 3):
                values = shrink(values.movedim(axis, -1), shape[axis - 1]).movedim(-1, axis)
            return values
        depth, rows, columns = self.grid

        # Each axis is moved to the end for its transform, which is a quarter faster than a strided one.
        def across(planes: Tensor) -> Tensor:
            return torch.fft.fft(grow(torch.fft.rfft(grow(planes, columns)).mT, rows))

        def in_depth(lines: Tensor, transfer: Tensor, squared: Tensor) -> Tensor:
            lines = multiplied(torch.fft.fft(grow(lines, depth)), response(transfer, squared))
            return shrink(torch.fft.ifft(lines, norm="forward"), shape[0])

        def back_across(planes: Tensor) -> Tensor:
            planes = shrink(torch.fft.ifft(planes, norm="forward"), shape[1]).mT
            return shrink(torch.fft.irfft(planes, columns, norm="forward"), shape[2])

        values = _in_slabs(across, values).movedim(1, -1)
        values = _in_slabs(in_depth, values, self.transfer, self.power).movedim(-1, 1)
        return _in_slabs(back_across, values)


def _in_slabs(function: Callable[..., Tensor], *volumes: Tensor) -> Tensor:
    """A function that treats each index of axis 1 alone. On a CPU it gets a few at a time.

    They stay in the cache, and reuse each other's memory. A whole spectrum is so large that the system maps
    it afresh each time, which costs as much as the transforms.
    """
    size = max(volume.numel() for volume in volumes)
    if size <= _SLAB or not volumes[0].is_cpu:
        return function(*volumes)
    length = max(1, volumes[0].shape[1] * _SLAB // size)
    slabs = zip(*(volume.split(length, 1) for volume in volumes), strict=True)
    return torch.cat([function(*slab) for slab in slabs], 1)


def _padded(lines: Tensor, length: int) -> Tensor:
    return torch.nn.functional.pad(lines, (0, length - lines.shape[-1]))


def _cropped(lines: Tensor, length: int) -> Tensor:
    return lines[..., :length]


def _continued(lines: Tensor, length: int) -> Tensor:
    """Lines on a circle of `length`, with each end's value continued halfway to the other."""
    spare = length - lines.shape[-1]
    ends = (lines[..., -1:], spare // 2), (lines[..., :1], spare - spare // 2)
    # ONNX expands to a length of 0 wrongly, so an empty part is left out.
    return torch.cat([lines, *(end.expand(*lines.shape[:-1], count) for end, count in ends if count)], -1)


def _folded(lines: Tensor, length: int) -> Tensor:
    """The adjoint of `_continued`. It overwrites `lines`."""
    halfway = (length + lines.shape[-1]) // 2
    lines[..., length - 1] += lines[..., length:halfway].sum(-1)
    lines[..., 0] += lines[..., halfway:].sum(-1)
    return lines[..., :length]


def _within_reach(psf: Tensor, axis: int, reach: int) -> Tensor:
    """Kernels with their tails summed at `reach`, from where every datum sees only the continued value."""
    lines, middle = psf.movedim(axis, -1), psf.shape[axis] // 2
    if middle <= reach or not reach:
        return psf
    low, high = middle - reach + 1, middle + reach
    parts = (
        lines[..., :low].sum(-1, keepdim=True),
        lines[..., low:high],
        lines[..., high:].sum(-1, keepdim=True),
    )
    return torch.cat(parts, -1).movedim(-1, axis)
