"""Complex echoes `(samples, depth, line)` at baseband, where they can be interpolated and moved."""

import math

import torch
from torch import Tensor

from .._utils.batch import TINY, total


def carrier(echoes: Tensor, axis: int = 1) -> Tensor:
    """The mean frequency along an axis in radians a sample: the autocorrelation's phase at a lag of 1."""
    length = echoes.shape[axis] - 1
    lagged = total(echoes.narrow(axis, 1, length) * echoes.narrow(axis, 0, length).conj())
    return torch.atan2(lagged.imag, lagged.real + TINY)


def demodulated(echoes: Tensor, axis: int = 1) -> Tensor:
    """The echoes without their carrier along an axis."""
    steps = torch.arange(echoes.shape[axis]).to(echoes.real).reshape(-1, *[1] * (2 - axis))
    return echoes * torch.exp(-1j * carrier(echoes, axis) * steps)


def upsampled(echoes: Tensor, factor: int) -> Tensor:
    """Baseband echoes by Fourier interpolation. Sample `i` becomes sample `factor * i`."""
    for axis in (1, 2) if factor > 1 else ():
        spectrum, length = torch.fft.fft(echoes.movedim(axis, -1)), echoes.shape[axis]
        low, high = spectrum.tensor_split([(length + 1) // 2], -1)
        zeros = spectrum.new_zeros(*spectrum.shape[:-1], length * (factor - 1))
        echoes = factor * torch.fft.ifft(torch.cat([low, zeros, high], -1)).movedim(-1, axis)
    return echoes


def moved(echoes: Tensor, down: float, across: float) -> Tensor:
    """Baseband echoes, moved round a circle by any number of samples."""
    rows, columns = (torch.fft.fftfreq(length).to(echoes.real) for length in echoes.shape[1:])
    return torch.fft.ifft2(
        torch.fft.fft2(echoes) * torch.exp(-2j * math.pi * (down * rows[:, None] + across * columns))
    )
