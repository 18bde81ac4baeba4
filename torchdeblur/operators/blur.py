"""Circular convolution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .fourier import filtered, from_spectrum, power, spectrum, transfer_function
from .protocol import SameGrid, boost

# On a larger canvas, two more spectra cost more in memory than they save in time.
_MOST_SCALED = 2**21


class _Fields(NamedTuple):
    transfer: Tensor
    conjugate: Tensor
    power: Tensor
    scaled: tuple[Tensor, Tensor] | None = None


class Blur(_Fields, SameGrid):
    """Circular convolution with one PSF for each sample, or one for all: the simplest `Operator`.

    An open boundary is this operator on a canvas larger than the frame, with no weight outside the frame.

    Attributes:
        transfer (Tensor): The optical transfer function (OTF), as `of` computes it.
        conjugate (Tensor): Its complex conjugate.
        power (Tensor): Its squared magnitude.
        scaled (tuple | None): The first two over the number of pixels, which saves the inverse FFT a pass.

    Shape:
        Images are `(samples, *canvas)`, and a response their real FFT, or `(1, ...)` if shared.

    Examples:
        >>> import torch, torchdeblur as td
        >>> blur = td.operators.Blur.of(torch.tensor([[0.25, 0.5, 0.25]]), [4])
        >>> blur.forward(torch.tensor([[8.0, 0, 0, 0]])).round()
        tensor([[4., 2., 0., 2.]])
    """

    is_circulant = True

    @staticmethod
    def of(psf: Tensor, shape: Sequence[int]) -> "Blur":
        """The blur by `psf`, shaped `(samples or 1, *kernel)`, on a canvas of the given shape."""
        return Blur.of_transfer(transfer_function(psf, shape), shape)

    @staticmethod
    def of_transfer(transfer: Tensor, shape: Sequence[int] = ()) -> "Blur":
        """The blur with this OTF, on a canvas of any given shape."""
        pair, pixels = (transfer, transfer.conj().resolve_conj()), math.prod(shape)
        scaled = (pair[0] / pixels, pair[1] / pixels) if shape and pixels <= _MOST_SCALED else None
        return Blur(*pair, power(transfer), scaled)

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return filtered(image, (self.scaled or self)[0], scaled=self.scaled is not None)

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀx."""
        return filtered(image, (self.scaled or self)[1], scaled=self.scaled is not None)

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀx."""
        return filtered(image, self.power)

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """See `Operator.boosted_adjoint`."""
        return self.filtered_adjoint(image, boost(self.power, damping))

    def filtered_adjoint(self, image: Tensor, response: Tensor) -> Tensor:
        """Hᵀx, filtered by `response`."""
        return filtered(image, (self.scaled or self)[1] * response, scaled=self.scaled is not None)

    def circulant(self, data: Tensor, weight: Tensor) -> tuple["Blur", Tensor, Tensor]:
        """The problem as it is."""
        return self, data, weight

    def forward_spectrum(self, scene: Tensor, shape: Sequence[int]) -> Tensor:
        """Hx, from the spectrum of a scene of the given shape."""
        return from_spectrum(scene * self.transfer, shape)

    def adjoint_spectrum(self, data: Tensor) -> Tensor:
        """The spectrum of Hᵀy."""
        return spectrum(data) * self.conjugate
