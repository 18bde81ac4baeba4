"""Blurred and noisy images with a known truth."""

from .camera import blur, gaussian_noise, poisson_noise, visible
from .compression import jpeg
from .crops import random_crops
from .flaws import FLAWS, flawed
from .patterns import random_patterns
from .photographs import photograph
from .psfs import perturb_psfs, random_psfs
from .scenes import random_scenes
from .sources import gauss_bernoulli
from .speckle import speckle_phantom

__all__ = [
    "FLAWS",
    "blur",
    "flawed",
    "gauss_bernoulli",
    "gaussian_noise",
    "jpeg",
    "perturb_psfs",
    "photograph",
    "poisson_noise",
    "random_crops",
    "random_patterns",
    "random_psfs",
    "random_scenes",
    "speckle_phantom",
    "visible",
]
