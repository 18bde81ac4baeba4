"""Circular filtering by real FFTs over every axis but the first."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._utils.checks import broadcasts
from .._utils.tracing import readable, untracked

# The cost of an axis per pixel, as measured on a CPU, for lengths with one to five factors of 2.
_COST = (1.11, 1.05, 1.045, 1.025, 1.0)
# On a CPU, a batch or a volume of more pixels than these is filtered in slabs of about that many. The FFT's
# temporary arrays then stay in the cache, and are not fetched from the operating system on every call.
_LARGE_BATCH, _LARGE_VOLUME, _SLAB = 2**21, 2**22, 2**19


def fast_size(least: int) -> int:
    """The length of at least `least`, even and with no prime above 7, at which an FFT should be fastest."""
    if least <= 2:
        return least
    best, least_cost, size = least, math.inf, least + least % 2
    while size < least_cost:
        rest, twos = size, 0
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest, twos = rest // prime, twos + (prime == 2)
        cost = size * _COST[min(twos, len(_COST)) - 1]
        if rest == 1 and cost < least_cost:
            best, least_cost = size, cost
        size += 2
    return best


def spectrum(image: Tensor) -> Tensor:
    """The real FFT of each sample."""
    return torch.fft.rfftn(image, dim=tuple(range(1, image.ndim)))


def from_spectrum(values: Tensor, shape: Sequence[int], norm: str = "backward") -> Tensor:
    """The inverse of `spectrum`, for samples of the given shape. `norm` is that of `torch.fft`."""
    return torch.fft.irfftn(values, s=tuple(shape), dim=tuple(range(1, values.ndim)), norm=norm)


def filtered(image: Tensor, response: Tensor, *, scaled: bool = False) -> Tensor:
    """Each sample, multiplied by `response` in the Fourier domain.

    A response that is `scaled` has been divided by the number of pixels, which saves the inverse a pass.
    """
    if image.requires_grad and not response.requires_grad and readable(image):
        return _FixedFilter.apply(image, response, scaled)
    norm = "forward" if scaled else "backward"
    if untracked(image, response) and image.is_cpu and broadcasts(response.shape[:-1], image.shape[:-1]):
        if image.ndim == 4 and math.prod(image.shape[1:]) > _LARGE_VOLUME:
            return _filtered_in_slabs(image, response, norm)
        if len(image) > 1 and image.numel() > _LARGE_BATCH:
            return _filtered_in_groups(image, response, norm)
    return from_spectrum(multiplied(spectrum(image), response), image.shape[1:], norm)


def multiplied(temporary: Tensor, response: Tensor) -> Tensor:
    """The product, in place if nothing records it: fresh memory costs more than the arithmetic."""
    fits = untracked(temporary, response) and broadcasts(response.shape, temporary.shape)
    return temporary.mul_(response) if fits else temporary * response


def _filtered_in_groups(batch: Tensor, response: Tensor, norm: str) -> Tensor:
    """`filtered`, a few samples at a time."""
    result, count = torch.empty_like(batch), max(1, len(batch) * _SLAB // batch.numel())
    responses = response.expand(*batch.shape[:-1], -1)
    for source, own, target in zip(*(one.split(count) for one in (batch, responses, result)), strict=True):
        target.copy_(from_spectrum(spectrum(source).mul_(own), batch.shape[1:], norm))
    return result


def _filtered_in_slabs(volume: Tensor, response: Tensor, norm: str) -> Tensor:
    """`filtered`, a few planes and then a few rows at a time, so that each pass stays in the cache."""
    depth, *plane = volume.shape[1:]
    values = volume.new_empty(*volume.shape[:-1], plane[1] // 2 + 1, dtype=volume.dtype.to_complex())
    planes, rows = (max(1, length * _SLAB // volume.numel()) for length in (depth, plane[0]))
    for source, target in zip(volume.split(planes, 1), values.split(planes, 1), strict=True):
        target.copy_(torch.fft.rfft2(source))
    for part, gain in zip(values.split(rows, 2), response.expand_as(values).split(rows, 2), strict=True):
        part.copy_(torch.fft.ifft(torch.fft.fft(part, dim=1).mul_(gain), dim=1, norm=norm))
    result = torch.empty_like(volume)
    for source, target in zip(values.split(planes, 1), result.split(planes, 1), strict=True):
        target.copy_(torch.fft.irfft2(source, s=plane, norm=norm))
    return result


class _FixedFilter(torch.autograd.Function):
    """A filter's backward pass is its conjugate. Autograd's own runs a complex FFT, at twice the cost."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, response: Tensor, scaled: bool) -> Tensor:
        ctx.scaled = scaled
        # Saved, not kept on ctx, so that a recomputed segment can drop it.
        ctx.save_for_backward(response)
        ctx.save_for_forward(response)
        return filtered(image.detach(), response, scaled=scaled)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return filtered(gradient, ctx.saved_tensors[0].conj(), scaled=ctx.scaled), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return filtered(tangent, ctx.saved_tensors[0], scaled=ctx.scaled)


