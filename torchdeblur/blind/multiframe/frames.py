"""The shapes in which a caller may give frames, their noise levels and their PSFs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils.axes import ends_in_colour
from ..._utils.checks import broadcasts
from ..._utils.conversions import as_float, as_tensor, result_dtype
from ..._utils.errors import InputError, InputTypeError
from ...core.batch import Layout, restore_layout
from ...psf.forms import is_kernel_list, stack_kernels
from ...psf.placement import centre_fft_order
from ...psf.validity import normalised_psf


def stacked(frames: Tensor | Sequence[Tensor]) -> Tensor:
    """The frames as one tensor of 3 to 5 axes, in the caller's type."""
    if isinstance(frames, list | tuple):
        shapes = [tuple(as_float("each frame", frame).shape) for frame in frames]
        if not shapes or any(len(shape) not in (2, 3) for shape in shapes):
            raise InputError(f"a list of frames must hold tensors (H, W) or (C, H, W), got shapes {shapes}")
        for index, shape in enumerate(shapes):
            if shape != shapes[0]:
                raise InputError(
                    f"frames must all have the same size, but frame 0 has shape {shapes[0]} and frame "
                    f"{index} has shape {shape}; crop them to the part that they share"
                )
        frames = torch.stack(list(frames))
    if not isinstance(frames, Tensor):
        raise InputTypeError(
            f"frames must be a torch.Tensor or a list of them, got {type(frames).__name__}; "
            "torch.as_tensor converts an array"
        )
    if not 3 <= frames.ndim <= 5 or 0 in frames.shape[-4:]:
        raise InputError(
            f"frames must be (B, T, C, H, W), (T, C, H, W) or (T, H, W), got shape {tuple(frames.shape)}"
        )
    if frames.ndim == 3 and ends_in_colour(frames.shape):
        raise InputError(
            f"frames of shape {tuple(frames.shape)} are one colour picture; give several, as (T, H, W, C)"
        )
    return frames


def five_axes(stack: Tensor) -> Tensor:
    """A view `(B, T, C, H, W)` of a tensor shaped like the caller's frames."""
    return stack[None, :, None] if stack.ndim == 3 else stack[None] if stack.ndim == 4 else stack


def frame_sigmas(sigma: Any, frames: Tensor) -> Any:
    """`sigma` with its axes lined up with the first axes of `frames`, unless it is a number."""
    if sigma is None or isinstance(sigma, int | float):
        return sigma
    level, axes = as_tensor("sigma", sigma), tuple(frames.shape[:-2])
    given = tuple(level.shape)
    if len(axes) == 3 and given == axes[1:2] != axes[:1]:
        level = level.unsqueeze(0)
    level = level.reshape(*level.shape, *[1] * (frames.ndim - level.ndim))
    if not broadcasts(level.shape, (*axes, 1, 1)):
        raise InputError(f"sigma of shape {given} must be a number or match the frames' first axes {axes}")
    return level.expand(*axes, 1, 1)


def frame_psfs(name: str, psf: Any, frames: Tensor) -> Tensor:
    """One kernel of sum 1 for each frame, `(B, T, h, w)`, from kernels that broadcast to that."""
    kernels = stack_kernels(psf) if is_kernel_list(psf) else as_tensor(name, psf)
    kernels, axes = kernels.to(frames), tuple(frames.shape[:2])
    if not 2 <= kernels.ndim <= 4 or not broadcasts(kernels.shape[:-2], axes):
        raise InputError(
            f"{name} must be (B, T, h, w), (T, h, w) or (h, w) with B={axes[0]} and T={axes[1]}, "
            f"got shape {tuple(kernels.shape)}"
        )
    return centre_fft_order(normalised_psf(kernels, 2), 2).expand(*axes, -1, -1)


def like_frame(image: Tensor, frames: Tensor) -> Tensor:
    """An image `(B, 1, C, H, W)`, in the type of the caller's frames and the shape of one of them."""
    axes = (frames.shape[0], frames.shape[2]) if frames.ndim == 5 else tuple(frames.shape[1:-2])
    return restore_layout(image.flatten(0, 2), Layout(axes, result_dtype(frames)))
