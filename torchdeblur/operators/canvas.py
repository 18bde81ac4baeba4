"""The canvas: the frame that was observed, and round it the unseen scene whose light reaches it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from .._utils.batch import average
from .fourier import fast_size, filtered, laplacian_response, pad

Boundary = Literal["open", "periodic"]
BOUNDARIES = get_args(Boundary)


class Canvas(NamedTuple):
    """Where a frame lies on the larger grid that a solver estimates.

    Attributes:
        shape: The grid's.
        frame: The frame's shape.
        offset: The index of the frame's first pixel on the grid.

    Examples:
        >>> from torchdeblur.operators import Canvas
        >>> Canvas.around((100, 100), (9, 9), "open")
        Canvas(shape=(108, 108), frame=(100, 100), offset=(4, 4))
    """

    shape: tuple[int, ...]
    frame: tuple[int, ...]
    offset: tuple[int, ...]

    @staticmethod
    def around(frame: Sequence[int], kernel: Sequence[int], boundary: str, margin: int = 0) -> "Canvas":
        """The canvas for a frame and a kernel size, with `margin` spare pixels on each side if open."""
        if boundary == "periodic":
            return Canvas(tuple(frame), tuple(frame), (0,) * len(frame))
        shape, offset = [], []
        for length, size in zip(frame, kernel, strict=True):
            seen = length + size - 1
            shape.append(fast_size(seen + 2 * margin) if seen > 1 else 1)
            offset.append((size - 1) // 2 + (shape[-1] - seen) // 2)
        return Canvas(tuple(shape), tuple(frame), tuple(offset))

    def finer(self, factors: Sequence[int]) -> "Canvas":
        """The same canvas with each pixel divided into `factors` along the axes."""
        return Canvas(*(tuple(n * f for n, f in zip(sizes, factors, strict=True)) for sizes in self))

    def within(self, other: "Canvas", corner: Sequence[int]) -> "Canvas":
        """Where this grid lies on another's, if its frame starts at `corner` of that one's."""
        starts = (
            theirs + at - own for theirs, at, own in zip(other.offset, corner, self.offset, strict=True)
        )
        return Canvas(other.shape, self.shape, tuple(starts))

    def embed(self, image: Tensor) -> Tensor:
        """The frame on the canvas, with zeros round it."""
        return image if self.shape == self.frame else pad(image, self.offset, self.shape)

    def crop(self, image: Tensor) -> Tensor:
        """The frame of a canvas: the adjoint of `embed`."""
        for axis in range(1, len(self.shape) + 1):
            image = image.narrow(-axis, self.offset[-axis], self.frame[-axis])
        return image


def fill(image: Tensor, mask: Tensor) -> Tensor:
    """`image`, with the pixels where `mask` is 0 continued smoothly from the nearest valid ones.

    Args:
        image: The values.
        mask: 1 at the pixels to keep. One with a weight between 0 and 1 is blended with its surroundings.

    Returns:
        The filled image.

    Shape:
        `(samples, *space)` throughout.

    Examples:
        >>> import torch
        >>> fill(torch.tensor([[2.0, 2, 0, 2, 2]]), torch.tensor([[1.0, 1, 0, 1, 1]]))
        tensor([[2., 2., 2., 2., 2.]])
    """
    # A positive kernel that decays exponentially, so that near pixels dominate; far from any, the
    # small constant hands over to the mean.
    response = 1 / (1 + 4 * laplacian_response(image))
    mean = average(image, mask)
    continued = filtered(mask * (image - mean), response) / (filtered(mask, response) + 1e-4)
    return (mean + continued).lerp(image, mask)


def mirrored(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Pad an axis by reflection. The padding may be longer than the axis."""
    length = values.shape[axis]
    index = torch.arange(-before, length + after, device=values.device) % (2 * length)
    return values.index_select(axis, torch.minimum(index, 2 * length - 1 - index))
