"""Real pairs of a blurred and a sharp image: their shift and exposure, and the kernel between them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import simulate
from .._utils.batch import TINY
from .._utils.errors import InputError
from ..operators import Canvas
from ..operators.canvas import mirrored
from ..operators.fourier import (
    filtered,
    from_spectrum,
    laplacian_response,
    periodic_spectrum,
    power,
    spectrum,
)
from ..operators.iterative import projected_gradients

# The two images may be shifted by this many pixels, or by a quarter of their side if that is less.
_MOST_SHIFT = 16
# Without a PSF, the exposures are compared after smoothing over about this many pixels, which hides the blur.
_SMOOTHING = 10.0
# Two images of one scene correlate at least this well, once they are matched.
_LEAST_CORRELATION = 0.3
_KERNEL_STEPS = 300
# A kernel is fitted to the middle of each pair, of at most this side, by the number of axes.
_FITTED_SIDE = {1: 4096, 2: 256, 3: 80}


def matched(blurred: Tensor, sharp: Tensor, dims: int, psf: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """A pair `(..., *space)`, cut to the part that both show, with the blurred one in the sharp one's units.

    The shift is found in whole pixels. Each plane or channel gets a gain and an offset of its own.
    """
    if blurred.shape != sharp.shape:
        raise InputError(f"the blurred image is {tuple(blurred.shape)}, the sharp one {tuple(sharp.shape)}")
    leading, expected = sharp.shape[:-dims], sharp.reshape(-1, *sharp.shape[-dims:])
    if psf is not None:
        for axis, size in enumerate(psf.shape[-dims:], start=-dims):
            expected = mirrored(expected, axis, (size - 1) // 2, size // 2)
        expected = simulate.blur(expected, psf, spatial_dims=dims)
    blurred = blurred.reshape(expected.shape)
    shift = _shift(blurred, expected)
    own, other = (_overlap([sign * by for by in shift], blurred.shape[1:]) for sign in (1, -1))
    blurred, expected = blurred[own], expected[other]
    seen, expected = (one if psf is not None else _smoothed(one) for one in (blurred, expected))
    space = tuple(range(1, dims + 1))
    (level, mean), pair = (one.mean(space, keepdim=True) for one in (seen, expected)), (seen, expected)
    seen, expected = (one - one.mean(space, keepdim=True) for one in pair)
    if torch.cosine_similarity(seen.flatten(), expected.flatten(), 0, TINY) < _LEAST_CORRELATION:
        raise InputError("the blurred image and the sharp one do not show the same scene")
    # The sharp image has the less noise, so the other is regressed on it.
    gain = (seen * expected).mean(space, keepdim=True) / (expected.square().mean(space, keepdim=True) + TINY)
    blurred = (blurred - level) / torch.where(gain > 0, gain, 1) + mean
    return blurred.reshape(*leading, *blurred.shape[1:]), sharp[other]


def fitted_kernel(pairs: Sequence[tuple[Tensor, Tensor]], dims: int, size: int) -> Tensor:
    """The non-negative kernel of this side that best turns each matched sharp image into its blurred one."""
    shape = [min(_FITTED_SIDE[dims], *(sharp.shape[axis] for _, sharp in pairs)) for axis in range(-dims, 0)]
    sizes = [min(size, (length // 2 - 1) | 1) for length in shape]

    def differences(image: Tensor) -> Tensor:
        offset = [(whole - part) // 2 for whole, part in zip(image.shape[-dims:], shape, strict=True)]
        middle = Canvas(image.shape[-dims:], tuple(shape), tuple(offset)).crop(image).reshape(-1, *shape)
        return torch.cat([middle - middle.roll(1, axis) for axis in range(1, dims + 1)])

    # On differences, the scene's fine detail counts as much as its coarse shapes.
    blurred, sharp = (torch.cat([differences(pair[side]) for pair in pairs]) for side in (0, 1))
    support = Canvas(tuple(shape), tuple(sizes), (0,) * dims)
    inner = Canvas(tuple(shape), tuple(n - k for n, k in zip(shape, sizes, strict=True)), tuple(sizes))
    valid, scenes = inner.embed(torch.ones_like(inner.crop(sharp[:1]))), spectrum(sharp)
    norm = power(scenes).sum(0).amax() + TINY

    def correlated(data: Tensor) -> Tensor:
        return (
            support.crop(from_spectrum((spectrum(valid * data) * scenes.conj()).sum(0, keepdim=True), shape))
            / norm
        )

    def matrix(kernel: Tensor) -> Tensor:
        return correlated(from_spectrum(spectrum(support.embed(kernel)) * scenes, shape))

    target = correlated(blurred.roll([side // 2 for side in sizes], list(range(1, dims + 1))))
    kernel = projected_gradients(matrix, target, torch.zeros_like(target), _KERNEL_STEPS, torch.relu)[0]
    return kernel / (kernel.sum() + TINY)


def _overlap(shift: Sequence[int], shape: Sequence[int]) -> Any:
    """The index of the part of a shifted image that the other one shows too."""
    return ..., *(slice(max(0, by), length + min(0, by)) for by, length in zip(shift, shape, strict=True))


def _shift(moved: Tensor, still: Tensor) -> list[int]:
    """How far `moved` lies along each axis from `still`: the peak of the correlation of their edges."""
    shape = still.shape[1:]
    first, second = (periodic_spectrum(one) for one in (moved, still))
    # The root of the Laplacian sharpens the peak, yet leaves it near the middle of a long blur.
    weighted = (first * second.conj()).sum(0, keepdim=True) * laplacian_response(still).sqrt()
    reach = [min(_MOST_SHIFT, length // 4) for length in shape]
    near = from_spectrum(weighted, shape)[0].roll(reach, list(range(len(shape))))
    near = near[tuple(slice(2 * one + 1) for one in reach)]
    peak = torch.unravel_index(near.argmax(), near.shape)
    return [int(place) - one for place, one in zip(peak, reach, strict=True)]


def _smoothed(image: Tensor) -> Tensor:
    return filtered(image, (-(_SMOOTHING**2) / 2 * laplacian_response(image)).exp())
