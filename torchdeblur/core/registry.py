"""The modules that a checkpoint can hold and `method=` can name. A file can build these and nothing else."""

import importlib
from typing import Any, TypeVar

from torch import nn

from .._utils.errors import InputError, InputTypeError

C = TypeVar("C", bound=type[nn.Module])

# The home of each class, which is imported on first use.
_HOMES = {
    "AALR": "solvers.aalr",
    "AAMAPE": "solvers.mape",
    "AdaptiveExponent": "solvers.exponent",
    "BOA": "solvers.boa",
    "BlindMotion": "blind.motion",
    "BlindRichardsonLucy": "blind.richardson_lucy",
    "CleanBeam": "solvers.clean_beam",
    "ColourDenoiser": "priors.colour_denoiser",
    "Deconvolution": "core.layer",
    "Denoiser": "priors.denoiser",
    "EchoDeconvolution": "ultrasound.deconvolution",
    "Garrote": "priors.shrinkage",
    "GeneralisedGaussian": "priors.shrinkage",
    "HessianDenoiser": "priors.variational",
    "LPAICI": "priors.lpa_ici",
    "LearnedExponent": "solvers.learned_exponent",
    "LocalLaplaceDenoiser": "priors.local_laplace",
    "MAPE": "solvers.mape",
    "MultiFrameBlind": "blind.multiframe",
    "NoiseRule": "noise.rule",
    "PSFMatching": "solvers.matching",
    "PSFModel": "psf.parametric",
    "PlugAndPlay": "solvers.plug_and_play",
    "QML": "blind.qml",
    "RichardsonLucy": "solvers.richardson_lucy",
    "Sparsifier": "priors.sparsifier",
    "SparsifierBank": "priors.sparsifier_bank",
    "TVDenoiser": "priors.variational",
    "TotalVariation": "solvers.total_variation",
    "UnrolledNet": "solvers.unrolled_net",
    "VideoDeblur": "blind.multiframe",
    "WaveletWiener": "solvers.wavelet_wiener",
    "Wiener": "solvers.wiener",
}
_REGISTERED: dict[str, type[nn.Module]] = {}


def register(kind: C) -> C:
    """Let `td.save`, `td.load`, `method=` and `train` take a class of your own. It is also a decorator.

    The class must keep each argument of its constructor in an attribute of the same name, or have a method
    `settings` that returns them. A file holds only its name, so register it before loading too.

    Args:
        kind: A subclass of `nn.Module`, such as a solver, a denoiser or a PSF model. It replaces an earlier
            class of the same name from the same module, as when a notebook's cell is run again.

    Returns:
        The class.

    Raises:
        TypeError: It is not a class of modules.
        ValueError: Another class has its name, in any case.

    Examples:
        >>> import tempfile, torch, torchdeblur as td
        >>> @td.register
        ... class Shrink(torch.nn.Module):
        ...     def __init__(self, amount=0.1):
        ...         super().__init__()
        ...         self.amount = amount
        ...     def forward(self, x, sigma):
        ...         return x.lerp(x.mean(), self.amount)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     td.save(td.PlugAndPlay(Shrink(0.2)), f"{folder}/mine.safetensors")
        ...     td.load(f"{folder}/mine.safetensors").denoiser.amount
        0.2
    """
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputTypeError(
            f"register takes a subclass of torch.nn.Module, and not an instance; got {kind!r}"
        )
    for name in names():
        if name.lower() == kind.__name__.lower() and (known := find(name)).__module__ != kind.__module__:
            raise InputError(
                f"the name {name} is taken by {known.__module__}; subclass it under another name"
            )
    _REGISTERED[kind.__name__] = kind
    return kind


def names() -> list[str]:
    """The names of the classes."""
    return sorted({*_HOMES, *_REGISTERED})


def is_ours(name: str) -> bool:
    """Whether a class is the library's own."""
    return name in _HOMES


def find(name: str) -> Any:
    """The class of this name, or `None`."""
    if name not in _HOMES:
        return _REGISTERED.get(name)
    kind: type[nn.Module] = getattr(importlib.import_module(f"..{_HOMES[name]}", __package__), name)
    return kind
