"""The options of a restoration, by stage. This needs no torch.

Each is declared once, with its type, its check and its help. The command's flags and the signature of
`td.restore` are derived from that.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

from .._utils.checks import flag
from .._utils.errors import InputError, option_name
from . import converters as to

F = TypeVar("F", bound=Callable[..., Any])
Noise = Literal["auto", "poisson", "gaussian"]
PathLike = str | os.PathLike[str]


def _option(convert: to.Converter, metavar: str | None, help: str, default: Any = None) -> Any:
    """A field. `metavar` stands for the value in the command's help; without one, there is no such flag."""
    return field(default=default, metadata={"convert": convert, "metavar": metavar, "help": help})


def _switch(help: str, default: bool | None = False) -> Any:
    return _option(flag, "", help, default)


@dataclass(frozen=True)
class InputOptions:
    """input"""

    axes: str | None = _option(
        to.text, "AXES", "the input's axes, such as ZYX or TCYX; by default the file's"
    )
    part: int | str | None = _option(
        to.anything, "PART", "which image of a file: a series, a FITS extension, an NPZ array"
    )
    voxel_size: tuple[float, ...] | None = _option(
        to.several(to.positive, (3,)), "Z,Y,X", "the voxel's size in micrometres, if no file states it"
    )
    select: Mapping[str, tuple[Any, ...]] | None = _option(
        to.selection,
        "C=0,Y=0:256",
        "restore only this piece: for any axis, an index or a range as in Python, or channels by name",
    )
    skew: float | None = _option(
        to.angle,
        "DEGREES",
        "deskew a stage-scanned light sheet at this angle to the stage; the Z spacing is the stage's step",
    )
    skew_axis: str = _option(to.one_of("Y", "X"), "AXIS", "the axis along which the skew moves: Y or X", "Y")


@dataclass(frozen=True)
class PsfOptions:
    """PSF"""

    psf_size: tuple[int, ...] | None = _option(
        to.several(to.count), "Z,Y,X", "the shape, or one side, of a PSF to model, measure or find"
    )
    psf_grid: tuple[int, ...] | None = _option(
        to.several(to.count), "ROWS,COLUMNS", "measure a PSF from the stars in each cell of this grid"
    )
    psf_axes: str | None = _option(to.text, "AXES", "the axes of a PSF file, such as CYX for one a channel")
    psf_part: int | str | None = _option(to.anything, "PART", "which image of a PSF file")
    psf_oversampling: tuple[float, ...] | None = _option(
        to.several(to.positive),
        "N",
        "the PSF's pixels to one of the image's, or Z,Y,X; by default from the two files' pixel sizes",
    )
    psf_raw: bool = _switch("take a PSF file as it is, and only normalise it")
    sample_index: float | None = _option(
        to.positive, "N", "the sample's refractive index, for a microscope's model: 1.38 for a live cell"
    )
    depth: tuple[float, ...] | None = _option(
        to.several(partial(to.positive, or_zero=True), (1, 2)),
        "MICROMETRES",
        "the sample's distance from the coverslip, or the distances of its first and last planes",
    )
    vectorial: bool = _switch("model the polarisation, which matters above NA 1")


@dataclass(frozen=True)
class SensorOptions:
    """sensor, in the units of the file"""

    background: Any = _option(
        to.background,
        "LEVEL",
        "a camera's offset or the sky's level, left out of the result; auto measures it in each channel",
    )
    read_noise: float | None = _option(to.positive, "SIGMA", "the noise of a dark frame")
    gain: float | None = _option(
        to.positive, "GAIN", "the counts for each photon, which the read noise needs; measured by default"
    )
    saturation: float | None = _option(to.number, "LEVEL", "pixels at or above this level are not trusted")
    linear: bool | None = _switch(
        "undo the sRGB curve while deblurring; by default, for a photograph that was not blurred later", None
    )
    mask: Any = _option(to.anything, "FILE", "an image that is zero at the pixels to leave out, or weights")
    sigma: Any = _option(to.noise_level, "SIGMA", "the noise's standard deviation; measured by default")
    variance: Any = _option(
        to.anything, "FILE", "an image of the noise's variance at each pixel; by default a FITS file's own"
    )
    keep_nan: bool = _switch("leave even small holes missing, and do not fill them in")


@dataclass(frozen=True)
class MethodOptions:
    """method"""

    method: Any = _option(
        to.anything, "NAME", "a solver such as richardsonlucy, boa or qml, or a checkpoint; chosen by default"
    )
    iterations: Any = _option(to.iterations, "N", "a number of steps; by default the solver chooses", "auto")
    noise: Noise = _option(
        to.one_of(*get_args(Noise)),
        "KIND",
        "poisson if it grows with the intensity, gaussian if not; found by default",
        "auto",
    )
    measurement: bool = _switch(
        "never choose the network, which can invent detail; this is assumed of all but pictures"
    )
    inspect: bool = _switch("mask bad pixels and fills, and let the noise rule judge the data", True)
    rule: Any = _option(
        to.anything, "FILE", "a noise rule that you have trained, in place of the shipped one"
    )
    remove_banding: bool = _switch(
        "subtract offsets between rows or columns; a scene's bars can pass for them"
    )
    start: Any = _option(to.anything, None, "a first estimate, shaped like the result")


