"""Restoring a camera's picture during training, the way that the pipeline restores such a file."""

from typing import Any

import torch
from torch import Tensor

from torchdeblur import UnrolledNet
from torchdeblur._utils import srgb


def restored_picture(solver: Any, picture: Tensor, psf: Tensor, *, linear: bool) -> Tensor:
    """A solver's result with clipped pixels masked, in the picture's encoding."""
    y, valid = srgb.decode(picture) if linear else picture, picture < 1
    # A channel that is nearly all white has nothing else to be restored from.
    valid = valid | (valid.float().mean((-2, -1), keepdim=True) < 0.25)
    own = getattr(solver, "noise", None)
    if linear and isinstance(solver, UnrolledNet):
        solver.noise = "camera"
    try:
        image = solver(y, psf, mask=valid)
    finally:
        if own is not None:
            solver.noise = own
    image = srgb.encode(image) if linear else image
    return torch.where(valid, image, 1).clamp_max(1)
