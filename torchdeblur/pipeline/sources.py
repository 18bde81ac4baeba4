"""What is to be restored: a file, a `td.io.Image`, an array or a tensor."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .. import io
from .._utils.checks import as_tensor
from .._utils.errors import InputError
from .._utils.messages import held_messages, note, release
from ..io.formats.fits_planes import ONLY_PLANES
from ..io.lazy import as_lazy
from ..io.pictures import is_from_camera
from .options import Options


class Source(NamedTuple):
    """Pixels, and what their file says of them.

    Attributes:
        pixels: A tensor, which keeps its device and its graph, or a `LazyArray`.
        image: Their axes and calibration; `None` for a bare array, which follows the solvers' conventions.
        path: The file, if there is one.
        masked: For a NumPy masked array, True at the pixels that it masks.
    """

    pixels: Any
    image: io.Image | None
    path: Path | None = None
    masked: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the pixels."""
        return tuple(self.pixels.shape)

    @property
    def spacing(self) -> dict[str, io.Step]:
        """The pixel sizes that are known."""
        return dict(self.image.spacing) if self.image else {}

    @property
    def is_table(self) -> bool:
        """Whether the pixels were typed as text."""
        return self.image is not None and self.image.format == "text"

    def has(self, key: str) -> bool:
        """Whether the image's metadata hold this key."""
        return self.image is not None and key in self.image.metadata

    def is_measurement(self, options: Options) -> bool:
        """Whether the pixels come from an instrument, where invented detail would do harm."""
        if self.image is None:
            return options.measurement or bool(options.read_noise)
        by_file = (
            self.image.format == "dicom"
            or any(map(self.has, ("fits_header", "ome_zarr")))
            or self.image.metadata.get("flavour") in ("imagej", "ome")
            or self.image.spacing
        )
        return bool(by_file or options.measurement or options.read_noise or options.background is not None)


def with_settled_light(options: Options, source: Source) -> Options:
    """The options, with `linear` set for a camera's picture unless the caller has said otherwise.

    A noise level, a variance or an offset that the caller gives is in the file's units, so it rules that out.
    """
    stated = options.linear is not None or options.sigma is not None or options.variance is not None
    if stated or source.image is None or source.is_measurement(options) or not is_from_camera(source.image):
        return options
    note("The file is a camera's, so it is restored in linear light; --no-linear turns that off")
    return replace(options, linear=True)


def read_lazily(path: Path, **keywords: Any) -> io.Image:
    """`td.io.read`, without its warning that planes of noise are passed over: the pipeline uses them."""
    with held_messages() as held:
        image = io.read(path, lazy=True, **keywords)
    release(message for message in held.images[0] if ONLY_PLANES not in message[1])
    return image


def open_source(given: Any, options: Options) -> Source:
    """Anything that `restore` takes. A file's pixels are not read yet."""
    path = Path(given) if isinstance(given, str | os.PathLike) else None
    if path is not None:
        given = read_lazily(path, axes=options.axes, part=options.part)
    elif options.part is not None:
        raise InputError("part names an image in a file, and no file was given")
    if isinstance(given, io.Image):
        image = _with_voxel_size(given.with_data(given.data, options.axes), options.voxel_size)
        return Source(as_lazy(image.data), image, path or getattr(image.data, "path", None))
    masked = np.ma.getmaskarray(given) if isinstance(given, np.ma.MaskedArray) else None
    # What is on disk stays there, so that it can be restored in tiles.
    on_disk = isinstance(given, np.memmap | io.LazyArray) or hasattr(given, "chunks")
    pixels: Tensor | io.LazyArray = as_lazy(given) if on_disk else as_tensor("y", given)
    if not (options.axes or options.voxel_size):
        return Source(pixels, None, masked=masked)
    labelled = io.Image(np.broadcast_to(np.float32(0), tuple(pixels.shape)), options.axes or "")
    return Source(pixels, _with_voxel_size(labelled, options.voxel_size), masked=masked)


def depth_axis(axes: str) -> int | None:
    """The axis that a 3-D PSF takes as depth: Z, or else the last unlabelled one."""
    index = axes.find("Z") if "Z" in axes else axes.rfind("Q")
    return index if index >= 0 else None


def voxel_spacing(sizes: Sequence[float] | None) -> dict[str, io.Step]:
    """The spacing that `voxel_size` gives."""
    if sizes is None:
        return {}
    if len(sizes) != 3:
        raise InputError(
            f"--voxel-size takes Z,Y,X in micrometres, such as 0.2,0.1,0.1; got {len(sizes)} numbers"
        )
    return {axis: io.Step(size, "µm") for axis, size in zip("ZYX", sizes, strict=True)}


def _with_voxel_size(image: io.Image, sizes: Sequence[float] | None) -> io.Image:
    """A size for the depth makes an unlabelled axis the depth."""
    spacing, depth, axes = voxel_spacing(sizes), depth_axis(image.axes), image.axes
    if spacing and depth is not None:
        axes = f"{axes[:depth]}Z{axes[depth + 1 :]}"
    return replace(image, axes=axes, spacing={**image.spacing, **spacing})
