"""A PSF that was recorded."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from ... import io
from ... import psf as psfs
from ..._utils import srgb
from ..._utils.axes import ends_in_colour
from ..._utils.errors import InputError, option_name, spelling
from ..._utils.limits import check_model_size
from ..._utils.messages import note
from ...io.pictures import is_from_camera
from ...psf.forms import Form, Plain
from ..arrangement import Arrangement, Geometry
from ..cubes import planes_are_bands
from ..options import RunOptions
from ..sources import Source
from ..spectra import find_line
from .lines import line_geometry, line_kernel

# In these formats a last axis of 3 or 4 is stated to be colour, and not guessed from the shape.
_PICTURE_FORMATS = ("png", "photo", "tiff")


class PsfFile:
    """A recorded PSF, from a file or an `Image`: one kernel, one for each channel, or a grid of them.

    Attributes:
        kernels: Shaped `(*kernel)`, `(channels, *kernel)` or `(*grid, *kernel)`.
        axes: Their letters.
    """

    def __init__(
        self, given: str | os.PathLike[str] | io.Image, axes: str | None = None, part: int | str | None = None
    ) -> None:
        self.text = "image" if isinstance(given, io.Image) else os.fspath(given)
        self.path = None if isinstance(given, io.Image) else Path(given)
        with spelling(part="psf_part"):
            image = given if isinstance(given, io.Image) else io.read(given, part=part)
        self.image = image = image.with_data(np.asarray(image), axes)
        kernels, axes = image.data.astype(np.float64), image.axes
        self.colour = "S" in axes and image.format in _PICTURE_FORMATS
        if self.colour:
            kernels = np.moveaxis(kernels[..., : image.size("S") - image.has_alpha], -1, 0)
            kernels, axes = kernels[:1] if (kernels == kernels[0]).all() else kernels, "C" + axes[:-1]
        elif "S" in axes:
            # A bare array has no colours of its own; `geometry` gives it some if the image has.
            axes = "Q" * (len(axes) - 2) + "YX"
        elif axes == "X":
            kernels, axes = kernels[None], "YX"
        else:
            image = image.transpose("CTQZYX")
            kernels, axes = image.data.astype(np.float64), image.axes

        half = len(axes) // 2
        self.grid = len(axes) in (4, 6) and set(axes[:half]) == {"Q"} and math.prod(kernels.shape[:half]) > 1
        self.dims = half
        if not self.grid:
            kept = [index for index, axis in enumerate(axes) if axis in "YX" or kernels.shape[index] > 1]
            kernels, axes = kernels.reshape([kernels.shape[i] for i in kept]), "".join(axes[i] for i in kept)
            self.dims = len(axes.replace("C", ""))
            if self.dims > 3:
                raise InputError(
                    f"the PSF {self.text} has axes {axes} of shape {kernels.shape}; "
                    f"name them with {option_name('psf_axes')}"
                )
        self.kernels, self.axes = kernels, axes

    def geometry(self, source: Source) -> Geometry:
        """A file's own axes decide, unless it holds a line, a picture's colours or a cube's bands."""
        if line := line_geometry(source, self.kernels):
            return line
        if self.axes == "QYX" and "S" in self.image.axes and ends_in_colour(source.shape):
            return Geometry(2)
        bands = self.kernels.ndim == 3 and planes_are_bands(source, self.kernels, self.axes[0])
        return Geometry(2 if bands else self.dims, bands=bands)

    def build(self, arranged: Arrangement, options: RunOptions) -> Form:
        """The kernels, prepared for the arranged image."""
        geometry = arranged.geometry
        if geometry.line is not None:
            own = find_line(self.kernels)
            kernel = line_kernel(torch.from_numpy(self.kernels), own, geometry.line, options)
            return Plain(self.prepared(kernel.numpy(), 1, [1.0], options), 1)
        kernels = self._decoded() if options.linear else self.kernels
        if geometry.dims != self.dims and not geometry.bands:
            kernels = np.moveaxis(kernels[..., :3], -1, 0)
        factors = self.oversampling(arranged.source.image.spacing, options.psf_oversampling, geometry.dims)
        if min(factors) < 1:
            shape = [round(side / min(factors)) for side in kernels.shape[-geometry.dims :]]
            try:
                check_model_size(shape, arranged.raw.shape[-geometry.dims :])
            except InputError as error:
                raise InputError(
                    f"{self.text}, at this {option_name('psf_oversampling')}: {error}"
                ) from error
        built = self.prepared(kernels, geometry.dims, factors, options)
        if self.grid:
            return psfs.Grid(built)
        grey = self.colour and built.ndim > geometry.dims and len(built) != arranged.channels
        return Plain(built.mean(0) if grey else built, geometry.dims)

    def _decoded(self) -> np.ndarray:
        """The kernels in linear light. A JPEG or a colour picture is a photograph; others hold values."""
        image = self.image
        if image.dtype.kind == "u" and (image.format == "photo" or self.colour or is_from_camera(image)):
            note(f"PSF {self.text}: decoded it to linear light, as the image is", "psf")
            return srgb.decode(torch.from_numpy(self.kernels / np.iinfo(image.dtype).max)).numpy()
        return self.kernels

    def prepared(
        self, kernels: np.ndarray, dims: int, factors: Sequence[float], options: RunOptions
    ) -> torch.Tensor:
        """Kernels after `td.psf.prepare`, with a note of what it did."""
        if options.psf_raw:
            return torch.from_numpy(np.ascontiguousarray(kernels))
        steps: list[str] = []
        try:
            result = psfs.prepare(kernels, oversampling=factors, spatial_dims=dims, log=steps.append)
        except InputError as error:
            raise InputError(f"{self.text}: {error}") from error
        if steps:
            more = f"; and {len(steps) - 8} more steps" if len(steps) > 8 else ""
            note(f"PSF {self.text}: {'; '.join(steps[:8])}{more}", "psf")
        return result

    def oversampling(
        self, spacing: Mapping[str, io.Step], given: Sequence[float] | None, dims: int
    ) -> Sequence[float]:
        """The PSF's pixels to one of the image's, on each axis. A single given number is for Y and X."""
        if given:
            return [1.0] * (dims - 2) + [given[0]] * 2 if len(given) == 1 else given
        factors, header = [], self.image.metadata.get("fits_header", {})
        stated = next(
            (header[key] for key in ("DET_SAMP", "OVERSAMP") if isinstance(header.get(key), int | float)),
            None,
        )
        for axis in "ZYX"[-dims:]:
            own, wanted = self.image.spacing.get(axis), spacing.get(axis)
            size = wanted.to(own.unit) if own and wanted else None
            factors.append(size / own.size if own and size else stated if stated and axis != "Z" else 1.0)
            if not 1 / 20 <= factors[-1] <= 100:
                raise InputError(
                    f"the PSF's pixels are {own} and the image's {wanted}; "
                    f"if one is wrong, give {option_name('psf_oversampling')}"
                )
        lone = [axis for axis in "ZYX"[-dims:] if (axis in spacing) != (axis in self.image.spacing)]
        if lone and not stated:
            note(
                f"PSF {self.text}: only one file states its step in {', '.join(lone)}; taken as equal", "psf"
            )
        return factors
