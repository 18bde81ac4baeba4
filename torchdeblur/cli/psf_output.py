"""A PSF in words, and in a file."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..io.files import stored_types
from . import console, files


def describe(psf: Any, dims: int, spacing: Mapping[str, io.Step] | None = None) -> str:
    """A PSF's shape and width, in a phrase."""
    from ..psf import Grid, fwhm
    from ..psf.grid import kernels_of

    kernels = kernels_of(psf)
    text = "×".join(map(str, kernels.shape[-dims:])) + " pixels"
    if isinstance(psf, Grid):
        text += " on a grid of " + "×".join(map(str, kernels.shape[:dims]))
    elif kernels.ndim > dims:
        text += f" for each of {kernels.shape[-dims - 1]} channels"
    widths = np.mean([fwhm(kernel) for kernel in kernels.reshape(-1, *kernels.shape[-dims:])], axis=0)
    text += f", {'mean ' * (kernels.ndim > dims)}full width at half maximum " + "×".join(
        f"{w:.3g}" for w in widths
    )
    steps = [(spacing or {}).get(axis) for axis in "ZYX"[-dims:]]
    known = [
        f"{width * step.size:.3g} {step.unit}" for width, step in zip(widths, steps, strict=True) if step
    ]
    return text + (f" ({' × '.join(known)})" if len(known) == dims else "")


def as_image(psf: Any, dims: int, spacing: Mapping[str, io.Step]) -> io.Image:
    """A solver's PSF, labelled so that `--psf` reads it back as it was."""
    space = "ZYX"[-dims:]
    spacing = {axis: step for axis, step in spacing.items() if axis in space}
    if hasattr(psf, "psfs"):
        return io.Image(psf.psfs, "Q" * dims + space, spacing)
    leading = tuple(psf.shape[:-dims])
    axes = "".join(axis for axis, n in zip("TC"[2 - len(leading) :], leading, strict=True) if n > 1)
    return io.Image(psf.reshape(*[n for n in leading if n > 1], *psf.shape[-dims:]), axes + space, spacing)


def save(args: argparse.Namespace, path: Path, psf: io.Image, settings: Mapping[str, Any]) -> None:
    """Write a PSF as float32, or with its peak at white in a picture."""
    types = stored_types(path)
    if types:
        psf = psf.with_data(psf.data.clip(0) * (np.iinfo(types[-1]).max / psf.data.max()))
    dtype = types[-1] if types else "float32"
    io.write(path, psf, dtype=dtype, settings=files.recorded(settings), overwrite=args.overwrite)
    console.say(f"Wrote {path}")
