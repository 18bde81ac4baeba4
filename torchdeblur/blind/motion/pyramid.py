"""The image pyramid for coarse-to-fine kernel estimation, from a blur of a few pixels to full resolution."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.batch import average, root
from ...operators.canvas import Canvas, fill
from ...operators.fourier import laplacian_response
from ...psf.kernels import normalised

RATIO = math.sqrt(2)
# The kernel's side at the coarsest scale.
_COARSEST = 7
# Images are normalised to this standard deviation, typical of a photograph in [0, 1].
_CONTRAST = 0.22
# A downsampled pixel is valid if more than this fraction of its footprint is.
_LEAST_COVERAGE = 0.7


class Level(NamedTuple):
    """One scale. Images are `(B, crops, *canvas)`.

    Attributes:
        observed: The grey image, with masked pixels and the padding filled in.
        mask: 1 where it was observed.
        variance: The variance of its noise, `(B, 1, 1, 1)`.
        laplacian: The frequency response of ∇ᵀ∇ on the canvas.
        size: The kernel's side.
        scale: The size of this image relative to full resolution.
    """

    observed: Tensor
    mask: Tensor
    variance: Tensor
    laplacian: Tensor
    size: int
    scale: float


def depth(size: int) -> int:
    """The number of scales for a kernel of this side."""
    return 1 + max(0, round(math.log(size / _COARSEST, RATIO)))


def pyramid(grey: Tensor, mask: Tensor, sigma: Tensor, size: int, boundary: str) -> tuple[Level, ...]:
    """The scales of crops `(B, crops, h, w)`, finest first."""
    centred = (grey - average(grey, mask)) * mask
    gain = _CONTRAST / root(average(centred.square(), mask) + sigma.square())
    levels: list[Level] = []
    for scale in (RATIO**-index for index in range(depth(size))):
        image, valid = centred * gain, mask
        if levels:
            frame = [max(1, round(length * scale)) for length in grey.shape[-2:]]
            image, coverage = (
                functional.interpolate(values, frame, mode="bilinear", antialias=True)
                for values in (image, mask)
            )
            valid = (coverage > _LEAST_COVERAGE).to(mask.dtype)
            image = image * valid / coverage.clamp_min(_LEAST_COVERAGE)
        side = 2 * math.ceil((size * scale - 1) / 2) + 1
        canvas = Canvas.around(image.shape[-2:], (side, side), boundary)
        image, valid = canvas.embed(image), canvas.embed(valid)
        filled = fill(image.flatten(0, 1), valid.flatten(0, 1))
        variance = (sigma * gain * scale).square()
        levels.append(
            Level(filled.reshape(image.shape), valid, variance, laplacian_response(filled), side, scale)
        )
    return tuple(levels)


def enlarged(kernel: Tensor, factor: float, size: int) -> Tensor:
    """Kernels `(B, k, k)` magnified about their centre, on `size` × `size` pixels."""
    old, new = (
        torch.arange(n, dtype=kernel.dtype, device=kernel.device) - n // 2 for n in (kernel.shape[-1], size)
    )
    weights = (1 - (new[:, None] / factor - old).abs()).relu()
    return normalised(weights @ kernel @ weights.T)
