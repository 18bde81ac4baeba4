"""One volume that is stored as a file for each plane."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from .._utils.errors import InputError
from .files import read
from .image import Image, Step
from .lazy import Box, LazyArray, by_planes
from .recognition import PathLike, list_images

# Planes are evenly spaced if no gap differs from the median by more than this fraction.
_EVEN = 0.05


def read_stack(
    planes: PathLike | Sequence[PathLike], *, part: int | str | None = None, lazy: bool = False
) -> Image:
    """Read the planes of one volume from a folder, or from a list of files.

    A folder's files are taken in natural order, z2 before z10. DICOM slices are ordered by their position,
    which also gives the spacing, or else by their InstanceNumber.

    Args:
        planes: The folder, or the files.
        part: As for `read`, in each file.
        lazy: Read each plane only when it is indexed.

    Returns:
        The volume, with the first file's calibration.

    Raises:
        ValueError: There is no image; a file is not one plane like the first; or DICOM slices are of several
            series or unevenly spaced.

    Shape:
        - Output: Z, and then the axes of one file.

    Examples:
        >>> import tempfile, torchdeblur as td
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for depth in (10, 2):
        ...         td.io.write(f"{folder}/z{depth}.tif", np.full((5, 6), depth, np.uint8))
        ...     volume = read_stack(folder)
        >>> volume.axes, volume.data[:, 0, 0].tolist()
        ('ZYX', [2, 10])
    """
    paths = [Path(one) for one in planes] if isinstance(planes, list | tuple) else list_images(planes)  # type: ignore[arg-type]
    if not paths:
        raise InputError(f"there is no image in {planes}")
    first, places = read(paths[0], part=part, lazy=True), []
    for path in paths:
        plane = read(path, part=part, lazy=True)
        if not set(plane.axes) <= set("CYXS") or (plane.shape, plane.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"the files must be single planes of one size and type, but {path} is {plane.axes} "
                f"{plane.shape} of {plane.dtype}, and the first {first.axes} {first.shape} of {first.dtype}"
            )
        places.append(plane.metadata.get("slice", {}))
    order, step = _order(places)
    read_plane = partial(_plane, [paths[index].resolve() for index in order], part)
    data = LazyArray((len(paths), *first.shape), first.dtype, partial(by_planes, read_plane, (len(paths),)))
    spacing = {**first.spacing, **({"Z": Step(step, "mm")} if step else {})}
    return replace(first, data=data if lazy else np.asarray(data), axes="Z" + first.axes, spacing=spacing)


def _plane(paths: Sequence[Path], part: int | str | None, number: int, window: Box) -> np.ndarray:
    return read(paths[number], part=part, lazy=True).data[window]


def _order(places: Sequence[dict]) -> tuple[Sequence[int], float | None]:
    """The order of the files, and their spacing in millimetres if they state positions."""
    if len({place.get("series") for place in places}) > 1:
        raise InputError("the files are of several DICOM series; put each in a folder of its own")
    for key in ("position", "number"):
        values = [place.get(key) for place in places]
        if None not in values and len(set(values)) == len(values) > 1:
            gaps = np.diff(np.sort(np.array(values, float)))
            if key == "position" and np.ptp(gaps) > _EVEN * np.median(gaps):
                raise InputError(
                    f"the slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart; is one missing?"
                )
            return np.argsort(np.array(values, float)).tolist(), float(
                np.median(gaps)
            ) if key == "position" else None
    return range(len(places)), None
