"""The size of a kernel's array: how far its light reaches, and cutting or padding it round a centre."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def resized(kernel: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A kernel cropped, or padded with zeros, about its centre."""
    return window(kernel, [n // 2 for n in kernel.shape], shape)


def stack(kernels: Sequence[np.ndarray]) -> np.ndarray:
    """Kernels of any sizes on a new first axis, padded to the largest."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return np.stack([resized(kernel, shape) for kernel in kernels])


def window(values: np.ndarray, middle: Any, shape: Any, fill: float = 0.0) -> np.ndarray:
    """The part of an array round the pixel `middle`, with `fill` beyond its edges."""
    low = np.asarray(middle) - np.asarray(shape) // 2
    high = low + shape
    inside = values[tuple(slice(max(a, 0), b) for a, b in zip(low, high, strict=True))]
    return np.pad(inside, np.stack([-low, high - values.shape], 1).clip(0), constant_values=fill)


def radii(kernel: np.ndarray, lost: float) -> list[int]:
    """How far from its centre, on each axis, a kernel holds all but a fraction `lost` of its light."""
    found = []
    for axis, length in enumerate(kernel.shape):
        profile = np.abs(np.moveaxis(kernel, axis, 0)).reshape(length, -1).sum(1)
        within = np.bincount(np.abs(np.arange(length) - length // 2), profile).cumsum()
        found.append(int(np.searchsorted(within, (1 - lost) * within[-1])))
    return found
