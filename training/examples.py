"""The batches that a task trains on."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdeblur._utils.errors import InputError


class Example(NamedTuple):
    """A batch of `(B, C, *space)` tensors.

    Attributes:
        observed: The blurred, noisy frames.
        truth: The sharp scene under each frame; the frame itself if there are no sharp images.
        psf: Each frame's kernel.
        scene: The whole sharp crops, which are larger than the frames.
        noise: The noise in the frames; zeros for real pairs.

    Examples:
        >>> Example._fields
        ('observed', 'truth', 'psf', 'scene', 'noise')
    """

    observed: Tensor
    truth: Tensor
    psf: Tensor
    scene: Tensor
    noise: Tensor


class Pictures(Example):
    """A batch of `camera_share`, which is clipped and compressed, and is restored as it is stored."""


class CameraPictures(Pictures):
    """Such a batch that is restored in linear light."""


def as_example(batch: Any, *, paired: bool, has_psf: bool) -> Example:
    """A plain loader's batch: the blurred images, then the sharp ones if it is `paired`, then any PSFs."""
    parts = [batch] if isinstance(batch, Tensor) else batch
    if not isinstance(parts, list | tuple) or len(parts) not in (1 + paired + has_psf, 2 + paired):
        wanted = ", ".join(["blurred", *["sharp"] * paired, *["psf"] * has_psf])
        raise InputError(
            f"this task takes batches ({wanted}); td.collate makes them where the PSFs differ in size"
        )
    observed, truth = parts[0], parts[int(paired)]
    psf: Any = parts[1 + paired] if len(parts) == 2 + paired else None
    if isinstance(psf, Tensor) and psf.ndim == observed.ndim - 1 > 2:
        psf = psf[:, None]
    return Example(observed, truth, psf, truth, torch.zeros_like(observed))
