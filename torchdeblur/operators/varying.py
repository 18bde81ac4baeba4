"""A blur that varies over the field."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .canvas import Canvas
from .fourier import fast_size, filtered, power, transfer_function
from .protocol import SameGrid, boost


class _Fields(NamedTuple):
    power: Tensor
    patches: Tensor
    pixels: tuple[Tensor, ...]
    tents: tuple[Tensor, ...]


class VaryingBlur(_Fields, SameGrid):
    """Hx = Σ pᵢ ∗ (wᵢ x), where the tent functions wᵢ round the nodes of a grid sum to one.

    Each term is computed on the patch where its tent is not zero, so the cost does not grow with the
    number of nodes. Every tensor has a first axis of 1, since all samples share the grid.

    Attributes:
        power: The mean of |H|² over the nodes, on the canvas.
        patches: The transfer function of each node on its patch.
        pixels: For each axis, the canvas index of each pixel of each node's patch.
        tents: For each axis, the weight of those pixels.
    """

    is_circulant = False

    @staticmethod
    def of(psfs: Tensor, canvas: Canvas) -> "VaryingBlur":
        """The blur by kernels shaped `(1, *grid, *kernel)`."""
        dims = len(canvas.shape)
        grid, kernel = psfs.shape[1 : 1 + dims], psfs.shape[1 + dims :]
        axes = [_tents(grid[axis], kernel[axis], canvas, axis, psfs) for axis in range(dims)]
        nodes = psfs.reshape(-1, *kernel)
        return VaryingBlur(
            torch.div(
                sum(power(transfer_function(node, canvas.shape)) for node in nodes.split(1)), len(nodes)
            ),
            transfer_function(nodes, [pixels.shape[-1] for pixels, _ in axes]).unsqueeze(0),
            tuple(pixels for pixels, _ in axes),
            tuple(tents for _, tents in axes),
        )

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return self._paste(self._filter(self._weigh(self._cut(image)), self.patches), image)

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀx."""
        return self._paste(self._weigh(self._filter(self._cut(image), self.patches.conj())), image)

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀx."""
        return self.forward(self.adjoint(image))

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """See `Operator.boosted_adjoint`."""
        return self._replace(patches=self.patches * boost(power(self.patches), damping.unsqueeze(1))).adjoint(
            image
        )

    def circulant(self, data: Tensor, weight: Tensor) -> None:
        """None: no one OTF describes this blur."""

    def _cut(self, image: Tensor) -> Tensor:
        """From `(samples, *canvas)` to `(samples, *grid, *patch)`."""
        for axis, pixels in enumerate(self.pixels):
            place = 1 + 2 * axis
            image = image.index_select(place, pixels.flatten()).unflatten(place, pixels.shape[1:])
            image = image.movedim(place, 1 + axis)
        return image

    def _paste(self, patches: Tensor, like: Tensor) -> Tensor:
        """The adjoint of `_cut`."""
        for axis in reversed(range(len(self.pixels))):
            place = 1 + 2 * axis
            patches = patches.movedim(1 + axis, place).flatten(place, place + 1)
            shape = (*patches.shape[:place], like.shape[1 + axis], *patches.shape[place + 1 :])
            patches = patches.new_zeros(shape).index_add(place, self.pixels[axis].flatten(), patches)
        return patches

    def _weigh(self, patches: Tensor) -> Tensor:
        dims = len(self.tents)
        for axis, tents in enumerate(self.tents):
            shape = [1] * (1 + 2 * dims)
            shape[1 + axis], shape[1 + dims + axis] = tents.shape[1:]
            patches = patches * tents.reshape(shape)
        return patches

    def _filter(self, patches: Tensor, responses: Tensor) -> Tensor:
        flat = patches.reshape(-1, *patches.shape[-len(self.pixels) :])
        each = responses.expand(len(patches), *responses.shape[1:]).flatten(0, 1)
        return filtered(flat, each).reshape(patches.shape)


def _tents(nodes: int, size: int, canvas: Canvas, axis: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Along one axis, the pixels of each node's patch and their weights, both `(1, nodes, patch)`."""
    length, cell = canvas.shape[axis], canvas.frame[axis] / nodes
    first = canvas.offset[axis] + cell / 2 - 0.5
    starts = [0] + [max(0, math.floor(first + (node - 1) * cell)) for node in range(1, nodes)]
    stops = [min(length, math.ceil(first + (node + 1) * cell)) for node in range(nodes - 1)] + [length]
    patch = fast_size(max(stop - start for start, stop in zip(starts, stops, strict=True)) + size - 1)
    pixels = torch.tensor(starts, device=like.device)[:, None] + torch.arange(patch, device=like.device)
    pixels = pixels - size // 2
    position = ((pixels.to(like.dtype) - first) / cell).clamp(0, nodes - 1)
    tents = (1 - (position - torch.arange(nodes, device=like.device)[:, None]).abs()).relu()
    return (pixels % length)[None], (tents * ((pixels >= 0) & (pixels < length)))[None]
