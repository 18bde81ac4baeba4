"""The result as an image with its calibration, and the files that are written of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .._utils.errors import InputError
from .._utils.messages import note, warn
from ..core.result import Result
from ..io.formats.fits_planes import refined
from ..psf.forms import Form, as_form
from ..tiling.job import Job
from . import outputs, psf_files
from .arrangement import Arrangement
from .diagnosis import draw
from .errors import Errors
from .inspection import Findings
from .options import Options
from .psf_sources import PsfSource


def result_image(arranged: Arrangement, psf: Form | None, oversample: int = 1) -> io.Image:
    """An image of zeros with the result's shape, axes and calibration, and the source's type."""
    source, labels = arranged.source, arranged.labels
    factors = {
        axis: n * oversample for axis, n in zip("XYZ", reversed(psf.factors if psf else (1, 1)), strict=False)
    }
    shape = [n * factors.get(axis, 1) for axis, n in zip(labels, source.shape, strict=True) if axis != "V"]
    dtype = str(source.pixels.dtype).removeprefix("torch.").replace("bfloat16", "float32")
    zeros = np.broadcast_to(np.zeros((), dtype), shape)
    if source.image is None:
        unlabelled = labels.replace("V", "").replace("C", "Q")
        return io.Image(zeros, unlabelled if "Y" in labels else "YX".rjust(len(shape), "Q")[-len(shape) :])
    axes = "".join(own for own, axis in zip(source.image.axes, labels, strict=True) if axis != "V")
    # Planes of noise describe the input alone.
    kept = {key: value for key, value in source.image.metadata.items() if key != "fits_planes"}
    image = replace(source.image, data=zeros, axes=axes, metadata=kept)
    if math.prod(factors.values()) == 1:
        return image
    if "fits_header" in kept:
        kept["fits_header"] = refined(kept["fits_header"], (factors["X"], factors.get("Y", 1)))
    lost = "fits_header" in kept and (kept["fits_header"] is None or "Z" in factors)
    if lost:
        warn("the FITS header is not carried over to this finer grid, where its coordinates would be wrong")
    spacing = {
        axis: io.Step(step.size / factors.get(axis, 1), step.unit) for axis, step in image.spacing.items()
    }
    stale = ("dpi", "ome_zarr", *["fits"] * lost)
    return replace(
        image, spacing=spacing, metadata={k: v for k, v in kept.items() if not k.startswith(stale)}
    )


def with_target(image: io.Image, widths: Sequence[float] | None, factors: Sequence[int]) -> io.Image:
    """The image with its target PSF in its FITS header, if it has both."""
    if widths is None or "fits_header" not in image.metadata:
        return image
    header = image.metadata["fits_header"].copy()
    header["TARGFWHM"] = (widths[-1] * factors[-1], "[pixel] FWHM of the Gaussian target PSF")
    return replace(image, metadata={**image.metadata, "fits_header": header})


def check_writable(options: Options, result: io.Image, psf: Form | None) -> None:
    if options.output:
        io.check_writable(options.output, result, dtype=outputs.output_dtype(options, result))
    if options.save_psf:
        io.check_writable(options.save_psf, io.Image([[1.0]]))
    if options.errors_path:
        io.check_writable(options.errors_path, result, dtype="float32")
    if options.report and psf is not None and (psf.view_shape or math.prod(psf.factors) > 1):
        raise InputError(
            "a report compares the result with its input, so it takes no Views or Oversampled PSF"
        )


def write_files(
    labelled: io.Image,
    pixels: Any,
    findings: Findings,
    job: Job,
    arranged: Arrangement,
    result: Result,
    method: str,
    psfs: Sequence[PsfSource],
    options: Options,
    settled: Mapping[str, Any],
    errors: Errors | None,
) -> None:
    """Write the files that the options name."""
    if not options.written:
        return
    least, most = int(result.iterations.min()), int(result.iterations.max())
    steps = str(most) if least == most else f"{least} to {most}"
    # Names without their folders: where a file was kept is nobody else's business.
    settings: Mapping[str, Any] = {
        "method": Path(method).name,
        "iterations": steps,
        "psf": " ".join(Path(one.text).name for one in psfs) or "found from the image",
        **options.recorded(),
        **settled,
    }
    if options.output:
        outputs.save_image(options, labelled.with_data(pixels), labelled, settings)
        note(f"Wrote {options.output} (iterations: {steps})")
    if options.errors_path and errors:
        factors = ", ".join(f"{factor:.3g} at radius {radius}" for radius, factor in errors.factors.items())
        about = {
            "errors": f"standard deviation, from {options.error_draws} draws",
            "aperture factors": factors or None,
        }
        record = outputs.recorded({**settings, **about})
        io.write(
            options.errors_path,
            labelled.with_data(errors.deviation),
            settings=record,
            overwrite=options.overwrite,
        )
        note(f"Wrote {options.errors_path}")
        if factors:
            note(f"On the sky, an aperture's error is the root of its summed variances times {factors}")
    if options.save_psf:
        kernels = psf_files.as_image(as_form(result.psf, job.dims), labelled.spacing)
        psf_files.save_psf(options.save_psf, kernels, settings, options.overwrite)
    if options.report:
        name = f"{arranged.source.path.name}: " if arranged.source.path else ""
        figure = draw(job, arranged, result, f"{name}{method}, iterations: {steps}", findings)
        outputs.save_figure(options.report, figure, options.overwrite)
