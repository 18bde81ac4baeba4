"""The interface of the wavelet transforms."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._utils.checks import whole_number
from .._utils.errors import InputError
from .._utils.limits import MOST_LEVELS


class Bands(NamedTuple):
    """The wavelet coefficients of a batch `(samples, *space)`.

    Attributes:
        details: The detail bands of each level, finest first.
        coarse: The approximation (low-pass) band of the last level.

    Shape:
        - details: `levels` tensors `(samples, bands, ...)`.
        - coarse: `(samples, ...)`. The transform determines the trailing axes.

    Examples:
        Without its Haar details, a signal is reduced to the means of its pairs.

        >>> import torch, torchdeblur as td
        >>> frame = td.wavelets.Orthogonal("haar", levels=1)
        >>> bands = frame.analyse(torch.tensor([[1.0, 3.0, 5.0, 9.0]]))
        >>> smooth = Bands((torch.zeros_like(bands.details[0]),), bands.coarse)
        >>> frame.synthesise(smooth, (4,)).round().tolist()
        [[2.0, 2.0, 7.0, 7.0]]
    """

    details: tuple[Tensor, ...]
    coarse: Tensor


class Frame:
    """The base class of Parseval frames: transforms that preserve energy and whose adjoint is their inverse.

    Args:
        levels: The number of decomposition levels.

    Raises:
        ValueError: `levels` is below 1 or above 30.

    Shape:
        - Image: `(samples, *space)`, of any size.
        - Coefficients: see `Bands`.

    Examples:
        The coefficients of any subclass have the energy of the image.

        >>> import torch, torchdeblur as td
        >>> bands = td.wavelets.Undecimated("db2", levels=2).analyse(torch.eye(16)[None])
        >>> round(sum(float(band.square().sum()) for band in (*bands.details, bands.coarse)), 3)
        16.0
    """

    def __init__(self, levels: int) -> None:
        self.levels = whole_number("levels", levels, most=MOST_LEVELS)

    def analyse(self, image: Tensor) -> Bands:
        """Apply the forward transform.

        Args:
            image: A batch `(samples, *space)`.

        Returns:
            Its coefficients.
        """
        raise NotImplementedError

    def synthesise(self, bands: Bands, shape: Sequence[int]) -> Tensor:
        """Apply the adjoint transform, which inverts `analyse`.

        Args:
            bands: The coefficients.
            shape: The spatial shape of the image that was analysed.

        Returns:
            The batch `(samples, *shape)`.
        """
        raise NotImplementedError

    def gain(self, level: int, dims: int) -> float:
        """The noise gain of a level, which scales a threshold.

        Args:
            level: The level; 0 is the finest.
            dims: The number of spatial axes.

        Returns:
            The root mean square of a detail coefficient of unit white noise.
        """
        return 1.0


def filter_bank(wavelet: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The low-pass and high-pass taps of an orthogonal wavelet, by its PyWavelets name."""
    if wavelet == "haar":
        return (0.5**0.5, 0.5**0.5), (0.5**0.5, -(0.5**0.5))
    import pywt

    if (
        wavelet not in pywt.wavelist(kind="discrete")
        or wavelet == "dmey"
        or not pywt.Wavelet(wavelet).orthogonal
    ):
        raise InputError(
            f"wavelet must name an orthogonal wavelet, such as 'haar', 'db2' or 'sym4', got {wavelet!r}"
        )
    bank = pywt.Wavelet(wavelet)
    return tuple(bank.rec_lo), tuple(bank.rec_hi)
