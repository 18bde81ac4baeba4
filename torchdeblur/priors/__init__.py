"""Image priors: shrinkage rules, sparsifiers and denoisers."""

from .colour_denoiser import ColourDenoiser
from .denoiser import Denoiser
from .local_laplace import LocalLaplaceDenoiser
from .lpa_ici import LPAICI
from .shrinkage import Garrote, GeneralisedGaussian, ShrinkageRule
from .sparsifier import Sparsifier
from .sparsifier_bank import SparsifierBank
from .variational import HessianDenoiser, TVDenoiser

__all__ = [
    "LPAICI",
    "ColourDenoiser",
    "Denoiser",
    "Garrote",
    "GeneralisedGaussian",
    "HessianDenoiser",
    "LocalLaplaceDenoiser",
    "ShrinkageRule",
    "Sparsifier",
    "SparsifierBank",
    "TVDenoiser",
]
