"""Synthetic scenes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.checks import positive
from .._utils.errors import InputError
from .draws import Seed, generator


def gauss_bernoulli(shape: Sequence[int], density: float = 0.2, *, seed: Seed = None) -> Tensor:
    """A sparse white source: each pixel is standard normal with probability `density`, and otherwise 0.

    Args:
        shape: The shape of the result.
        density: The expected fraction of non-zero pixels.
        seed: A number or a CPU generator; without one, torch's global generator is used.

    Returns:
        The source, on the CPU.

    Raises:
        ValueError: `density` is not in (0, 1].

    Shape:
        - Output: `shape`.

    References:
        Bronstein, Bronstein, Zibulevsky and Zeevi (2005),
        [Blind deconvolution of images using optimal sparse representations](https://scholar.google.com/scholar?q=Blind+deconvolution+of+images+using+optimal+sparse+representations)

    Examples:
        The fraction of non-zero pixels and the variance both equal the density.

        >>> source = gauss_bernoulli((200, 200), density=0.3, seed=0)
        >>> round(float((source != 0).float().mean()), 1), round(float(source.var()), 1)
        (0.3, 0.3)
    """
    if positive("density", density) > 1:
        raise InputError(f"density is a probability and must be at most 1, got {density}")
    source = generator(seed)
    lit = torch.rand(tuple(shape), generator=source) < density
    return torch.where(lit, torch.randn(tuple(shape), generator=source), 0)
