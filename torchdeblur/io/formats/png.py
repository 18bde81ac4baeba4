"""PNG in every type and depth. libpng handles the pixels, since Pillow cuts 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs

from ..._utils.errors import InputError
from ..colour import UNSPECIFIED, icc_profile
from ..image import Image
from ..memory import check_picture_size
from ..pictures import as_picture, check_picture, upright, warn_of_animation

TYPES = ("uint8", "uint16")

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33
_EXIF_PREFIX = b"Exif\0\0"
_INCH = 0.0254
# Chunks that stay true after the pixels change: colour space and text.
_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"tEXt", b"zTXt", b"iTXt")
_XMP = b"XML:com.adobe.xmp\0"
# These alone make up the pixels. libpng prints complaints about the others, so it is not shown them.
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_MOST_PROFILE_BYTES = 2**26


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = len(_SIGNATURE)
    while position + 12 <= len(content):
        length, name = struct.unpack_from(">I4s", content, position)
        body = content[position + 8 : position + 8 + length]
        if _chunk(name, body) == content[position : position + length + 12]:
            yield name, body
        elif name in _PIXELS:
            break
        if name == b"IEND":
            return
        position += length + 12
    raise InputError("it is cut off or damaged")


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body), name) + body + struct.pack(">I", zlib.crc32(body, zlib.crc32(name)))


def _colour_space(named: dict[bytes, bytes]) -> dict[str, Any]:
    """What the chunks say of it other than by a profile. Each of cICP and sRGB overrules those after it."""
    found: dict[str, Any] = {}
    if len(named.get(b"cICP", b"")) == 4:
        found["cicp"] = tuple(named[b"cICP"][:2])
    elif b"sRGB" not in named:
        if gamma := int.from_bytes(named.get(b"gAMA", b"")):
            found["gamma"] = 1e5 / gamma
        if len(named.get(b"cHRM", b"")) == 32 and all(points := struct.unpack(">8I", named[b"cHRM"])):
            found["chromaticities"] = tuple(n / 1e5 for n in points)
    return found


def read(path: Path, part: int | str | None) -> Image:
    """Read a PNG. Palettes and transparency are expanded, and depths under 8 bits are scaled to 0 to 255."""
    content = path.read_bytes()
    if not content.startswith(_SIGNATURE):
        raise InputError("it is not a PNG file")
    chunks = list(_chunks(content))
    named = dict(chunks)
    width, height, depth = struct.unpack_from(">IIB", named[b"IHDR"])
    check_picture_size(height, width, 8 if depth == 16 else 4)
    data = imagecodecs.png_decode(_SIGNATURE + b"".join(_chunk(*c) for c in chunks if c[0] in _PIXELS))

    warn_of_animation(path, int.from_bytes(named.get(b"acTL", b"")[:4]))
    metadata: dict[str, Any] = {"png_chunks": [], **_colour_space(named)}
    for name, body in chunks:
        if name == b"iTXt" and body.startswith(_XMP + b"\0"):
            # Past the flags of compression come a language and a translated name.
            metadata["xmp"] = body[len(_XMP) + 2 :].split(b"\0", 2)[-1]
        elif name in _KEPT:
            metadata["png_chunks"].append((name, body))
    if b"eXIf" in named:
        metadata["exif"] = _EXIF_PREFIX + named[b"eXIf"].removeprefix(_EXIF_PREFIX)
    if b"iCCP" in named:
        packed = named[b"iCCP"].partition(b"\0")[2][1:]
        metadata["icc_profile"] = zlib.decompressobj().decompress(packed, _MOST_PROFILE_BYTES)
    if named.get(b"pHYs", b"")[8:] == b"\1":
        metadata["dpi"] = tuple(n * _INCH for n in struct.unpack_from(">II", named[b"pHYs"]))
    return upright(Image(data, "YXS"[: data.ndim], metadata=metadata))


def check(path: Path, image: Image) -> None:
    """Refuse a stack."""
    check_picture(image)


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write a PNG with its colour space, EXIF and XMP."""
    metadata, data = image.metadata, as_picture(image)
    chunks = list(metadata.get("png_chunks", []))
    if "cicp" in metadata and UNSPECIFIED not in metadata["cicp"]:
        chunks.append((b"cICP", bytes([*metadata["cicp"], 0, 1])))
    if metadata.get("icc_profile") and (profile := icc_profile(image, colour=data.shape[-1] > 2)):
        chunks.append((b"iCCP", b"profile\0\0" + zlib.compress(profile)))
    if metadata.get("xmp"):
        chunks.append((b"iTXt", _XMP + bytes(4) + metadata["xmp"]))
    if metadata.get("exif"):
        chunks.append((b"eXIf", metadata["exif"].removeprefix(_EXIF_PREFIX)))
    if metadata.get("dpi"):
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(n / _INCH) for n in metadata["dpi"]), 1)))
    if notes:
        chunks.append((b"tEXt", b"torchdeblur\0" + "\n".join(notes).encode()))
    content = bytes(imagecodecs.png_encode(data))
    path.write_bytes(content[:_HEADER_END] + b"".join(_chunk(*c) for c in chunks) + content[_HEADER_END:])


def read_notes(path: Path) -> str:
    """The text chunks, among which `write` puts its notes."""
    return b"\n".join(body for name, body in _chunks(path.read_bytes()) if name == b"tEXt").decode("latin-1")
