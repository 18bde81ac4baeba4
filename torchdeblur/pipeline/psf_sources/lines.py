"""A 1-D PSF for 1-D data, whichever way either lies."""

from typing import Any

import torch

from ... import psf as psfs
from ..._utils.messages import note
from ..arrangement import Geometry
from ..options import PsfOptions
from ..sources import Source
from ..spectra import Line, find_line, line_of, values_of


def line_geometry(source: Source, kernels: Any) -> Geometry | None:
    """How a 1-D PSF acts on 1-D data; `None` for anything else."""
    if kernels.ndim > 2 or (kernels.ndim == 2 and min(kernels.shape) > 2):
        return None
    if source.bare and source.shape[:-1] == (2,):  # Two signals, as they are to a solver.
        return None
    line = line_of(source)
    return Geometry(1, line=line) if line and find_line(kernels) else None


def line_kernel(table: torch.Tensor, own: Line | None, wanted: Line, options: PsfOptions) -> torch.Tensor:
    """A 1-D PSF's values, at the spacing and in the direction of the data's x, where both state one."""
    assert own is not None
    kernel = values_of(table, own)
    ratio = wanted.step / own.step if wanted.step and own.step else 1.0
    factor = options.psf_oversampling[0] if options.psf_oversampling else abs(ratio)
    kernel = kernel.flip(0) if ratio < 0 else kernel
    if abs(factor - 1) < 0.005 or options.psf_raw:
        return kernel
    return psfs.prepare(kernel, oversampling=factor, log=lambda step: note(f"PSF: {step}", "psf"))
