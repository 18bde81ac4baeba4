"""The blur operator."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from .fourier import filtered, transfer_function


class Operator(Protocol):
    """What a solver sees of a blur. It maps a canvas `(samples, *space)` to itself, circularly."""

    @property
    def transfer(self) -> Tensor:
        """The transfer function; for a blur that varies, its mean, which only serves to precondition."""

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀx."""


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
