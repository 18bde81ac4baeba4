"""Training with Lightning: a data module, the tasks, and the callbacks that `torchdeblur train` uses."""

from .callbacks import Curves, KeepBest, SamplePictures
from .data import ImageData
from .examples import Example
from .restoration import Restoration
from .rule import RuleFit
from .rule_data import RuleData
from .self_supervised import SelfSupervised
from .sparsifiers import QMLFit, SparsifierFit

__all__ = [
    "Curves",
    "Example",
    "ImageData",
    "KeepBest",
    "QMLFit",
    "Restoration",
    "RuleData",
    "RuleFit",
    "SamplePictures",
    "SelfSupervised",
    "SparsifierFit",
]
