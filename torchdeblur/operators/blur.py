"""The blur operator."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from .fourier import filtered, power, transfer_function


class Operator(Protocol):
    """What a solver sees of a blur. It maps a canvas `(samples, *space)` to itself, circularly."""

    @property
    def transfer(self) -> Tensor:
        """The transfer function; for a blur that varies, its mean, which only serves to precondition."""

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀx."""

    def sharpened(self, damping: Tensor) -> "Operator":
        """The operator with each transfer function H replaced by `H * boost(H, damping)`.

        Its adjoint is a Wiener filter of unit gain, which takes the place of Hᵀ to speed an iteration up.
        """


def boost(transfer: Tensor, damping: Tensor) -> Tensor:
    """(1 + α) / (|H|² + α): how much a frequency's step can grow, as far as the damping α allows."""
    return (1 + damping) / (power(transfer) + damping)


class Blur(NamedTuple):
    """Circular convolution with one PSF for each sample, or one for all.

    An open boundary is this operator on a canvas larger than the frame, followed by a mask.
    """

    transfer: Tensor
    conjugate: Tensor

    @staticmethod
    def of(psf: Tensor, shape: Sequence[int]) -> "Blur":
        """The blur by `psf`, shaped `(samples or 1, *kernel)`, on a canvas of the given shape."""
        transfer = transfer_function(psf, shape)
        return Blur(transfer, transfer.conj().resolve_conj())

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return filtered(image, self.transfer)

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀx."""
        return filtered(image, self.conjugate)

    def sharpened(self, damping: Tensor) -> "Blur":
        """See `Operator.sharpened`."""
        gain = boost(self.transfer, damping)
        return Blur(self.transfer * gain, self.conjugate * gain)
