"""The files that a caller's inputs name."""

import os
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

from .. import io
from .._utils.errors import InputError, InputTypeError
from .options import PathLike


def as_paths(inputs: PathLike | Sequence[PathLike]) -> list[Path]:
    """One path or several, as a list."""
    paths = []
    for one in inputs if isinstance(inputs, list | tuple) else [inputs]:
        if not isinstance(one, str | os.PathLike):
            raise InputTypeError(
                f"the path of a file or a folder is needed here; got {type(one).__name__}. Frames in memory "
                "go to td.MultiFrameBlind, or to td.deblur with td.psf.Views"
            )
        paths.append(Path(one))
    return paths


def expanded(inputs: Iterable[Path], without: Container[Path] = ()) -> list[Path]:
    """The inputs, with each folder replaced by its images, but for those that resolve to one in `without`."""
    paths = []
    for path in inputs:
        found = (
            [one for one in io.list_images(path) if one.resolve() not in without]
            if is_folder(path)
            else [path]
        )
        if not found:
            raise InputError(f"there is no image in {path}")
        paths += found
    return paths


def is_folder(path: Path) -> bool:
    """Whether a path is a folder of images, and not a Zarr store, which is one image."""
    return path.is_dir() and not io.is_image(path)
