"""Kingsbury's dual-tree complex wavelet transform in 2-D."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._utils.devices import resident
from .._utils.errors import InputError
from ..operators.fourier import pad
from .frame import Bands, Frame

# Kingsbury's 14-tap Q-shift low-pass filter, as published to eight places.
_PUBLISHED = (
    0.00325314, -0.00388321, 0.03466035, -0.03887280, -0.11720389, 0.27529538, 0.75614564,
    0.56881042, 0.01186609, -0.10671180, 0.02382538, 0.01702522, -0.00543948, -0.00455690,
)  # fmt: skip


def _orthonormal(taps: Sequence[float]) -> np.ndarray:
    """The nearest filter that is orthogonal to its even shifts and has a zero at the Nyquist frequency."""
    low, signs = np.array(taps), (-1.0) ** np.arange(len(taps))
    shifts = [np.eye(len(low), k=shift) for shift in range(0, len(low), 2)]
    for _ in range(3):
        errors = [low @ shift @ low - (i == 0) for i, shift in enumerate(shifts)] + [signs @ low]
        slopes = [(shift + shift.T) @ low for shift in shifts] + [signs]
        low = low - np.linalg.lstsq(np.array(slopes), np.array(errors), rcond=1e-6)[0]
    return low


def _bank(low: np.ndarray, delay: int = 0) -> list[list[float]]:
    """Low-pass and high-pass taps in a window of 16."""
    high = low[::-1] * (-1.0) ** np.arange(len(low))
    return [np.pad(taps, (1 + delay, 1 - delay)).tolist() for taps in (low, high)]


_LOW = _orthonormal(_PUBLISHED)
# The second tree samples half-way between the first one's samples: at the first level by a delay of one
# pixel, and afterwards by the reversed filter, whose delay differs by half a sample.
_FIRST = [_bank(_LOW), _bank(_LOW, 1)]
_LATER = [_bank(_LOW), _bank(_LOW[::-1])]
_WINDOW = 16
# The orientation indices of the difference and the sum of each band's trees, in order of angle.
_ORDER = ((2, 3), (0, 5), (1, 4))


class DualTree(Frame):
    """The dual-tree complex wavelet transform: nearly shift-invariant, oriented, and four times redundant.

    Details are `(samples, 6, 2, height, width)`: the orientations, then the real and imaginary parts.
    The bands respond to edges at about 15°, 45°, 75°, 105°, 135° and 165°, anticlockwise from the
    horizontal. The transform is circular, on the image padded by zeros to a multiple of 2^levels.

    Args:
        levels: The number of decomposition levels.

    Raises:
        ValueError: `levels` is below 1.

    Shape:
        - Image: `(samples, H, W)`.
        - Details: `(samples, 6, 2, h, w)`. Each level halves the padded height and width.
        - Coarse band: `(samples, 2, 2, h, w)`, the four trees at the last level's size.

    References:
        Kingsbury (2001), [Complex wavelets for shift invariant analysis and filtering of
        signals](https://doi.org/10.1006/acha.2000.0343).

    Examples:
        Unlike a real separable transform, it distinguishes the two diagonals, 45° and 135°.

        >>> for line in (torch.eye(32).flip(0), torch.eye(32)):
        ...     energy = DualTree(levels=2).analyse(line[None]).details[1].square().sum((0, 2, 3, 4))
        ...     print(15 + 30 * int(energy.argmax()))
        45
        135
    """

    def __init__(self, levels: int = 4) -> None:
        super().__init__(levels)

    def gain(self, level: int, dims: int) -> float:
        """The root mean square of the magnitude of a complex coefficient of unit white noise.

        Args:
            level: The level, which does not affect it.
            dims: The number of spatial axes, always 2.

        Returns:
            √½.
        """
        return math.sqrt(0.5)

    def analyse(self, image: Tensor) -> Bands:
        """Apply the forward transform.

        Args:
            image: A batch `(samples, H, W)`.

        Returns:
            Its coefficients, with six complex bands at each level.

        Raises:
            ValueError: The samples are not 2-D.
        """
        if image.ndim != 3:
            raise InputError(f"the dual-tree transform is 2-D, got samples of shape {tuple(image.shape[1:])}")
        block = 2**self.levels
        image = pad(image, (0, 0), [-(-length // block) * block for length in image.shape[1:]])
        # Axes: sample, the tree down the columns, the tree along the rows, height, width.
        trees = (image / 2)[:, None, None].expand(-1, 2, 2, -1, -1)
        details = []
        for level in range(self.levels):
            banks = resident(image, _banks, level > 0)
            rows = torch.einsum("nabhwk,bjk->nabjhw", _windows(trees, 4), banks)
            parts = torch.einsum("nabjhwk,aik->nijabhw", _windows(rows, 4), banks).flatten(1, 2)
            trees = parts[:, 0]
            details.append(_orient(parts[:, 1:]))
        return Bands(tuple(details), trees)

    def synthesise(self, bands: Bands, shape: Sequence[int]) -> Tensor:
        """Apply the adjoint transform, which inverts `analyse`.

        Args:
            bands: The coefficients.
            shape: The height and width of the image that was analysed.

        Returns:
            The batch `(samples, *shape)`.
        """
        trees = bands.coarse
        for level in reversed(range(self.levels)):
            banks = resident(trees, _banks, level > 0)
            parts = torch.cat([trees[:, None], _unorient(bands.details[level])], 1).unflatten(1, (2, 2))
            rows = _overlap(torch.einsum("nijabhw,aik->knabjhw", parts, banks), 4)
            trees = _overlap(torch.einsum("nabjhw,bjk->knabhw", rows, banks), 4)
        return trees.sum((1, 2))[:, : shape[0], : shape[1]] / 2


def _banks(later: bool) -> list[list[list[float]]]:
    return _LATER if later else _FIRST


def _around(length: int, like: Tensor) -> Tensor:
    """The indices of a circular axis, extended by half a window on each side."""
    return (torch.arange(length + _WINDOW - 2, device=like.device) - (_WINDOW // 2 - 1)) % length


def _windows(values: Tensor, axis: int) -> Tensor:
    """Every second circular window along an axis, with the taps on a new last axis."""
    return values.index_select(axis, _around(values.shape[axis], values)).unfold(axis, _WINDOW, 2)


def _overlap(windows: Tensor, axis: int) -> Tensor:
    """The adjoint of `_windows`, with the taps on the first axis."""
    taps = windows.unbind(0)
    phases = [
        sum(taps[tap].roll((tap - _WINDOW // 2 + 1) // 2, axis) for tap in range(first, _WINDOW, 2))
        for first in (1, 0)
    ]
    return torch.stack(phases, axis + 1).flatten(axis, axis + 1)  # type: ignore[arg-type]


def _mixing() -> list[list[float]]:
    """The orthogonal map from (three bands, four trees) to (six orientations, two parts)."""
    matrix = [[0.0] * 12 for _ in range(12)]
    for band, pair in enumerate(_ORDER):
        for orientation, sign in zip(pair, (1, -1), strict=True):
            real, imaginary = matrix[2 * orientation], matrix[2 * orientation + 1]
            real[4 * band], real[4 * band + 3] = 0.5**0.5, -sign * 0.5**0.5
            imaginary[4 * band + 1], imaginary[4 * band + 2] = 0.5**0.5, sign * 0.5**0.5
    return matrix


def _orient(parts: Tensor) -> Tensor:
    return torch.einsum("ok,nkhw->nohw", resident(parts, _mixing), parts.flatten(1, 3)).unflatten(1, (6, 2))


def _unorient(details: Tensor) -> Tensor:
    parts = torch.einsum("ok,nohw->nkhw", resident(details, _mixing), details.flatten(1, 2))
    return parts.unflatten(1, (3, 2, 2))
