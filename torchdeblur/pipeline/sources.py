"""What is to be restored: a file, a `td.io.Image`, an array or a tensor."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import io
from .._utils.conversions import as_tensor
from .._utils.errors import InputError, option, option_name
from .._utils.messages import emit, note, recorded_notes
from .._utils.tracing import readable
from ..io.image import guess_axes
from ..io.lazy import as_lazy
from ..io.pictures import is_from_camera
from .options import InputOptions, RunOptions
from .scenes import in_unit_range
from .selection import Selection
from .skew import Skew
from .windows import busiest_window

# Enough pixels to tell the range of floats.
_JUDGED_PIXELS = 2**18


class Source(NamedTuple):
    """Pixels, and what is known of them.

    Attributes:
        pixels: A tensor, which keeps its device and its graph, or a `LazyArray`.
        image: Their axes and calibration. Its own data may be only a placeholder.
        path: The file, if there is one.
        masked: For a masked array, True at the pixels that it masks.
        bare: Whether nothing but their shape is known of the axes, as in an array or an NPY file.
        selection: Which piece of the file or array the pixels are, if not all.
        skew: How their planes are moved against each other, if they are.
    """

    pixels: Any
    image: io.Image
    path: Path | None = None
    masked: np.ndarray | None = None
    bare: bool = False
    selection: Selection | None = None
    skew: Skew | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the pixels."""
        return tuple(self.pixels.shape)

    @property
    def is_labelled(self) -> bool:
        """Whether the axes say more than the shape does."""
        return not self.bare and (self.image.axes != guess_axes(self.shape) or "S" in self.image.axes)

    @property
    def is_fits(self) -> bool:
        """Whether the pixels came with a FITS header."""
        return "fits_header" in self.image.metadata

    @property
    def is_plain_floats(self) -> bool:
        """Whether they are floats in an array or its file, so that only their range says what they are."""
        plain = self.image.format in ("", "npy") or self.image.metadata.get("flavour") == "plain"
        return plain and "float" in str(self.pixels.dtype)

    @property
    def may_be_picture(self) -> bool:
        """Whether the pixels are stored as for viewing, like those that the networks learned from."""
        if self.image.format in ("", "npy") and str(self.pixels.dtype).endswith("uint8"):
            return True
        viewable = self.image.format in ("png", "photo") or self.image.metadata.get("from_camera")
        return bool(viewable) or self.is_plain_floats

    def axes(self, dims: int) -> str:
        """The axes under a PSF of `dims` axes. Only under a 2-D one can a bare array end in colour."""
        if self.bare and dims != 2:
            return "YX".rjust(len(self.shape), "Q")[-len(self.shape) :]
        return self.image.axes

    def loaded(self, most_bytes: float) -> "Source":
        """The source with its pixels in memory, unless they are larger than this."""
        if torch.is_tensor(self.pixels) or self.pixels.nbytes > most_bytes:
            return self
        return self._replace(pixels=as_tensor("y", self.pixels[...]))


def open_source(given: Any, options: InputOptions | None = None) -> Source:
    """Anything that `restore` takes. A file's pixels are not read yet."""
    options = options or InputOptions()
    path = Path(given) if isinstance(given, str | os.PathLike) else None
    if path is not None:
        given = read_lazily(path, axes=options.axes, part=options.part)
    elif options.part is not None:
        raise InputError(f"{option_name('part')} names an image in a file, and no file was given")
    pixels: Any
    if isinstance(given, io.Image):
        image, pixels, masked = given.with_data(given.data, options.axes), as_lazy(given.data), None
        path = path or getattr(image.data, "path", None)
        bare = image.format == "npy" and image.axes == guess_axes(image.shape)
    else:
        # What is on disk stays there, so that it can be restored in tiles.
        on_disk = isinstance(given, np.memmap | io.LazyArray) or hasattr(given, "chunks")
        pixels, bare = as_lazy(given) if on_disk else as_tensor("y", given), True
        # This also finds the mask of astropy's classes.
        masked = np.ma.getmask(given) if np.ndim(np.ma.getmask(given)) else None
        image = io.Image(np.broadcast_to(np.float32(0), tuple(pixels.shape)), options.axes or "")
    bare = bare and not (options.axes or options.voxel_size)
    image, selection = _with_voxel_size(image, options.voxel_size), None
    if options.select:
        selection = Selection.of(image, options.select)
        pixels = selection.cut(pixels)
        image = selection.described(image, selection.cut(image.data))
    skew = None if options.skew is None else Skew.of(image, options.skew, options.skew_axis)
    return Source(pixels, image, path, masked, bare, selection, skew)


