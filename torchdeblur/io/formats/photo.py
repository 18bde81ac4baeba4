"""JPEG through Pillow, which also reads BMP and WebP."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from PIL import BmpImagePlugin, JpegImagePlugin, WebPImagePlugin

from ..._utils.errors import InputError
from ..._utils.messages import warn
from ..image import Image
from ..memory import check_picture_size
from ..pictures import as_picture, check_picture, upright, warn_of_animation

TYPES = ("uint8",)

# High enough, with no chroma subsampling, that compression does not take back the detail that was restored.
_QUALITY = 95
_LONGEST_SIDE = 65500
_LONGEST_SEGMENT = 65533
# The plugins are called directly because `PIL.Image.open` refuses a panorama above 179 megapixels.
_PLUGINS: dict[bytes, Any] = {
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
}


def read(path: Path, part: int | str | None) -> Image:
    """Read a photograph, upright, as grey, RGB or RGBA."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        plugin = _PLUGINS.get(file.read(2))
        if plugin is None:
            raise InputError("it is not a JPEG, BMP or WebP file")
        file.seek(0)
        picture = plugin(file)
        check_picture_size(picture.height, picture.width, 4)
        metadata = {key: picture.info[key] for key in ("exif", "icc_profile", "dpi") if picture.info.get(key)}
        frames = getattr(picture, "n_frames", 1)
        if picture.mode == "CMYK":
            metadata.pop("icc_profile", None)
        if picture.mode not in ("L", "RGB", "RGBA"):
            picture = picture.convert("L" if picture.mode == "1" else "RGB")
        data = np.array(picture)
    warn_of_animation(path, frames)
    return upright(Image(data, "YXS"[: data.ndim], metadata=metadata))


def check(path: Path, image: Image) -> None:
    """Refuse a stack, or a picture too large for JPEG."""
    check_picture(image)
    if max(image.shape) > _LONGEST_SIDE:
        raise InputError(f"JPEG holds at most {_LONGEST_SIDE} pixels a side, not {image.shape}; use .tif")


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write a JPEG with its colour profile and EXIF."""
    data = as_picture(image)
    if data.shape[-1] in (2, 4):
        if data[..., -1].min() < 255:
            warn("JPEG has no transparency, so it was dropped; PNG keeps it")
        data = data[..., :-1]
    kept = {key: image.metadata[key] for key in ("exif", "icc_profile", "dpi") if image.metadata.get(key)}
    picture = PIL.Image.fromarray(data[..., 0] if data.shape[-1] == 1 else data)
    comment = "\n".join(notes)[:_LONGEST_SEGMENT]
    # Pillow does not notice a short last write to a file, so the picture is encoded in memory.
    encoded = io.BytesIO()
    picture.save(encoded, "JPEG", quality=_QUALITY, subsampling=0, comment=comment, **kept)
    path.write_bytes(encoded.getvalue())


def read_notes(path: Path) -> str:
    """The comment, in which `write` puts its notes."""
    with PIL.Image.open(path) as picture:
        return picture.info.get("comment", b"").decode("latin-1")
