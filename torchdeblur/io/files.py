"""`read` and `write`: what all formats share, round a call to the format's own module.

A format's module has `read(path, part)`, giving an `Image` whose pixels may be lazy, and `write(path,
image, notes)`. It may have `check(path, image)`, which refuses what the format cannot hold, and `TYPES`, if
it holds only some types, and `read_notes(path)`, if it keeps the notes.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._utils.errors import InputError
from .atomic import atomic_output, check_destination, is_zarr
from .dtypes import convert, pixel_type
from .errors import reading
from .image import Image
from .recognition import READ_ONLY, PathLike, format_by_name, format_of, module_of


def read(
    path: PathLike, *, axes: str | None = None, part: int | str | None = None, lazy: bool = False
) -> Image:
    """Read an image as a viewer shows it, with its axes and calibration.

    Args:
        path: A TIFF (plain, ImageJ or OME), PNG, JPEG, HEIC, camera raw, BMP, WebP, FITS, NPY, NPZ, DICOM,
            ND2, CZI, LIF, DV or MRC file, a Zarr or OME-Zarr store, or a text table.
        axes: Letters that replace the file's own, such as "ZYX".
        part: Which image, in a file that holds several: a FITS extension, a microscope's series, scene or
            position, or an array of an NPZ file or a Zarr group, by number or name.
        lazy: Defer reading the pixels, except those of a picture, a table or an NPZ file. `.data` is then a
            `LazyArray`, which reads the frames or tiles that it is indexed with.

    Returns:
        The image. Its pixels have the file's own type and units.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is empty, truncated, damaged or not an image.
        MemoryError: It does not fit in memory and `lazy` is not set.
        ImportError: Its format needs an extra, which the message names.

    Shape:
        - Output: one axis for each letter of `.axes`, such as `(Z, Y, X)`. Colour is last, `(Y, X, S)`.

    References:
        The specifications of [OME-TIFF](https://ome-model.readthedocs.io/en/stable/ome-tiff/),
        [OME-Zarr](https://ngff.openmicroscopy.org/0.4/), [FITS](https://fits.gsfc.nasa.gov/fits_standard.html)
        and [DICOM](https://www.dicomstandard.org/current).

    Examples:
        The axes, the pixel type and the calibration come from the file.

        >>> import tempfile
        >>> spacing = {"Z": (0.3, "um"), "Y": (0.1, "um"), "X": (0.1, "um")}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write(Path(folder, "stack.ome.tif"), Image(np.ones((5, 8, 8), np.uint16), "ZYX", spacing))
        ...     image = read(Path(folder, "stack.ome.tif"))
        >>> print(image.axes, image.dtype, image.spacing["Z"])
        ZYX uint16 0.3 µm
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    with reading(path):
        if path.is_dir() and not is_zarr(path):
            raise InputError("it is a folder, not an image")
        if not path.is_dir() and path.stat().st_size == 0:
            raise InputError("it is empty")
        image: Image = module_of(format_of(path)).read(
            path, int(part) if str(part).isdecimal() and part else part
        )
        if 0 in image.shape:
            raise InputError(f"it holds no pixels: its shape is {image.shape}")
        image = replace(image, axes=axes or image.axes, format=format_of(path))
        return image if lazy else image.with_data(np.ascontiguousarray(image.data))


def _writer(path: Path, image: Image, dtype: Any) -> ModuleType:
    kind = format_by_name(path)
    if kind is None or path.suffix.lower() in READ_ONLY:
        raise InputError(
            f"cannot write {path}: end its name with .tif, .png, .jpg, .fits, .npy, .zarr or .csv"
        )
    try:
        module = module_of(kind)
        types = getattr(module, "TYPES", None)
        wanted = None if dtype is None else pixel_type(dtype).name
        if wanted and types and wanted not in types:
            raise InputError(f"this format holds {' or '.join(types)}, not {wanted}")
        if 0 in image.shape:
            raise InputError(f"the image has no pixels: its shape is {image.shape}")
        if hasattr(module, "check"):
            module.check(path, image)
    except (InputError, ModuleNotFoundError) as error:
        raise type(error)(f"cannot write {path}: {error}") from error
    return module


def check_writable(path: PathLike, image: Image, *, dtype: Any = None, overwrite: bool = True) -> None:
    """Raise what `write` would raise for an image of this shape, without writing. Call it before a long job.

    Args:
        path: The file to be written.
        image: An image with the shape and axes of the result.
        dtype: The type to store, as in `write`.
        overwrite: Whether an existing file may be replaced.

    Raises:
        ValueError: The suffix names no writable format, or the format cannot hold this shape or `dtype`.
        OSError: The destination is not writable, or exists and `overwrite` is false.
        ImportError: The format needs an extra, which the message names.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     try:
        ...         check_writable(Path(folder, "out.png"), Image(np.eye(4)), dtype=float)
        ...     except ValueError as error:
        ...         print(error)  # doctest: +ELLIPSIS
        cannot write ...out.png: this format holds uint8 or uint16, not float64
    """
    check_destination(Path(path), overwrite)
    _writer(Path(path), image, dtype)


def describe(settings: Mapping[str, Any] | None) -> list[str]:
    """Settings as lines of printable ASCII, which no header can mistake for its own syntax."""
    lines = (f"torchdeblur {key}: {value}" for key, value in (settings or {}).items())
    return [line.encode("unicode_escape").decode("ascii") for line in lines]


def recorded_settings(path: Path) -> str:
    """The text of a file in which `write` has put its `settings`; empty for a format that has none."""
    with reading(path):
        module = module_of(format_of(path))
        return module.read_notes(path) if hasattr(module, "read_notes") else ""


def write(
    path: PathLike,
    image: Any,
    *,
    dtype: Any = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = True,
    rescale: bool = True,
) -> None:
    """Write an image atomically, in the format that its suffix names.

    Args:
        path: A name ending in .tif, .ome.tif, .png, .jpg, .fits, .npy, .zarr, .ome.zarr, .txt or .csv.
        image: An `Image`, whose calibration is kept, an array or a tensor. Lazy pixels are streamed.
        dtype: The type to store. Values are rounded and clipped to it, with a warning if many are clipped,
            and floats within about [0, 1] fill an integer type's range. By default the pixels' own type.
            PNG and JPEG hold only integers: there, floats within about [0, 1] become 0 to 255, other values
            keep their units if they fit, and are rescaled with a warning if not.
        settings: What was done to the image, to be recorded in the file.
        overwrite: Whether an existing file may be replaced.
        rescale: False for floats that are already in the units of `dtype`, such as the counts of a dark
            frame. They are then only rounded, however small they are.

    Raises:
        ValueError: The suffix names no writable format, or the format cannot hold this shape or `dtype`.
        OSError: The write fails, or the file exists and `overwrite` is false.
        ImportError: The format needs an extra, which the message names.

    Shape:
        - image: the axes of an `Image`; for an array or a tensor, `(..., H, W)`, or `(..., H, W, 3 or 4)` in
          colour.

    References:
        The specifications of [OME-TIFF](https://ome-model.readthedocs.io/en/stable/ome-tiff/),
        [OME-Zarr](https://ngff.openmicroscopy.org/0.4/) and
        [FITS](https://fits.gsfc.nasa.gov/fits_standard.html).

    Examples:
        A TIFF keeps floats, and a PNG maps [0, 1] to 8 bits.

        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name in ("ramp.tif", "ramp.png"):
        ...         write(Path(folder, name), np.array([[0.0, 0.25], [0.75, 1.0]]))
        ...         print(read(Path(folder, name)).data.tolist())
        [[0.0, 0.25], [0.75, 1.0]]
        [[0, 64], [191, 255]]
    """
    path = Path(path)
    if not isinstance(image, Image):
        image = Image(image)
    module = _writer(path, image, dtype)
    bottom_up = (
        "fits_header" in image.metadata and image.metadata["fits_header"].get("ROWORDER") != "TOP-DOWN"
    )
    if bottom_up and "Y" in image.axes and format_by_name(path) in ("png", "photo"):
        # The first row of a FITS image is its lowest, and a picture's its highest.
        image = image.with_data(np.flip(np.asarray(image), image.axes.index("Y")))
    with (
        atomic_output(path, overwrite=overwrite) as temporary,
        convert(image, dtype, getattr(module, "TYPES", None), path, rescale=rescale) as converted,
    ):
        if dtype is not None and converted.gain != 1:
            settings = {**(settings or {}), "multiplied by": f"{converted.gain:.10g}"}
        module.write(temporary, converted.image, describe(settings))
