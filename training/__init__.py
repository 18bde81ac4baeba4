"""Training with Lightning: a data module, two tasks, and the callbacks that `torchdeblur train` uses."""

from .callbacks import KeepBest, SamplePictures
from .data import ImageData
from .tasks import Restoration, SparsifierFit

__all__ = ["ImageData", "KeepBest", "Restoration", "SamplePictures", "SparsifierFit"]
