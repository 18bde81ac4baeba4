"""A PSF in words, and in a file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .._utils.messages import note
from ..io.recognition import stored_types
from ..psf import fwhm
from ..psf.forms import Form
from .outputs import recorded


def describe(psf: Form, spacing: Mapping[str, io.Step] | None = None) -> str:
    """A PSF's shape and width, in a phrase."""
    kernels, dims = psf.psfs, psf.spatial_dims
    text = "×".join(map(str, psf.kernel)) + " pixels"
    if psf.varies:
        text += " on a grid of " + "×".join(map(str, kernels.shape[:dims]))
    elif kernels.ndim > dims:
        text += f" for each of {kernels.shape[-dims - 1]} {'views' if psf.view_shape else 'channels'}"
    widths = np.mean([fwhm(kernel) for kernel in kernels.reshape(-1, *psf.kernel)], axis=0)
    text += f", {'mean ' if kernels.ndim > dims else ''}full width at half maximum "
    text += "×".join(f"{width:.3g}" for width in widths)
    steps = [(spacing or {}).get(axis) for axis in "ZYX"[-dims:]]
    known = [
        f"{width * step.size:.3g} {step.unit}" for width, step in zip(widths, steps, strict=True) if step
    ]
    return text + (f" ({' × '.join(known)})" if len(known) == dims else "")


def as_image(psf: Form, spacing: Mapping[str, io.Step]) -> io.Image:
    """A solver's PSF, labelled so that it reads back as it was."""
    dims, kernels = psf.spatial_dims, psf.psfs
    space = "ZYX"[-dims:]
    spacing = {axis: step for axis, step in spacing.items() if axis in space}
    if psf.varies:
        return io.Image(kernels, "Q" * dims + space, spacing)
    if psf.view_shape:
        return io.Image(kernels, "T" + space if dims > 1 else "", spacing)
    leading = tuple(kernels.shape[:-dims])
    axes = "".join(
        axis for axis, n in zip("TC".rjust(len(leading), "Q")[::-1], leading[::-1], strict=False) if n > 1
    )
    shape = [*(n for n in leading if n > 1), *psf.kernel]
    return io.Image(kernels.reshape(shape), "" if dims == 1 else axes[::-1] + space, spacing)


def save_psf(path: Path, psf: io.Image, settings: Mapping[str, Any], overwrite: bool) -> None:
    """Write a PSF as float32, or with its peak at white in a picture."""
    types = stored_types(path)
    if types:
        psf = psf.with_data(psf.data.clip(0) * (np.iinfo(types[-1]).max / psf.data.max()))
    io.write(
        path, psf, dtype=types[-1] if types else "float32", settings=recorded(settings), overwrite=overwrite
    )
    note(f"Wrote {path}", "output")
