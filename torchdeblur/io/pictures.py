"""What PNG, JPEG and TIFF pictures share: orientation, EXIF, and one grey or colour plane."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL.Image import Exif

from .._utils.errors import InputError
from .._utils.messages import warn
from .image import Image

_ORIENTATION = 0x0112
_EXIF_DIRECTORY = 0x8769
_WIDTH, _HEIGHT = 0xA002, 0xA003
_MAKE, _MODEL, _EXPOSURE_TIME = 0x010F, 0x0110, 0x829A

# For each EXIF orientation: whether to swap rows with columns, then the step along the rows and the columns.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def turn(image: Image, orientation: Any) -> Image:
    """Turn an image upright, given its EXIF or TIFF orientation."""
    if orientation not in _TURNS:
        return image
    swap, down, across = _TURNS[orientation]
    rows, columns = image.axes.index("Y"), image.axes.index("X")
    data, spacing, metadata = np.asarray(image), dict(image.spacing), dict(image.metadata)
    if "xmp" in metadata:
        metadata["xmp"] = re.sub(rb"""(tiff:Orientation(=["']|>))\d""", rb"\g<1>1", metadata["xmp"])
    if swap:
        data = data.swapaxes(rows, columns)
        spacing = {{"Y": "X", "X": "Y"}.get(axis, axis): step for axis, step in spacing.items()}
        if "dpi" in metadata:
            metadata["dpi"] = metadata["dpi"][::-1]
    data = np.flip(data, tuple(axis for axis, step in ((rows, down), (columns, across)) if step < 0))
    return Image(data, image.axes, spacing, image.channels, metadata)


def upright(image: Image) -> Image:
    """Turn a photograph as its EXIF says, and make the EXIF say that it is now upright."""
    if not image.metadata.get("exif"):
        return image
    metadata, exif, orientation = dict(image.metadata), Exif(), None
    with warnings.catch_warnings(action="ignore"):
        try:
            exif.load(metadata["exif"])
            orientation = exif.get(_ORIENTATION)
            if orientation not in _TURNS:
                return image
            exif[_ORIENTATION] = 1
            if _TURNS[orientation][0] and _EXIF_DIRECTORY in exif:
                exif.get_ifd(_EXIF_DIRECTORY).update({_WIDTH: image.size("Y"), _HEIGHT: image.size("X")})
            metadata["exif"] = exif.tobytes()
        except Exception:
            # Viewers show a picture whose EXIF is damaged, and so do we.
            del metadata["exif"]
    return turn(Image(image.data, image.axes, metadata=metadata), orientation)


def warn_of_animation(path: Path, frames: int) -> None:
    """Say that the later frames of an animated picture are left out."""
    if frames > 1:
        warn(f"{path} is an animation of {frames} frames; only the first was read")


def is_from_camera(image: Image) -> bool:
    """Whether a picture is a camera's, under sRGB's curve. A PNG of 16 bits may be linear already."""
    if image.format == "raw":
        return True
    if (image.dtype != np.uint8 and image.format != "photo") or not image.metadata.get("exif"):
        return False
    exif = Exif()
    with warnings.catch_warnings(action="ignore"):
        try:
            exif.load(image.metadata["exif"])
            return bool(
                exif.get(_MAKE) or exif.get(_MODEL) or _EXPOSURE_TIME in exif.get_ifd(_EXIF_DIRECTORY)
            )
        except Exception:
            return False


def check_picture(image: Image) -> None:
    """Refuse an image that is more than one grey or colour plane."""
    extra = [(axis, n) for axis, n in zip(image.axes, image.shape, strict=True) if axis not in "YX" and n > 1]
    if extra and not (len(extra) == 1 and (extra[0][0] == "S" or extra[0] in (("C", 3), ("Q", 3), ("Q", 4)))):
        raise InputError(
            f"this format holds one grey or colour picture, not {image.axes} of {image.shape}; use .tif"
        )


def as_picture(image: Image) -> np.ndarray:
    """The pixels of an image that passed `check_picture`, as rows, columns and samples."""
    data = np.asarray(image.transpose("YXTMZQCS"))
    return np.ascontiguousarray(data.reshape(image.size("Y"), image.size("X"), -1))


def from_cmyk(ink: np.ndarray) -> np.ndarray:
    """RGB from inks, without a profile."""
    top = np.iinfo(ink.dtype).max if ink.dtype.kind == "u" else 1
    paper = 1 - ink / top
    light = top * paper[..., :3] * paper[..., 3:4]
    return (np.rint(light) if ink.dtype.kind == "u" else light).astype(ink.dtype)
