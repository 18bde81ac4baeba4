"""What `torchdeblur psf` does: make, measure or inspect a PSF, and then describe, write and draw it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import io
from .._utils.errors import InputError
from .._utils.messages import note
from ..psf import Grid
from ..psf.forms import Form, Plain
from . import outputs, psf_files
from .options import RunOptions
from .psf_building import arrange, check_sample_options
from .psf_sources import Model, PsfFile, Stars, model_source
from .sources import open_source, voxel_spacing

# The PSF, its pixels' size, and `Stars.sources` if it was measured.
Found = tuple[Form, Mapping[str, io.Step], Any]


def _make(text: str, options: RunOptions) -> Found:
    model, spacing = model_source(text), voxel_spacing(options.voxel_size)
    check_sample_options([model], options)
    return model.alone(spacing, options), spacing, None


def _measure(path: str, options: RunOptions) -> Found:
    source, stars = open_source(path, options), [Stars()]
    arranged = arrange(source, stars)
    model = model_source(options.settings["fit"]) if "fit" in options.settings else None
    if isinstance(model, Model):
        raise InputError(f"--fit takes a widefield, confocal or lightsheet model; got {model.text}")
    check_sample_options([model] if model else [], options)
    # With a fit, the size is the model's.
    psf = stars[0].build(arranged, replace(options, psf_size=None) if model else options)
    return model.fitted(psf, arranged, options) if model else psf, source.image.spacing, stars[0].sources


def _inspect(path: str, options: RunOptions) -> Found:
    file = PsfFile(path, options.psf_axes, options.psf_part)
    factors = file.oversampling(file.image.spacing, options.psf_oversampling, file.dims)
    own = file.image.spacing
    kernels = file.prepared(file.kernels, file.dims, factors, options)
    each = zip("ZYX"[-file.dims :], factors, strict=True)
    spacing = {axis: io.Step(own[axis].size * factor, own[axis].unit) for axis, factor in each if axis in own}
    return Grid(kernels) if file.grid else Plain(kernels, file.dims), spacing, None


_ACTIONS = {"make": _make, "measure": _measure, "inspect": _inspect}


def obtain_psf(action: str, source: str, **keywords: Any) -> Any:
    """A PSF from a model, an image's points or a PSF file. The keywords are those of `restore`."""
    options = RunOptions.of(keywords)
    outputs.check_outputs([options.output, options.report], [Path(source)], options.overwrite)
    outputs.check_figure(options.report)
    psf, spacing, sources = _ACTIONS[action](source, options)
    note(f"PSF: {psf_files.describe(psf, spacing)}", "psf")
    if options.output:
        settings = {"psf": f"{action} {Path(source).name}"}
        psf_files.save_psf(options.output, psf_files.as_image(psf, spacing), settings, options.overwrite)
    if options.report:
        from .. import report

        figure = report.psf(psf.for_caller(), psf.spatial_dims, title=Path(source).name, sources=sources)
        outputs.save_figure(options.report, figure, options.overwrite)
    return psf.for_caller()
