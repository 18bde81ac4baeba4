"""The files that a run writes: checked before any work, and written whole or not at all."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .._utils.errors import InputError
from .._utils.messages import note, warn
from .._version import __version__
from ..io.atomic import check_apart, check_destination
from ..io.formats.fits_planes import refined
from ..io.recognition import stored_types
from ..psf.forms import Form
from .arrangement import Arrangement
from .options import RunOptions

_FIGURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None], overwrite: bool) -> None:
    """Refuse outputs that are an input or each other, exist, or cannot be created."""
    paths = [path for path in outputs if path]
    check_apart(paths, inputs)
    for path in paths:
        check_destination(path, overwrite)


def check_figure(path: Path | None) -> None:
    """Refuse a figure's name that gives no format."""
    if path is not None and path.suffix.lower() not in _FIGURES:
        raise InputError(f"cannot draw {path}: end its name with one of {', '.join(_FIGURES)}")


def result_template(arranged: Arrangement, psf: Form | None, oversample: int = 1) -> io.Image:
    """An image of zeros with the result's shape, axes and calibration, and the source's type."""
    source, labels = arranged.source, arranged.labels
    factors = {
        axis: n * oversample for axis, n in zip("XYZ", reversed(psf.factors if psf else (1, 1)), strict=False)
    }
    shape = [n * factors.get(axis, 1) for axis, n in zip(labels, source.shape, strict=True) if axis != "V"]
    dtype = str(source.pixels.dtype).removeprefix("torch.").replace("bfloat16", "float32")
    zeros = np.broadcast_to(np.zeros((), dtype), shape)
    # A bare array's axes are known only now, by the PSF.
    known = labels if source.bare and "Y" in labels else source.axes(arranged.dims)
    axes = "".join(own for own, axis in zip(known, labels, strict=True) if axis != "V")
    # Planes of noise describe the input alone.
    kept = {key: value for key, value in source.image.metadata.items() if key != "fits_planes"}
    image = replace(source.image, data=zeros, axes=axes, metadata=kept)
    if math.prod(factors.values()) == 1:
        return image
    headers = [key for key in ("fits_header", "fits_primary") if key in kept]
    kept |= {key: refined(kept[key], (factors["X"], factors.get("Y", 1))) for key in headers}
    lost = any(kept[key] is None or "Z" in factors for key in headers)
    if (tables := kept.pop("fits_extensions", None)) and not lost:
        names = ", ".join(dict.fromkeys(one.name or "unnamed" for one in tables))
        warn(
            f"the FITS tables ({names}) describe the input's pixels, and are not carried to this finer grid",
            "output",
        )
    if lost:
        warn(
            "the FITS header is not carried over to this finer grid, where its coordinates would be wrong",
            "output",
        )
    spacing = {
        axis: io.Step(step.size / factors.get(axis, 1), step.unit) for axis, step in image.spacing.items()
    }
    stale = ("dpi", "ome_zarr", *["fits"] * lost)
    return replace(
        image, spacing=spacing, metadata={k: v for k, v in kept.items() if not k.startswith(stale)}
    )


def check_writable(options: RunOptions, result: io.Image, psf: Form | None) -> None:
    """Refuse files whose formats cannot hold what they are to get."""
    if options.output:
        io.check_writable(options.output, result, dtype=output_dtype(options, result))
    if options.save_psf:
        io.check_writable(options.save_psf, io.Image([[1.0]]))
    if options.errors_path:
        io.check_writable(options.errors_path, result, dtype="float32")
    if options.report and psf is not None and (psf.view_shape or math.prod(psf.factors) > 1):
        raise InputError(
            "a report compares the result with its input, so it takes no Views or Oversampled PSF"
        )


def output_dtype(options: RunOptions, source: io.Image) -> Any:
    """The type to write: the one asked for, or the input's in a picture or a table, or float32.

    None leaves it to `td.io.write`, for a picture that cannot hold the input's type.
    """
    if options.dtype is not None:
        return source.dtype if options.dtype == "same" else options.dtype
    types = stored_types(options.output) if options.output else None
    if types is None:
        # A table may hold x values, which float32 would round.
        return "float64" if source.format == "text" else "float32"
    return source.dtype if source.dtype.name in types else None


def recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as an output records them: with our version, and without those that are unset."""
    return {"version": __version__} | {key: value for key, value in settings.items() if value is not None}


def save_image(options: RunOptions, result: io.Image, source: io.Image, settings: Mapping[str, Any]) -> None:
    """Write a result to `options.output`, in the type that suits its source, with the settings recorded."""
    assert options.output is not None
    dtype = output_dtype(options, source)
    # Integers are restored in their own units, however dark they are.
    io.write(
        options.output,
        result,
        dtype=dtype,
        rescale=source.dtype.kind == "f",
        settings=recorded(settings),
        overwrite=options.overwrite,
    )


def save_figure(path: Path, figure: Any, overwrite: bool) -> None:
    """Write a Matplotlib figure."""
    from ..report import saving

    saving.save_figure(path, figure, overwrite=overwrite)
    note(f"Wrote {path}", "output")
