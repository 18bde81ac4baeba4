"""Circular filtering by real FFTs over every axis but the first."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional


def fast_size(least: int) -> int:
    """The first length of at least `least` at which a real FFT is fast: even, with no prime above 7."""
    if least <= 2:
        return least
    size = least + least % 2
    while True:
        rest = size
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 2


def spectrum(image: Tensor) -> Tensor:
    """The real FFT of each sample."""
    return torch.fft.rfftn(image, dim=tuple(range(1, image.ndim)))


def from_spectrum(values: Tensor, shape: Sequence[int]) -> Tensor:
    """The inverse of `spectrum`, for samples of the given shape."""
    return torch.fft.irfftn(values, s=tuple(shape), dim=tuple(range(1, values.ndim)))


def filtered(image: Tensor, response: Tensor) -> Tensor:
    """Each sample, multiplied by `response` in the Fourier domain."""
    return from_spectrum(spectrum(image) * response, image.shape[1:])


def power(response: Tensor) -> Tensor:
    """|response|², with a derivative at zero."""
    return response.real.square() + response.imag.square()


def pad(image: Tensor, before: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Zeros of the given last axes, with `image` set in at the offset `before`."""
    amounts = []
    for axis in range(1, len(shape) + 1):
        amounts += [before[-axis], shape[-axis] - before[-axis] - image.shape[-axis]]
    return functional.pad(image, amounts)


def transfer_function(psf: Tensor, shape: Sequence[int]) -> Tensor:
    """The spectrum of kernels `(samples, *kernel)` centred at `size // 2`, on a circular grid.

    A kernel larger than the grid wraps round it.
    """
    sizes = psf.shape[1:]
    turns = [-(-size // length) for size, length in zip(sizes, shape, strict=True)]
    wrapped = pad(psf, [0] * len(shape), [n * length for n, length in zip(turns, shape, strict=True)])
    for axis, (n, length) in enumerate(zip(turns, shape, strict=True), start=1):
        if n > 1:
            wrapped = wrapped.unflatten(axis, (n, length)).sum(axis)
    return spectrum(wrapped.roll([-(size // 2) for size in sizes], list(range(1, psf.ndim))))


def laplacian_response(like: Tensor) -> Tensor:
    """The response of ∇ᵀ∇ for circular forward differences, on the grid of `like`."""
    response = like.new_zeros([1] * like.ndim)
    for axis in range(1, like.ndim):
        length = like.shape[axis]
        count = length // 2 + 1 if axis == like.ndim - 1 else length
        angle = torch.arange(count, dtype=like.dtype, device=like.device) * (math.pi / length)
        response = response + (2 * angle.sin()).square().reshape(-1, *[1] * (like.ndim - 1 - axis))
    return response
