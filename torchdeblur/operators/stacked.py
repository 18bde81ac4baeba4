"""One scene under several blurs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY
from .fourier import from_spectrum, power, spectrum, transfer_function
from .protocol import boost


def each_view(function: Callable[[Tensor], Tensor], data: Tensor, views: int) -> Tensor:
    """Call a function of `(samples, *space)` on every view of data that hold their views end to end."""
    if views == 1:
        return function(data)
    return function(data.unflatten(1, (views, -1)).flatten(0, 1)).unflatten(0, (-1, views)).flatten(1, 2)


class StackedBlur(NamedTuple):
    """H = (H₁, …, Hᵥ) · gain. The views lie end to end along the first axis of space.

    Attributes:
        transfer: The OTFs times the gain, `(samples or 1, views, *spectrum)`.
        gain: 1 / √views for a norm of 1.
    """

    transfer: Tensor
    gain: float
    is_circulant: bool = True

    @staticmethod
    def of(psfs: Tensor, shape: Sequence[int]) -> "StackedBlur":
        """The blur by kernels `(samples or 1, views, *kernel)`, on a canvas of the given shape."""
        gain = psfs.shape[1] ** -0.5
        return StackedBlur(
            transfer_function(psfs.flatten(0, 1) * gain, shape).unflatten(0, psfs.shape[:2]), gain
        )

    @property
    def views(self) -> int:
        """The number of views."""
        return self.transfer.shape[1]

    @property
    def power(self) -> Tensor:
        """Σ |OTF|²."""
        return power(self.transfer).sum(1)

    def forward_spectrum(self, scene: Tensor, shape: Sequence[int]) -> Tensor:
        """Hx, from the spectrum of a scene of the given shape."""
        views = scene.reshape(-1, 1, *scene.shape[1:]) * self.transfer
        return from_spectrum(views.flatten(0, 1), shape).unflatten(0, views.shape[:2]).flatten(1, 2)

    def adjoint_spectrum(self, data: Tensor) -> Tensor:
        """The spectrum of Hᵀy."""
        views = spectrum(self._apart(data).flatten(0, 1)).unflatten(0, (-1, self.views))
        # Summed as real pairs, which ONNX can do.
        return torch.view_as_complex(torch.view_as_real(views * self.transfer.conj()).sum(1))

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return self.forward_spectrum(spectrum(image), image.shape[1:])

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀy."""
        return from_spectrum(self.adjoint_spectrum(image), self._shape(image))

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀy."""
        return self.forward_spectrum(self.adjoint_spectrum(image), self._shape(image))

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """See `Operator.boosted_adjoint`."""
        return self.filtered_adjoint(image, boost(self.power, damping))

    def filtered_adjoint(self, image: Tensor, response: Tensor) -> Tensor:
        """Hᵀy, filtered by `response`."""
        return from_spectrum(self.adjoint_spectrum(image) * response, self._shape(image))

    def sample(self, image: Tensor) -> Tensor:
        """The scene, once for each view."""
        return (self.gain * image).repeat(1, self.views, *[1] * (image.ndim - 2))

    def spread(self, data: Tensor) -> Tensor:
        """The views' mean."""
        return self.gain * self._apart(data).sum(1)

    def eigenvalues(self, prior: Tensor) -> Tensor:
        """The one at each frequency that is not zero."""
        return self.power * prior

    def filter_data(self, data: Tensor, response: Tensor, null: Tensor | float) -> Tensor:
        """At each frequency, `response` acts along the vector of OTFs, and `null` across it."""
        along = self.adjoint_spectrum(data) * ((response - null) / (self.power + TINY))
        return null * data + self.forward_spectrum(along, self._shape(data))

    def circulant(self, data: Tensor, weight: Tensor) -> tuple["StackedBlur", Tensor, Tensor]:
        """The problem as it is."""
        return self, data, weight

    def _apart(self, data: Tensor) -> Tensor:
        return data.unflatten(1, (self.views, -1))

    def _shape(self, data: Tensor) -> tuple[int, ...]:
        return (data.shape[1] // self.views, *data.shape[2:])