def read_lazily(path: Path, **keywords: Any) -> io.Image:
    """`td.io.read`, without its warning that a FITS file's planes of noise are passed over: we use them."""
    with recorded_notes(quiet=True) as notes:
        image = io.read(path, lazy=True, **keywords)
    emit(one for one in notes if one.kind != "planes")
    return image


def with_implied_options(
    options: RunOptions, source: Source, *, blind: bool = False, camera: bool | None = None
) -> RunOptions:
    """The options, with `measurement` and `linear` set where the source or the other options imply them.

    The range of floats is judged later, for each sample. Only a `blind` call chooses its solver before that.
    `camera` says whether to take the source for a camera's; by default its metadata do.
    """
    if options.measurement or is_from_instrument(options, source, blind=blind):
        return replace(options, measurement=True)
    # A noise level or a variance is in the file's units, and so rules out decoding the file unasked.
    stated = options.linear is not None or options.sigma is not None or options.variance is not None
    if stated or not (is_from_camera(source.image) if camera is None else camera):
        return options
    note(
        "The picture is taken for a camera's, so it is restored in linear light; "
        f"{option('linear', False)} turns that off",
        "sensor",
    )
    return replace(options, linear=True)


def is_from_instrument(options: RunOptions, source: Source, *, blind: bool) -> bool:
    """Whether the source is a measurement even if the caller does not say so."""
    calibrated = (
        source.is_fits or source.image.spacing or options.read_noise or options.background is not None
    )
    picture = options.linear or (source.may_be_picture and not (blind and _holds_counts(source)))
    return bool(calibrated or not picture)


def _holds_counts(source: Source) -> bool:
    """Whether the pixels are floats that are not `in_unit_range`."""
    pixels, unreadable = source.pixels, torch.is_tensor(source.pixels) and not readable(source.pixels)
    if not source.is_plain_floats or unreadable or min(source.shape, default=0) == 0:
        return False
    window = busiest_window(pixels, len(source.shape), _JUDGED_PIXELS)
    values = as_tensor("y", pixels[window]).detach().float().reshape(1, -1)
    return not in_unit_range(values, values.isfinite())


def sky_matrix(image: io.Image) -> np.ndarray | None:
    """The degrees on the sky for a step along a column and a row; `None` without sky coordinates."""
    if "CTYPE1" not in image.metadata.get("fits_header", ()):
        return None
    from astropy.wcs import WCS

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        sky = WCS(image.metadata["fits_header"], naxis=2, fix=False)
        return sky.pixel_scale_matrix[[sky.wcs.lng, sky.wcs.lat]] if sky.has_celestial else None
    return None


def depth_axis(axes: str) -> int | None:
    """The axis that a 3-D PSF takes as depth: Z, or else the last unlabelled one."""
    index = axes.find("Z") if "Z" in axes else axes.rfind("Q")
    return index if index >= 0 else None


def voxel_spacing(sizes: Sequence[float] | None) -> dict[str, io.Step]:
    """The spacing that `voxel_size` gives."""
    return {axis: io.Step(size, "µm") for axis, size in zip("ZYX", sizes or (), strict=False)}


def _with_voxel_size(image: io.Image, sizes: Sequence[float] | None) -> io.Image:
    """A size for the depth makes an unlabelled axis the depth."""
    spacing, depth, axes = voxel_spacing(sizes), depth_axis(image.axes), image.axes
    if spacing and depth is not None:
        axes = f"{axes[:depth]}Z{axes[depth + 1 :]}"
    return replace(image, axes=axes, spacing={**image.spacing, **spacing})
