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
from ...psf.preparation import turned, without_ripples
from ..arrangement import Arrangement, Geometry
from ..cubes import planes_are_bands
from ..options import RunOptions
from ..sources import Source, sky_matrix
from ..spectra import find_line
from .lines import line_geometry, line_kernel, origin_of

# In these formats a last axis of 3 or 4 is stated to be colour, and not guessed from the shape.
_PICTURE_FORMATS = ("png", "photo", "tiff")
# A PSF is not turned by less than this many radians.
_LEAST_TURN = 0.01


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
            table = torch.from_numpy(self.kernels)
            if own and origin_of(table, own) is not None:
                return Plain(line_kernel(table, own, geometry.line, options, raw=True), 1)
            return Plain(
                self.prepared(line_kernel(table, own, geometry.line, options).numpy(), 1, [1.0], options), 1
            )
        kernels = (
            self.kernels if options.psf_raw else self._turned(self._without_ripples(), arranged.source.image)
        )
        kernels = self._decoded(kernels) if options.linear else kernels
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

    def _without_ripples(self) -> np.ndarray:
        """The kernels, without what a lossy format has added to a black surround."""
        if self.image.format != "photo":
            return self.kernels
        planes = self.kernels.reshape(-1, *self.kernels.shape[-2:])
        cleared = np.reshape([without_ripples(plane) for plane in planes], self.kernels.shape)
        if (cleared != self.kernels).any():
            note(f"PSF {self.text}: cleared the ripples of its compression", "psf")
        return cleared

    def _turned(self, kernels: np.ndarray, image: io.Image) -> np.ndarray:
        """The kernels as the image is oriented, if both files have sky coordinates."""
        own, wanted = sky_matrix(self.image), sky_matrix(image)
        if own is None or wanted is None or self.grid:
            return kernels
        # From the image's rows and columns to the PSF's. The scale is left to the resampling.
        left, _, right = np.linalg.svd(np.linalg.solve(own, wanted)[::-1, ::-1])
        if np.allclose(turn := left @ right, np.eye(2), atol=_LEAST_TURN):
            return kernels
        how = "turned" if np.linalg.det(turn) > 0 else "mirrored"
        note(f"PSF {self.text}: {how} it, as the two files' coordinates say", "psf")
        return turned(kernels, turn)

    def _decoded(self, kernels: np.ndarray) -> np.ndarray:
        """The kernels in linear light. A JPEG or a colour picture is a photograph; others hold values."""
        image = self.image
        if image.dtype.kind == "u" and (image.format == "photo" or self.colour or is_from_camera(image)):
            note(f"PSF {self.text}: decoded it to linear light, as the image is", "psf")
            return srgb.decode(torch.from_numpy(kernels / np.iinfo(image.dtype).max)).numpy()
        return kernels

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
