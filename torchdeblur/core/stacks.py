"""Planes that share a scale: an image's channels, or a burst's frames."""

from typing import NamedTuple

from torch import Tensor

from ..noise.estimation import noise_level, scale_of
from .batch import Layout
from .calibration import LEAST_SIGMA
from .call import Call
from .inputs import prepare_planes, require_pixels


class Stack(NamedTuple):
    """Planes `(B, C, H, W)` or `(B, T, C, H, W)` in normalised units. Those along axis 1 share a scale.

    Attributes:
        observed: The data less the background; zero where the mask is.
        mask: 1 at valid pixels and 0 elsewhere. The axes after the second may share it.
        scale: Twice the mean absolute valid value.
        sigma: The standard deviation of each plane's noise, given or estimated.
        sigma_given: Which of the two.
    """

    observed: Tensor
    mask: Tensor
    scale: Tensor
    sigma: Tensor
    sigma_given: bool = False


def prepare_stack(call: Call, axes: tuple[int, ...]) -> tuple[Stack, Layout]:
    """Check a call's arguments, and normalise its planes, laid out on `axes`."""
    batch, layout = prepare_planes(call.y, call.sigma, call.mask, call.background)
    shape = (*axes, *batch.frame)
    shared = batch.mask.shape[0] == 1
    mask = batch.mask.expand(*axes[:2], *[1] * len(axes[2:]), -1, -1) if shared else batch.mask.reshape(shape)
    if len(axes) == 2:
        require_pixels(batch.mask)
    else:  # A frame may be missing as long as its burst has others.
        require_pixels(mask.flatten(1))
    images = (
        planes.expand(shape).movedim(1, -3).flatten(0, -4) for planes in (batch.observed.reshape(shape), mask)
    )
    scale = scale_of(*images).reshape(axes[0], 1, *axes[2:], 1, 1)
    each = scale.expand(*axes, 1, 1).reshape(-1, 1, 1)
    observed = batch.signal / each
    sigma = noise_level(observed, batch.mask) if batch.sigma is None else batch.sigma / each
    sigma = sigma.clamp_min(LEAST_SIGMA).reshape(*axes, 1, 1)
    return Stack(observed.reshape(shape), mask, scale, sigma, batch.sigma is not None), layout
