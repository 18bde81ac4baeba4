"""JPEG through Pillow, which also reads BMP and WebP; and HEIC through libheif, to read."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from PIL import BmpImagePlugin, JpegImagePlugin, WebPImagePlugin

from ..._utils.errors import InputError
from ..._utils.messages import warn
from ..colour import icc_profile
from ..errors import choose_part, require
from ..image import Image
from ..memory import check_picture_size
from ..pictures import as_picture, check_picture, upright, warn_of_animation

TYPES = ("uint8",)

# High enough, with no chroma subsampling, that compression does not take back the detail that was restored.
_QUALITY = 95
_LONGEST_SIDE = 65500
_LONGEST_SEGMENT = 65533
# A segment's name takes this many of its bytes.
_NAME_BYTES = {"exif": 0, "xmp": 29}
_TAGS = ("exif", "xmp", "icc_profile", "dpi")
_END = b"\xff\xd9"
# Bytes that a decoder would take for pixels, were any still to come: before and after each restart marker.
# They start with ones, since it pads data that end early with zeros.
_FILLER = b"".join(bytes(range(0xDB, 0, -1)) + bytes([0xFF, 0xD0 + n % 8]) for n in range(9))
# The plugins are called directly because `PIL.Image.open` refuses a panorama above 179 megapixels.
_PLUGINS: dict[bytes, Any] = {
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
}


def read(path: Path, part: int | str | None) -> Image:
    """Read a photograph, upright, as grey, RGB or RGBA."""
    content = path.read_bytes()
    if content[4:8] == b"ftyp":
        return _read_heif(content, part)
    if content[:2] not in _PLUGINS:
        raise InputError("it is not a JPEG, HEIC, BMP or WebP file")
    # The end marker follows the last scan, and cannot occur within it. A thumbnail has its own.
    if content.startswith(b"\xff\xd8") and content.rfind(_END) < content.rfind(b"\xff\xda"):
        image, frames = _without_end_marker(content)
    else:
        image, frames = _decoded(content)
    warn_of_animation(path, frames)
    return upright(image)


def _decoded(content: bytes) -> tuple[Image, int]:
    """The first frame, and the number of frames."""
    with warnings.catch_warnings(action="ignore"):
        picture = _PLUGINS[content[:2]](io.BytesIO(content))
        check_picture_size(picture.height, picture.width, 4)
        metadata = {key: picture.info[key] for key in _TAGS if picture.info.get(key)}
        frames = getattr(picture, "n_frames", 1)
        if picture.mode == "CMYK":
            metadata.pop("icc_profile", None)
        if picture.mode not in ("L", "RGB", "RGBA"):
            picture = picture.convert("L" if picture.mode == "1" else "RGB")
        data = np.array(picture)
    return Image(data, "YXS"[: data.ndim], metadata=metadata), frames


def _without_end_marker(content: bytes) -> tuple[Image, int]:
    """Some phones leave the marker out. The pixels are all there if none depends on what would follow."""
    # A transfer that stopped may have left zeros in place of the rest.
    content = content.rstrip(b"\0") if content.endswith(bytes(16)) else content.removesuffix(b"\xff")
    image, frames = _decoded(content + _END)
    if not np.array_equal(image.data, _decoded(content + _FILLER + _END)[0].data):
        raise InputError("it is cut off")
    return image, frames


def _read_heif(content: bytes, part: int | str | None) -> Image:
    """The primary image, or another by its number. More than 8 bits are scaled to 16."""
    heif = require("pillow_heif", "photos")
    file = heif.open_heif(io.BytesIO(content), convert_hdr_to_8bit=False)
    picture = file[file.primary_index if part is None else choose_part(["image"] * len(file), part)]
    check_picture_size(picture.size[1], picture.size[0], 8)
    data, info = np.array(picture), dict(picture.info)
    # libheif has turned the pixels, so EXIF must not turn them again.
    heif.set_orientation(info)
    metadata = {key: info[key] for key in _TAGS if info.get(key)}
    if codes := info.get("nclx_profile"):
        metadata["cicp"] = (codes["color_primaries"], codes["transfer_characteristics"])
    if data.dtype == np.uint16:
        metadata["white"] = 65535
    return Image(data, "YXS"[: data.ndim], metadata=metadata)


def check(path: Path, image: Image) -> None:
    """Refuse a stack, or a picture too large for JPEG."""
    check_picture(image)
    if max(image.shape) > _LONGEST_SIDE:
        raise InputError(f"JPEG holds at most {_LONGEST_SIDE} pixels a side, not {image.shape}; use .tif")


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write a JPEG with its colour profile, EXIF and XMP."""
    data = as_picture(image)
    if data.shape[-1] in (2, 4):
        if data[..., -1].min() < 255:
            warn("JPEG has no transparency, so it was dropped; PNG keeps it")
        data = data[..., :-1]
    tags = {**image.metadata, "icc_profile": icc_profile(image, colour=data.shape[-1] == 3)}
    kept = {key: tags[key] for key in _TAGS if tags.get(key)}
    for key, name in _NAME_BYTES.items():
        if name + len(kept.get(key, b"")) > _LONGEST_SEGMENT:
            warn(f"the {key.upper()} is too long for a JPEG, so it was dropped; PNG keeps it")
            del kept[key]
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
