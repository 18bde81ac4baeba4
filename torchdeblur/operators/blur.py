"""Circular convolution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .fourier import filtered, from_spectrum, power, spectrum, transfer_function
from .protocol import SameGrid, boost


class _Fields(NamedTuple):
    # The OTF and its conjugate over the number of pixels, as `filtered` takes them.
    scaled: Tensor
    scaled_conjugate: Tensor
    power: Tensor
    pixels: int


class Blur(_Fields, SameGrid):
    """Circular convolution with one PSF for each sample, or one for all: the simplest `Operator`.

    An open boundary is this operator on a canvas larger than the frame, with no weight outside the frame.

    Attributes:
        power (Tensor): The squared magnitude of the optical transfer function (OTF).

    Shape:
        Images are `(samples, *canvas)`, and a response their real FFT, or `(1, ...)` if shared.

    Examples:
        >>> import torch, torchdeblur as td
        >>> blur = td.operators.Blur.of(torch.tensor([[0.25, 0.5, 0.25]]), [4])
        >>> blur.forward(torch.tensor([[8.0, 0, 0, 0]])).round()
        tensor([[4., 2., 0., 2.]])
    """

    @staticmethod
    def of(psf: Tensor, shape: Sequence[int]) -> "Blur":
        """The blur by `psf`, shaped `(samples or 1, *kernel)`, on a canvas of the given shape."""
        return Blur.of_transfer(transfer_function(psf, shape), shape)

    @staticmethod
    def of_transfer(transfer: Tensor, shape: Sequence[int]) -> "Blur":
        """The blur with this OTF, on a canvas of the given shape."""
        pixels = math.prod(shape)
        scaled = transfer / pixels
        return Blur(scaled, scaled.conj().resolve_conj(), power(transfer), pixels)

    @property
    def transfer(self) -> Tensor:
        """The OTF."""
        return self.scaled * self.pixels

    @property
    def conjugate(self) -> Tensor:
        """Its complex conjugate."""
        return self.scaled_conjugate * self.pixels

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return filtered(image, self.scaled, scaled=True)

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀx."""
        return filtered(image, self.scaled_conjugate, scaled=True)

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀx."""
        return filtered(image, self.power)

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """See `Operator.boosted_adjoint`."""
        return self.filtered_adjoint(image, boost(self.power, damping))

    def filtered_adjoint(self, image: Tensor, response: Tensor) -> Tensor:
        """Hᵀx, filtered by `response`."""
        return filtered(image, self.scaled_conjugate * response, scaled=True)

    def circulant(self, data: Tensor, weight: Tensor) -> tuple["Blur", Tensor, Tensor]:
        """The problem as it is."""
        return self, data, weight

    def forward_spectrum(self, scene: Tensor, shape: Sequence[int]) -> Tensor:
        """Hx, from the spectrum of a scene of the given shape."""
        return from_spectrum(scene * self.scaled, shape, "forward")

    def adjoint_spectrum(self, data: Tensor) -> Tensor:
        """The spectrum of Hᵀy."""
        return spectrum(data) * self.conjugate
