"""The PSF of a measurement that comes with none: from its file's optics, its points, or its spectrum."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._utils.errors import InputError, option, option_name
from ..._utils.messages import emit, note, recorded_notes
from ...psf import gaussian
from ..arrangement import Geometry
from ..options import RunOptions, side
from ..psf_notation import MICROSCOPES
from ..sources import Source
from .microscope import MicroscopeModel
from .stars import Stars, is_too_wide, softness_of

# A spectrum needs at least this many rows and columns.
_LEAST_SIDE = 16
# Points are taken if they are at least so many and, outside the sky, this fraction of the other spots.
_FEWEST, _SLIDE = 3, 0.6


class Auto(Stars):
    """The PSF of each channel's points if they are as sharp as its spectrum, and otherwise a Gaussian."""

    text, searched = "auto", 2**22

    def geometry(self, source: Source) -> Geometry:
        """Planes without a label may as well be separate images, so they are no volume."""
        if len(source.shape) < 2 or min(map(source.image.size, "YX")) < _LEAST_SIDE:
            raise InputError(
                f"finding a PSF needs {_LEAST_SIDE} rows and columns, got shape {source.shape}; "
                f"give one with {option_name('psf')}"
            )
        found = super().geometry(source)
        return found if "Z" in source.image.axes else found._replace(dims=2)

    def _kernel(self, pixels: Tensor, options: RunOptions, *, is_sky: bool) -> Tensor:
        softness = softness_of(pixels, options)
        with recorded_notes(quiet=True) as notes:
            try:
                found = self._measured(pixels, options)
            except InputError:
                found = None
        # The narrowest things in the sky are stars, but a few spots in a specimen need not be beads.
        enough = found and len(found.used) >= max(_FEWEST, 0 if is_sky else _SLIDE * len(found.others))
        if found and enough and not is_too_wide(found.psf, softness):
            emit(notes)
            return self._taken(pixels, found._replace(phrase=f"{found.phrase}, as stars or beads"), options)
        widths = softness.psf_widths
        shown = "×".join(f"{width:.2f}" for width in (widths if len(widths) > 2 else widths[:1]))
        note(
            "PSF: there are no stated optics, stars or beads, so it is a Gaussian with a width fitted to "
            f"the data, σ = {shown} pixels; for camera shake, give {option('method', 'blindmotion')}",
            "psf",
        )
        return gaussian(widths, side(options.psf_size), dtype=torch.float64)


class _StatedOptics(MicroscopeModel):
    """The model that a file's optics complete. It is a volume's only if the file has a depth."""

    def geometry(self, source: Source) -> Geometry:
        return Geometry(3 if source.image.size("Z") > 1 else 2)

    def _tell_of_change(self, name: str, mode: str, where: str) -> None:
        note(f"PSF: the {name} model{where}, as the data are {mode}", "psf")


def with_stated_optics(psf: Any, source: Source) -> Any:
    """The microscope's model in place of an `Auto`, if the file states its numbers and the voxel's size."""
    image = source.image
    optics = image.metadata.get("optics", ())
    modes = image.metadata.get("modes") or [""] * len(optics)
    lit = [(one, mode) for one, mode in zip(optics, modes, strict=False) if mode != "transmitted"]
    steps = [image.spacing.get(axis) for axis in "ZYX" if image.size(axis) > 1]
    if not (isinstance(psf, Auto) and lit and len(optics) == image.size("C")):
        return psf
    if not all(step and step.to("µm") for step in steps) or not (name := _model_for(lit)):
        return psf
    # Where a channel's mode calls for another model, that is noted as it is built.
    which = f"the {name} model" if {mode for _, mode in lit} <= {"", name} else "a microscope's model"
    note(f"PSF: the file states its optics, so it is {which}", "psf")
    return _StatedOptics(name, psf.channel)


def _model_for(channels: Sequence[tuple[dict[str, float], str]]) -> str | None:
    """The model of these channels' optics and modes; `None` if a number is missing."""
    modes = {mode or ("confocal" if "pinhole" in optics else "widefield") for optics, mode in channels}
    names = list(modes & MICROSCOPES.keys()) if len(modes) == 1 else []
    # Under the widefield model each channel follows its own mode, and a confocal one gets a usual pinhole.
    names += ["widefield"] if not modes & {"lightsheet", "twophoton"} else []
    return next((n for n in names if all(set(MICROSCOPES[n]) <= one.keys() for one, _ in channels)), None)
