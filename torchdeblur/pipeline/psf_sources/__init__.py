"""What a PSF can be given as: kernels, a model, a microscope, a file, the image's stars, or `auto`.

Each says how it would have a source arranged, and then gives the PSF for that arrangement.
"""

import copy
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ... import io
from ...core.solver import Options
from ..options import RunOptions
from ..psf_notation import MICROSCOPES, looks_like_model, model_name
from ..sources import Source, is_from_instrument
from .auto import Auto, with_stated_optics
from .file import PsfFile
from .kernels import Kernels
from .microscope import MicroscopeModel
from .model import Model
from .stars import Stars

__all__ = [
    "Auto",
    "Kernels",
    "MicroscopeModel",
    "Model",
    "PsfFile",
    "PsfSource",
    "Stars",
    "inputs_of",
    "model_source",
    "parse_psf",
    "psfs_for",
]

PsfSource = Kernels | MicroscopeModel | Model | PsfFile | Stars


def inputs_of(psfs: Sequence[PsfSource], options: RunOptions) -> list[Path]:
    """Every file that a run reads beside its image, none of which it may replace."""
    named = [
        options.method,
        options.mask,
        options.variance,
        options.target_psf,
        options.settings.get("sparsifier"),
    ]
    named += [getattr(one, "path", None) for one in psfs]
    return [Path(one) for one in named if isinstance(one, str | os.PathLike)]


def model_source(text: str, channel: int | None = None) -> MicroscopeModel | Model:
    """The model that a text spells."""
    return MicroscopeModel(text, channel) if model_name(text) in MICROSCOPES else Model(text)


def psfs_for(source: Source, psfs: Sequence[PsfSource], options: RunOptions) -> list[PsfSource]:
    """One image's own sources. A measurement with none gets `auto`, unless a method is named or set."""
    stated = options.method not in (None, "auto") or options.settings.keys() - Options.__annotations__.keys()
    if not psfs and not stated and is_from_instrument(options, source, blind=True):
        psfs = [Auto()]
    # `Stars` remember what they found, and a batch of files shares its sources.
    return [with_stated_optics(copy.copy(one), source) for one in psfs]


def parse_psf(psf: Any, options: RunOptions) -> list[PsfSource]:
    """What the caller's `psf` names: one source for all channels, or one for each. A file comes first."""
    if psf is None:
        return []
    named = str | os.PathLike | io.Image | PsfSource
    several = isinstance(psf, list | tuple) and any(isinstance(one, named) for one in psf)
    sources: list[PsfSource] = []
    for index, one in enumerate(psf if several else [psf]):
        channel = index if several and len(psf) > 1 else None
        if isinstance(one, PsfSource):
            sources.append(one)
        elif not isinstance(one, str | os.PathLike | io.Image):
            sources.append(Kernels(one, options.settings.get("spatial_dims")))
        elif not isinstance(one, str) or Path(one).exists():
            sources.append(PsfFile(one, options.psf_axes, options.psf_part))
        elif one.lower() in ("stars", "beads", "auto"):
            sources.append(Auto(channel) if one.lower() == "auto" else Stars(channel))
        else:
            sources.append(model_source(one, channel) if looks_like_model(one) else PsfFile(one))
    return sources
