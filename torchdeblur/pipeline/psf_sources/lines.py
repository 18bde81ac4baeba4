"""A 1-D PSF for 1-D data, whichever way either lies."""

import math
from functools import partial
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


def origin_of(table: torch.Tensor, own: Line) -> float | None:
    """The index at which a PSF's table has x = 0, if that is the PSF's origin.

    It is if x has both signs, or if it starts at 0 with the light, as a sensor's response does. Otherwise x
    is only a count of the samples, or a wavelength.
    """
    if not own.step:
        return None
    x, light = table.detach().cpu().double().movedim(own.axis, -1)[[0, -1]].numpy()
    index, last = float(-x[0] / own.step), len(x) - 1
    one_sided = min(abs(index), abs(index - last)) < 1e-3 and abs(light.argmax() - index) < last / 4
    return index if one_sided or x.min() < 0 < x.max() else None


def line_kernel(
    table: torch.Tensor, own: Line | None, wanted: Line, options: PsfOptions, *, raw: bool = False
) -> torch.Tensor:
    """A 1-D PSF's values, at the spacing and in the direction of the data's x, where both state one.

    A table's origin becomes the centre. If the table is `raw`, it is first cleared of its offset and noise.
    """
    assert own is not None
    kernel, origin = values_of(table, own), origin_of(table, own)
    prepare = partial(psfs.prepare, log=lambda step: note(f"PSF: {step}", "psf"))
    if origin is not None:
        prepare = partial(prepare, centre=False)
        kernel = prepare(kernel, size=len(kernel)) if raw and not options.psf_raw else kernel
        kernel, prepare = _centred_on(kernel, origin), partial(prepare, offset=0)
    ratio = wanted.step / own.step if wanted.step and own.step else 1.0
    factor = options.psf_oversampling[0] if options.psf_oversampling else abs(ratio)
    kernel = kernel.flip(0) if ratio < 0 else kernel
    return kernel if abs(factor - 1) < 0.005 or options.psf_raw else prepare(kernel, oversampling=factor)


def _centred_on(kernel: torch.Tensor, origin: float) -> torch.Tensor:
    """A kernel of odd length with its centre at an index, which may lie between two samples."""
    below, fraction = divmod(round(origin, 3), 1)
    reach = math.ceil(round(max(origin, len(kernel) - 1 - origin), 3))
    before = reach - int(below)
    padded = torch.nn.functional.pad(kernel, (before, 2 * reach + 1 - before - len(kernel)))
    return (1 - fraction) * padded + fraction * padded.roll(-1)
