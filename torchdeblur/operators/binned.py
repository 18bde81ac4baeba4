"""A blur on a fine grid, recorded by larger pixels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .blur import Blur
from .fourier import filtered, transfer_function
from .protocol import boost


class BinnedBlur(NamedTuple):
    """Circular convolution, then the mean over blocks, times the gain.

    The mean is a convolution with a box followed by decimation, so HHᵀ is circulant on the coarse grid.

    Attributes:
        fine: The convolution with the PSF and the box.
        power: The eigenvalues of HHᵀ, repeated over the fine grid.
        factors: The sides of a block.
        shape: The fine grid's.
    """

    fine: Blur
    power: Tensor
    factors: tuple[int, ...]
    shape: tuple[int, ...]

    @staticmethod
    def of(psf: Tensor, shape: Sequence[int], factors: Sequence[int]) -> "BinnedBlur":
        """The blur by `psf`, `(samples or 1, *kernel)`, on a fine grid that holds whole blocks."""
        box = psf.new_full((1, *factors), 1 / math.prod(factors))
        fine = Blur.of_transfer(transfer_function(psf, shape) * transfer_function(box, shape), shape)
        return BinnedBlur(fine, _aliased(fine.power, shape, factors), tuple(factors), tuple(shape))

    @property
    def gain(self) -> float:
        """The root of the pixels in a block, for a norm of 1."""
        return math.prod(self.factors) ** 0.5

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return (
            self.gain
            * self.fine.forward(image)[(slice(None), *(slice((f - 1) // 2, None, f) for f in self.factors))]
        )

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀy."""
        return self.fine.adjoint(self._interleaved(self.gain * image))

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀy."""
        return self.filter_data(image, self.power, 0)

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """See `Operator.boosted_adjoint`."""
        return self.filtered_adjoint(image, boost(self.power, damping))

    def filtered_adjoint(self, image: Tensor, response: Tensor) -> Tensor:
        """Hᵀy, filtered by `response`."""
        return self.fine.filtered_adjoint(self._interleaved(self.gain * image), response)

    def sample(self, image: Tensor) -> Tensor:
        """The mean of each block, times the gain."""
        return self.gain * binned(image, self.factors)

    def spread(self, data: Tensor) -> Tensor:
        """Each datum over its whole block."""
        return enlarged(data / self.gain, self.factors)

    def eigenvalues(self, prior: Tensor) -> Tensor:
        """At each frequency, the sum over those that decimation folds on to it."""
        return _aliased(self.fine.power * prior, self.shape, self.factors)

    def filter_data(self, data: Tensor, response: Tensor, null: Tensor | float) -> Tensor:
        """The data, filtered by one period of `response`."""
        period = (*data.shape[1:-1], data.shape[-1] // 2 + 1)
        return filtered(data, response[(slice(None), *map(slice, period))])

    def circulant(self, data: Tensor, weight: Tensor) -> tuple[Blur, Tensor, Tensor]:
        """The data on the fine grid, with no weight between them."""
        return self.fine, self._interleaved(data / self.gain), self._interleaved(weight * self.gain**2)

    def _interleaved(self, data: Tensor) -> Tensor:
        """The adjoint of decimation."""
        for axis, factor in enumerate(self.factors, start=1):
            before = (factor - 1) // 2
            data = functional.pad(data.unsqueeze(-1), (before, factor - 1 - before))
            data = data.movedim(-1, axis + 1).flatten(axis, axis + 1)
        return data


def binned(image: Tensor, factors: Sequence[int]) -> Tensor:
    """The means of blocks on the last axes, which hold whole blocks."""
    for axis, factor in enumerate(factors, start=image.ndim - len(factors)):
        image = image.unflatten(axis, (-1, factor)).mean(axis + 1)
    return image


def enlarged(image: Tensor, factors: Sequence[int]) -> Tensor:
    """Each pixel repeated over a block, on the last axes."""
    for axis, factor in enumerate(factors, start=-len(factors)):
        image = image if factor == 1 else image.repeat_interleave(factor, axis)
    return image


def interpolated(image: Tensor, factors: Sequence[int]) -> Tensor:
    """An image on a finer grid over the same area, by its cosine series, on the last axes."""
    for axis, factor in enumerate(factors, start=-len(factors)):
        lines, length = image.movedim(axis, -1), image.shape[axis]
        # The first fine pixel lies this far before the first coarse one.
        phase = -math.pi / length * (0.5 - 0.5 / factor) * torch.arange(length + 1).to(image)
        spectrum = torch.fft.rfft(torch.cat([lines, lines.flip(-1)], -1)) * torch.exp(1j * phase)
        image = (factor * torch.fft.irfft(spectrum, 2 * length * factor)[..., : length * factor]).movedim(
            -1, axis
        )
    return image


def _aliased(response: Tensor, shape: Sequence[int], factors: Sequence[int]) -> Tensor:
    """A real, even response summed over each set of aliases, at every frequency of the fine grid."""
    half = response.shape[-1]
    mirrored = response[..., 1 : shape[-1] - half + 1].flip(-1)
    for axis in range(1, len(shape)):
        mirrored = mirrored.flip(axis).roll(1, axis)
    whole = torch.cat([response, mirrored], -1)
    for axis, factor in enumerate(factors, start=1):
        whole = torch.cat([whole.unflatten(axis, (factor, -1)).sum(axis)] * factor, axis)
    return whole[..., :half]
