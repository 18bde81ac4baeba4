"""What a solver may ask of the forward model."""

from typing import Any, Protocol

from torch import Tensor

from .fourier import filtered


class LinearMap(Protocol):
    """The least that a forward model has. `General` derives the rest of `Operator` from it."""

    @property
    def gain(self) -> Any:
        """The data's value for a scene of ones: 1, unless the norm of 1 calls for a factor."""

    def forward(self, image: Tensor, /) -> Tensor:
        """Hx: the data that a scene predicts."""

    def adjoint(self, image: Tensor, /) -> Tensor:
        """Hᵀy: the back-projection of data."""


class Operator(LinearMap, Protocol):
    """A linear map H from the scene to the data, with its exact adjoint.

    The two may differ in shape: the scene can be larger than the frame, finer, or seen several times. Both
    have the sample on their first axis and the same number of axes, so that one number for each sample
    broadcasts against either. H has a norm of 1, so a gradient step of length 1 is always stable. A
    response is a filter on the real FFT of the scene.

    Examples:
        >>> import torch, torchdeblur as td
        >>> blur = td.operators.Blur.of(torch.rand(1, 3, 3), (8, 8))
        >>> x, y = torch.rand(2, 1, 8, 8)
        >>> torch.allclose((blur.forward(x) * y).sum(), (x * blur.adjoint(y)).sum())
        True
    """

    @property
    def is_circulant(self) -> bool:
        """Whether the responses are exact. Otherwise they only serve as preconditioners."""

    @property
    def power(self) -> Tensor:
        """The eigenvalues of HHᵀ as a response, |OTF|²; for a blur that varies, their mean over the field."""

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀy."""

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """(1 + α) Hᵀ(HHᵀ + α)⁻¹y for a damping α: a Wiener back-projector, which speeds an iteration up."""

    def sample(self, image: Tensor) -> Tensor:
        """The data of a scene if there were no blur."""

    def spread(self, data: Tensor) -> Tensor:
        """Each datum where it lies in the scene, in the scene's units."""

    def eigenvalues(self, prior: Tensor) -> Tensor:
        """Those of HCHᵀ as a response, for a scene whose covariance C has the spectrum `prior`."""

    def filter_data(self, data: Tensor, response: Tensor, null: Tensor | float) -> Tensor:
        """f(HCHᵀ)y, given f of the `eigenvalues`, and `null` = f(0) for data that no scene predicts."""

    def circulant(self, data: Tensor, weight: Tensor) -> tuple[Any, Tensor, Tensor] | None:
        """The same least squares as (operator, data, weight), with a circulant HᵀH; `None` if there is none.

        That operator has `power`, `forward_spectrum` and `adjoint_spectrum`. An operator that has one also
        has `filtered_adjoint`.
        """


def boost(squared: Tensor, damping: Tensor) -> Tensor:
    """(1 + α) / (|H|² + α): how much a frequency's step can grow, as far as the damping α allows."""
    return (1 + damping) / (squared + damping)


def scene_power(operator: Operator) -> Tensor:
    """`Operator.power` as a response on the scene's grid, if it is on another."""
    return getattr(operator, "scene_power", operator.power)


class SameGrid:
    """The parts of `Operator` that are trivial when the data lie on the scene's own grid."""

    gain = 1.0
    power: Tensor

    def sample(self, image: Tensor) -> Tensor:
        """The image itself."""
        return image

    def spread(self, data: Tensor) -> Tensor:
        """The data themselves."""
        return data

    def eigenvalues(self, prior: Tensor) -> Tensor:
        """|OTF|² times `prior`."""
        return self.power * prior

    def filter_data(self, data: Tensor, response: Tensor, null: Tensor | float) -> Tensor:
        """The data, filtered by `response`."""
        return filtered(data, response)
