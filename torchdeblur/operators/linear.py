"""A linear operator of the caller's."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import whole_number
from .._utils.errors import InputTypeError


class Linear(nn.Module):
    """Any linear map from scenes to data, to give a solver in the place of a PSF.

    It must treat each image and each channel by itself, though not alike. The solver finds its norm, and
    gradients reach whatever parameters it has. A DeepInverse `LinearPhysics` needs no wrapping.

    Args:
        forward: A function or a module, from scenes `(B, C, *scene_shape)` to real data `(B, C, ...)`.
        scene_shape: The scene's 1 to 3 axes of space.
        adjoint: Its adjoint. By default autograd gives that, at about twice the cost.

    Shape:
        The solver's `y` is `(B, C, ...)`, and its result `(B, C, *scene_shape)`.

    Examples:
        Fill in every second pixel:

        >>> import torch, torchdeblur as td
        >>> sampling = td.operators.Linear(lambda x: x[..., ::2], (7,))
        >>> y = sampling(torch.arange(10.0, 17)[None, None])
        >>> td.Wiener()(y, sampling, sigma=0.01).round()
        tensor([[[10., 11., 12., 13., 14., 15., 16.]]])
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        scene_shape: Sequence[int],
        adjoint: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise InputTypeError("forward, and any adjoint, must be a function or a module")
        if not isinstance(scene_shape, Sequence):
            raise InputTypeError(f"scene_shape must be a shape such as (64, 64), got {scene_shape!r}")
        self.map, self.adjoint_map = forward, adjoint
        self.scene_shape = tuple(whole_number("scene_shape", length) for length in scene_shape)

    def forward(self, scene: Tensor) -> Tensor:
        """The data of some scenes."""
        return self.map(scene)


def is_operator(value: Any) -> bool:
    """Whether what was given as a PSF is a `Linear`, or has the methods of a DeepInverse physics."""
    return isinstance(value, Linear) or (hasattr(value, "A") and hasattr(value, "A_adjoint"))


def adjoint_of(forward: Callable[[Tensor], Tensor], scene: Tensor) -> Callable[[Tensor], Tensor]:
    """The adjoint of a linear map of scenes like this one, by autograd."""
    learns = forward(scene).requires_grad

    def adjoint(data: Tensor) -> Tensor:
        recorded = torch.is_grad_enabled() and (learns or data.requires_grad)
        with torch.inference_mode(False), torch.enable_grad():
            origin = torch.zeros(scene.shape, dtype=scene.dtype, device=scene.device, requires_grad=True)
            return torch.autograd.grad(forward(origin), origin, data, create_graph=recorded)[0]

    return adjoint