@dataclass(frozen=True)
class PhotometryOptions:
    """photometry"""

    target_fwhm: to.Target | None = _option(
        to.target,
        "WIDTH",
        "restore to a Gaussian PSF of this width, in pixels or as 0.5arcsec, with a linear filter that is "
        "unbiased in flux; auto takes the narrowest that the noise allows",
    )
    target_psf: Any = _option(
        to.anything, "PSF", "restore to this PSF, a file or a model, as to match another band's"
    )
    oversample: int = _option(
        partial(to.count, most=8), "N", "interpolate the result on a grid so many times finer", 1
    )
    errors: bool | Path = _option(
        to.path_or_flag,
        "FILE",
        "measure each pixel's standard deviation, and write it to any file named",
        False,
    )
    error_draws: int = _option(
        partial(to.count, least=10, most=10_000), "N", "the runs that measure the errors; 100 by default", 100
    )


@dataclass(frozen=True)
class ResourceOptions:
    """device and memory"""

    device: Any = _option(
        to.anything, "DEVICE", "cpu, cuda, cuda:1 or mps; auto, the command's default, takes any GPU"
    )
    batch_size: int | None = _option(to.count, "N", "the most images to restore at once")
    max_memory: int | None = _option(to.memory, "2GB", "work in tiles that fit this limit, in each process")
    tile: tuple[int, ...] | None = _option(to.several(to.count), "N", "work in tiles of at most this side")
    workers: int | None = _option(to.count, "N", "hand the tiles to this many local Dask workers")
    scheduler: str | None = _option(to.text, "ADDRESS", "hand the tiles to this Dask scheduler's workers")

    @property
    def on_cluster(self) -> bool:
        """Whether Dask workers do the work."""
        return bool(self.workers or self.scheduler)


@dataclass(frozen=True)
class OutputOptions:
    """output"""

    output: Path | None = _option(to.path, "OUT", "write the result here")
    overwrite: bool = _switch("replace files that exist")
    dtype: str | None = _option(
        to.pixel_type,
        "TYPE",
        "the output's type, such as uint16, or same; by default the input's in PNG and JPEG, or else float32",
    )
    report: Path | None = _option(to.path, "FIGURE.png", "draw the input, the result and diagnostics")
    save_psf: Path | None = _option(to.path, "FILE", "write the PSF that was used or found")


@dataclass(frozen=True)
class RunOptions(
    OutputOptions, ResourceOptions, PhotometryOptions, MethodOptions, SensorOptions, PsfOptions, InputOptions
):
    """All that a caller has said, checked. `settings` are the keywords for the solver's constructor."""

    settings: Mapping[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(keywords: Mapping[str, Any]) -> "RunOptions":
        """A caller's keywords. `None` stands for an option's default."""
        own = {
            name: FIELDS[name].metadata["convert"](option_name(name), value)
            for name, value in keywords.items()
            if name in FIELDS and value is not None
        }
        for name, needed in (("gain", "read_noise"), ("skew_axis", "skew")):
            if own.get(name, FIELDS[name].default) != FIELDS[name].default and needed not in own:
                raise InputError(f"{option_name(name)} goes with {option_name(needed)}")
        for pair in (
            ("psf_raw", "psf_oversampling"),
            ("workers", "scheduler"),
            ("target_fwhm", "target_psf"),
        ):
            if all(own.get(name, False) is not False for name in pair):
                raise InputError(f"{' and '.join(map(option_name, pair))} cannot go together")
        return RunOptions(**own, settings={name: one for name, one in keywords.items() if name not in FIELDS})

    @property
    def has_target(self) -> bool:
        """Whether the result is to have a stated PSF."""
        return self.target_fwhm is not None or self.target_psf is not None

    @property
    def errors_path(self) -> Path | None:
        """The file for the error map."""
        return self.errors if isinstance(self.errors, Path) else None

    @property
    def written(self) -> list[Path]:
        """Every file that a run writes, the result first."""
        return [path for path in (self.output, self.report, self.save_psf, self.errors_path) if path]


# The groups in the order of the stages. A group's docstring is its heading in the command's help.
GROUPS: tuple[Any, ...] = RunOptions.__bases__[::-1]
FIELDS: dict[str, Field[Any]] = {one.name: one for group in GROUPS for one in fields(group)}
# The options that bursts and clips take, and those that only exposures of a star field take besides.
FOR_FRAMES = {
    "output",
    "overwrite",
    "dtype",
    "axes",
    "part",
    "psf_size",
    "iterations",
    "sigma",
    "saturation",
    "linear",
    "device",
}
FOR_EXPOSURES = {
    "method",
    "target_fwhm",
    "oversample",
    "errors",
    "error_draws",
    "psf_oversampling",
    "psf_raw",
}


def takes_options(function: F) -> F:
    """Show the options that a function takes through its `**` argument in its signature and its help."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    added = [one for name, one in FIELDS.items() if name not in signature.parameters]
    parameters = [
        inspect.Parameter(one.name, inspect.Parameter.KEYWORD_ONLY, default=one.default, annotation=one.type)
        for one in added
    ]
    function.__signature__ = signature.replace(parameters=[*own, *parameters, rest])  # type: ignore[attr-defined]
    described = "".join(f"\n    {one.name}: {one.metadata['help']}." for one in added)
    function.__doc__ = f"{inspect.getdoc(function)}\n\nKeyword Args:{described}"
    return function


def side(sizes: Sequence[int] | None) -> Any:
    """A size option as the library takes it: one side, or a shape."""
    return sizes[0] if sizes and len(sizes) == 1 else sizes
