"""The blur operator."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from .fourier import filtered, power, transfer_function


class Operator(Protocol):
    """What a solver sees of a blur. It maps a canvas `(samples, *space)` to itself, circularly."""

    @property
    def power(self) -> Tensor:
        """|H|²; for a blur that varies, its mean over the field, which serves to precondition."""

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀx."""

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀx."""

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """Hᵀx times `boost`: a Wiener filter of unit gain, which speeds an iteration up."""


def boost(squared: Tensor, damping: Tensor) -> Tensor:
    """(1 + α) / (|H|² + α): how much a frequency's step can grow, as far as the damping α allows."""
    return (1 + damping) / (squared + damping)


class Blur(NamedTuple):
    """Circular convolution with one PSF for each sample, or one for all.

    An open boundary is this operator on a canvas larger than the frame, followed by a mask.
    """

    transfer: Tensor
    conjugate: Tensor
    power: Tensor

    @staticmethod
    def of(psf: Tensor, shape: Sequence[int]) -> "Blur":
        """The blur by `psf`, shaped `(samples or 1, *kernel)`, on a canvas of the given shape."""
        transfer = transfer_function(psf, shape)
        return Blur(transfer, transfer.conj().resolve_conj(), power(transfer))

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return filtered(image, self.transfer)

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀx."""
        return filtered(image, self.conjugate)

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀx."""
        return filtered(image, self.power)

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """See `Operator.boosted_adjoint`."""
        return filtered(image, self.conjugate * boost(self.power, damping))
