"""What the solvers assume about a scene: shrinkage rules, sparsifiers and denoisers."""

from .denoiser import Denoiser
from .shrinkage import Garrote, GeneralisedGaussian, ShrinkageRule

__all__ = ["Denoiser", "Garrote", "GeneralisedGaussian", "ShrinkageRule"]