def power(response: Tensor) -> Tensor:
    """|response|², with a derivative at zero."""
    return response.real.square() + response.imag.square()


def pad(image: Tensor, before: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Zeros of the given last axes, with `image` set in at the offset `before`."""
    amounts = []
    for axis in range(1, len(shape) + 1):
        amounts += [before[-axis], shape[-axis] - before[-axis] - image.shape[-axis]]
    return functional.pad(image, amounts)


def transfer_function(psf: Tensor, shape: Sequence[int], shift: Sequence[int] | None = None) -> Tensor:
    """The optical transfer function (OTF) of kernels `(samples, *kernel)` on a circular grid.

    A kernel's centre is index `size // 2`, and one larger than the grid wraps round it.
    With `shift`, the blur also moves that index to 0.
    """
    sizes = psf.shape[1:]
    turns = [-(-size // length) for size, length in zip(sizes, shape, strict=True)]
    wrapped = pad(psf, [0] * len(shape), [n * length for n, length in zip(turns, shape, strict=True)])
    for axis, (n, length) in enumerate(zip(turns, shape, strict=True), start=1):
        if n > 1:
            wrapped = wrapped.unflatten(axis, (n, length)).sum(axis)
    moves = [-(size // 2 + by) for size, by in zip(sizes, shift or [0] * len(sizes), strict=True)]
    return spectrum(wrapped.roll(moves, list(range(1, psf.ndim))))


def laplacian_response(like: Tensor) -> Tensor:
    """The response of ∇ᵀ∇ for circular forward differences, on the grid of `like`."""
    response = like.new_zeros([1] * like.ndim)
    for axis in range(1, like.ndim):
        length = like.shape[axis]
        count = length // 2 + 1 if axis == like.ndim - 1 else length
        angle = torch.arange(count, dtype=like.dtype, device=like.device) * (math.pi / length)
        response = response + (2 * angle.sin()).square().reshape(-1, *[1] * (like.ndim - 1 - axis))
    return response


def periodic_spectrum(image: Tensor) -> Tensor:
    """`spectrum`, without what the jumps between opposite borders add to it; see Moisan (2011)."""
    jumps, laplacian = torch.zeros_like(image), laplacian_response(image)
    for axis in range(1, image.ndim):
        last = torch.arange(image.shape[axis], device=image.device) == image.shape[axis] - 1
        ends = (last.flip(0).to(image) - last.to(image)).reshape(-1, *[1] * (image.ndim - 1 - axis))
        jumps = torch.addcmul(jumps, ends, image.narrow(axis, -1, 1) - image.narrow(axis, 0, 1))
    return spectrum(image) + spectrum(jumps) * ((laplacian > 0) / (laplacian + 1e-9))
