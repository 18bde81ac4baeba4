"""The noise in a blurred image: its level, each pixel's weight, and how far to trust the data."""

from .advice import Advice
from .choices import CAUSES as CAUSES
from .differences import details as details
from .estimation import estimate_sigma
from .estimation import robust_sigma as robust_sigma
from .estimation import scale_of as scale_of
from .model import NoiseModel as NoiseModel
from .model import fit_model as fit_model
from .rule import NoiseRule
from .spectrum import Spectrum, estimate_spectrum

__all__ = ["Advice", "NoiseRule", "Spectrum", "estimate_sigma", "estimate_spectrum"]
