"""Saturated lights, which break the linear model of a blur."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...samples import average
from ..entry import Images

# Values this near the largest count as clipped; JPEG leaves a plateau about that uneven.
_NEAR = 0.96
# A plateau holds more pixels in its top fifth than this share of all that are near it. A peak that was
# not clipped thins out towards its top.
_PLATEAU = 0.3
_LEAST_PIXELS = 8
# Where the mean is above this share of the largest value, white is the paper or the sky and not a light.
_DARK = 0.65


def saturated(observed: Tensor, mask: Tensor) -> Tensor:
    """True at the clipped pixels of `(B, C, H, W)`, in images that are mostly darker than they."""
    observed = observed.detach()
    top = observed.amax((1, 2, 3), keepdim=True)
    near = observed > _NEAR * top
    flat = (observed > (4 + _NEAR) / 5 * top).sum((1, 2, 3), keepdim=True)
    clipped = (flat > _PLATEAU * near.sum((1, 2, 3), keepdim=True)) & (flat >= _LEAST_PIXELS)
    return near & (clipped & (average(observed, mask) < _DARK * top))


def widened(region: Tensor, reach: int) -> Tensor:
    """A boolean map grown by `reach` pixels along its last two axes."""
    for axis, sides in ((-1, (reach, reach)), (-2, (0, 0, reach, reach))):
        padded, length = functional.pad(region, sides), region.shape[axis]
        for start in range(2 * reach + 1):
            region = region | padded.narrow(axis, start, length)
    return region


def restore_round(solver: nn.Module, images: Images, lights: Tensor, psf: Tensor, sigma: Tensor) -> Tensor:
    """The solver's result, for kernels `(B, k, k)`, with the clipped pixels left out of the data."""
    clipped = lights.to(images.mask.dtype)
    return solver(images.observed, psf[:, None], sigma=sigma, mask=images.mask * (1 - clipped))
