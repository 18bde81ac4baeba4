"""A blur on a fine grid, recorded by larger pixels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._utils.batch import largest
from .blur import Blur
from .fourier import filtered, transfer_function
from .protocol import boost


class BinnedBlur(NamedTuple):
    """Circular convolution, then the mean over blocks or their first pixel, times the gain.

    The mean is a convolution with a box followed by decimation, so HHᵀ is circulant on the coarse grid.

    Attributes:
        fine: The convolution with the PSF and any box.
        power: The eigenvalues of HHᵀ, repeated over the fine grid.
        factors: The sides of a block.
        shape: The fine grid's.
        phases: The pixel of each block that is kept.
        gain: For a norm of 1. For the mean it is the root of the pixels in a block.
    """

    fine: Blur
    power: Tensor
    factors: tuple[int, ...]
    shape: tuple[int, ...]
    phases: tuple[int, ...]
    gain: Any
    is_circulant: bool = True

    @staticmethod
    def of(psf: Tensor, shape: Sequence[int], factors: Sequence[int], *, point: bool = False) -> "BinnedBlur":
        """The blur by `psf`, `(samples or 1, *kernel)`, on a fine grid that holds whole blocks."""
        box, pixels = [1 if point else factor for factor in factors], math.prod(factors)
        mean = transfer_function(psf.new_full((1, *box), 1 / math.prod(box)), shape)
        fine = Blur.of_transfer(transfer_function(psf, shape) * mean, shape)
        power, phases = _aliased(fine.power, shape, factors), tuple((side - 1) // 2 for side in box)
        # Without the box, a sharp PSF lets other frequencies fold on to the mean's.
        peak: Any = largest(power) if point else 1.0
        return BinnedBlur(fine, power / peak, tuple(factors), tuple(shape), phases, (pixels / peak) ** 0.5)

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        kept = (slice(phase, None, factor) for phase, factor in zip(self.phases, self.factors, strict=True))
        return self.gain * self.fine.forward(image)[(slice(None), *kept)]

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
        return _aliased(self.fine.power * prior, self.shape, self.factors) * (
            self.gain**2 / math.prod(self.factors)
        )

    def filter_data(self, data: Tensor, response: Tensor, null: Tensor | float) -> Tensor:
        """The data, filtered by one period of `response`."""
        period = (*data.shape[1:-1], data.shape[-1] // 2 + 1)
        return filtered(data, response[(slice(None), *map(slice, period))])

    def circulant(self, data: Tensor, weight: Tensor) -> tuple[Blur, Tensor, Tensor]:
        """The data on the fine grid, with no weight between them."""
        return self.fine, self._interleaved(data / self.gain), self._interleaved(weight * self.gain**2)

    def _interleaved(self, data: Tensor) -> Tensor:
        return interleaved(data, self.factors, self.phases)


def decimated(image: Tensor, factors: Sequence[int]) -> Tensor:
    """The first pixel of each block, on the last axes."""
    first: Any = (..., *(slice(None, None, factor) for factor in factors))
    return image[first]


def interleaved(data: Tensor, factors: Sequence[int], phases: Sequence[int]) -> Tensor:
    """The adjoint of keeping one pixel of each block of a batch."""
    for axis, (factor, before) in enumerate(zip(factors, phases, strict=True), start=1):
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
