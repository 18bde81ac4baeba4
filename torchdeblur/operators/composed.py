"""Linear maps that are built from others: one after a decimation, and several side by side."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .binned import binned, decimated, enlarged, interleaved


class Sampled(NamedTuple):
    """A map whose data are then recorded by larger pixels.

    Attributes:
        inner: The map to data on the fine grid.
        factors: The sides of a block.
        point: Whether a pixel is the first of its block, and not the mean.
    """

    inner: Any
    factors: tuple[int, ...]
    point: bool

    @property
    def gain(self) -> Any:
        """That of `inner`."""
        return self.inner.gain

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return (decimated if self.point else binned)(self.inner.forward(image), self.factors)

    def adjoint(self, data: Tensor) -> Tensor:
        """Hᵀy."""
        if self.point:
            return self.inner.adjoint(interleaved(data, self.factors, [0] * len(self.factors)))
        return self.inner.adjoint(enlarged(data, self.factors) / math.prod(self.factors))

    def sample(self, image: Tensor) -> Tensor:
        """The mean of each block."""
        return binned(self.inner.sample(image), self.factors)

    def spread(self, data: Tensor) -> Tensor:
        """Each datum over its whole block."""
        return self.inner.spread(enlarged(data, self.factors))


class Stack(NamedTuple):
    """Maps of one scene, each of gain 1, whose data lie end to end along the first axis of space."""

    parts: tuple[Any, ...]
    gain: float = 1.0

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return torch.cat([part.forward(image) for part in self.parts], 1)

    def adjoint(self, data: Tensor) -> Tensor:
        """Hᵀy."""
        views = zip(self.parts, data.chunk(len(self.parts), 1), strict=True)
        return torch.stack([part.adjoint(view) for part, view in views]).sum(0)

    def sample(self, image: Tensor) -> Tensor:
        """Each part's."""
        return torch.cat([part.sample(image) for part in self.parts], 1)

    def spread(self, data: Tensor) -> Tensor:
        """The mean of the parts'."""
        views = zip(self.parts, data.chunk(len(self.parts), 1), strict=True)
        return torch.stack([part.spread(view) for part, view in views]).mean(0)
