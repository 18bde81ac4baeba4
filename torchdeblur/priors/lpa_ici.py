"""Denoising by local approximation, in windows chosen by the intersection of confidence intervals."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .._utils.checks import positive, whole_number
from .._utils.errors import InputError
from ..core.settings import Constant
from .white_noise import WhiteNoiseDenoiser

# The step from one pixel of a window to the next, for each of the eight directions.
_DIRECTIONS = ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1))
# A window's weight falls from 1 to 0 as the intersection shrinks by this many standard deviations of its
# mean. A hard selection would be discontinuous, and give the threshold no gradient.
_FADE = 0.5
# Keeps the weight and its derivative finite on a noise-free image.
_LEAST_FADE = 1e-9


class LPAICI(WhiteNoiseDenoiser):
    """Anisotropic LPA-ICI of order 0, after Katkovnik, Egiazarian and Astola (2002).

    From each pixel, means mₕ are taken along rays of growing length h in eight directions. A ray grows
    while the intervals mₕ ± Γσ/√h still intersect, so it stops at an edge. The eight means
    are then fused by inverse variance. It suits piecewise constant images, such as a PSF.

    Args:
        threshold: Γ. A larger one smooths more.
        lengths: The lengths h in pixels, increasing.
        learnable: Make the threshold a parameter.

    Raises:
        ValueError: `threshold` is not positive, or `lengths` is empty or not positive and increasing.

    Shape:
        - Input and output: `(*batch, H, W)`.

    References:
        Katkovnik, Egiazarian and Astola (2002), [Adaptive window size image de-noising based on intersection
        of confidence intervals (ICI) rule](https://doi.org/10.1023/A:1020329726980).

    Examples:
        The RMS error falls, and the step across the diagonal keeps its height.

        >>> import torch, torchdeblur as td
        >>> step = torch.ones(64, 64).tril()
        >>> denoised = LPAICI()(td.simulate.gaussian_noise(step, sigma=0.1, seed=0))
        >>> round(float(td.metrics.rmse(denoised, step)), 2)
        0.04
        >>> round(float(denoised.diagonal().mean() - denoised.diagonal(1).mean()), 1)
        1.0
    """

    def __init__(
        self, threshold: float = 1.0, lengths: Sequence[int] = (1, 2, 3, 5, 7, 11), *, learnable: bool = False
    ) -> None:
        super().__init__(learnable=learnable)
        self.threshold = Constant(positive("threshold", threshold), learnable)
        self.lengths = tuple(whole_number("lengths", length) for length in lengths)
        if not self.lengths or any(a >= b for a, b in itertools.pairwise(self.lengths)):
            raise InputError(f"lengths must rise and hold at least one length, got {lengths!r}")

    def detail(self, image: Tensor) -> Tensor:
        """The high-pass coefficients from which the noise level is estimated.

        Args:
            image: A batch `(samples, H, W)`.

        Returns:
            The differences of consecutive pixels in row-major order over √2, `(samples, H · W − 1)`.
        """
        return image.flatten(1).diff() / 2**0.5

    def denoise(self, image: Tensor, sigma: Tensor) -> Tensor:
        """Filter a normalised batch.

        Args:
            image: A batch `(samples, H, W)`.
            sigma: The standard deviation of its noise, `(samples, 1, 1)`.

        Returns:
            The denoised batch, `(samples, H, W)`.
        """
        reach = self.lengths[-1] - 1
        padded = functional.pad(image, [reach] * 4)
        inside = functional.pad(torch.ones_like(image[:1]), [reach] * 4)
        threshold = self.threshold(image)

        # The first window is the pixel itself, and always has weight 1.
        sums = estimate = previous = image.expand(len(_DIRECTIONS), *image.shape)
        lower, upper = sums - threshold * sigma, sums + threshold * sigma
        trust = count = torch.ones_like(sums)
        for shorter, length in itertools.pairwise(sorted({1, *self.lengths})):
            for distance in range(shorter, length):
                sums = sums + _along_rays(padded, distance, reach)
            mean, deviation = sums / length, sigma / length**0.5
            lower = torch.maximum(lower, mean - threshold * deviation)
            upper = torch.minimum(upper, mean + threshold * deviation)
            overlap = (0.5 + (upper - lower) / (_FADE * deviation + _LEAST_FADE)).clamp(0, 1)
            trust = trust * overlap * _along_rays(inside, length - 1, reach)
            estimate, previous = estimate + trust * (mean - previous), mean
            count = count + trust * (length - shorter)
        return (estimate * count).sum(0) / count.sum(0)


def _along_rays(padded: Tensor, distance: int, reach: int) -> Tensor:
    """Each pixel's neighbours at a distance, with the direction on a new first axis."""
    height, width = (length - 2 * reach for length in padded.shape[1:])
    return torch.stack(
        [
            padded.narrow(1, reach + distance * down, height).narrow(2, reach + distance * across, width)
            for down, across in _DIRECTIONS
        ]
    )
