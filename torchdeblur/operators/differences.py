"""Finite differences."""

import torch
from torch import Tensor


class Gradient:
    """Circular forward differences: `(samples, *space)` to `(samples, axes, *space)`."""

    @staticmethod
    def forward(image: Tensor) -> Tensor:
        """∇x."""
        return torch.stack([image.roll(-1, axis) for axis in range(1, image.ndim)], 1) - image.unsqueeze(1)

    @staticmethod
    def adjoint(field: Tensor) -> Tensor:
        """∇ᵀv, which is minus the divergence."""
        first, *rest = [part.roll(1, axis) - part for axis, part in enumerate(field.unbind(1), start=1)]
        return sum(rest, first)
