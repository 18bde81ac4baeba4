"""Blurred and noisy images with a known truth."""

from .camera import blur, gaussian_noise, poisson_noise, visible
from .photographs import jpeg, photograph
from .sources import gauss_bernoulli
from .speckle import speckle_phantom

__all__ = [
    "blur",
    "gauss_bernoulli",
    "gaussian_noise",
    "jpeg",
    "photograph",
    "poisson_noise",
    "speckle_phantom",
    "visible",
]
