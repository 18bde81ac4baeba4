"""FITS through astropy, with extensions and compression. The header, and so the coordinates, are kept."""

import gzip
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.errors import InputError, option
from ..._utils.messages import warn
from ..errors import require
from ..image import Image, Step
from ..lazy import Box, LazyArray, blocks, extent, raw, stored
from .fits_planes import KINDS, SCALE_KEYWORDS, bad_bits, companions, has_bits, name_of

_RECORD = 2880
# Images that are part of the coordinate system: tables of distortion.
_DISTORTIONS = ("WCSDVARR", "D2IMARR")
_ONLY_PLANES = "td.restore uses the others, which describe its noise, but they are not written with it"
# Keywords that describe the stored values, and are untrue of new ones.
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_SPECTRAL = ("FREQ", "WAVE", "AWAV", "VELO", "VRAD", "VOPT", "ENER", "LAMB", "BAND", "CHAN")
_UNITS = {"µm": "um", "Å": "Angstrom"}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    fits = require("astropy.io.fits", "fits")
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        fits.open(path, memmap=False) as hdus,
    ):
        hdus.readall()
        if any("truncated" in str(warning.message) for warning in caught):
            raise InputError("it is cut off")
        yield hdus


def _read_section(path: Path, index: int, box: Box) -> np.ndarray:
    with _opened(path) as hdus:
        hdu = hdus[index]
        return hdu.data if extent(box) == hdu.shape else hdu.section[box]


def _choose(hdus: Any, part: int | str | None) -> tuple[int, str]:
    """The extension to read, and a list of all the images if some were passed over unasked."""
    images = [i for i, hdu in enumerate(hdus) if hdu.is_image and hdu.shape and hdu.name not in _DISTORTIONS]
    names = {index: name_of(hdus[index].header) or hdus[index].name for index in images}
    listed = ", ".join(f"{index} ({name})" for index, name in names.items())
    if not images:
        raise InputError("it holds no image")
    if part is not None:
        named = [index for index in images if part == index or str(part).upper() == names[index]]
        if not named:
            raise InputError(f"it has no image in extension {part!r}; its images are {listed}")
        return named[0], ""
    chosen = next((index for index in images if names[index] == "SCI"), images[0])
    return chosen, listed if len(images) > 1 else ""


def _axes(header: Any, ndim: int) -> str:
    axes = ""
    for number in range(ndim, 2, -1):
        kind = str(header.get(f"CTYPE{number}", "")).upper()
        axis = (
            "C"
            if kind.startswith(_SPECTRAL)
            else {"TIME": "T", "UTC": "T", "Z": "Z", "M": "M"}.get(kind, "Q")
        )
        axes += "Q" if axis in axes else axis
    return (axes + "YX")[-ndim:]


def _spacing(hdus: Any, header: Any, axes: str) -> dict[str, Any]:
    numbers = {axis: len(axes) - index for index, axis in enumerate(axes) if axis in "TZYX"}
    spacing = {}
    for axis, n in numbers.items():
        if isinstance(size := header.get(f"CDELT{n}"), int | float):
            spacing[axis] = Step.parse(abs(size), header.get(f"CUNIT{n}"))
    wcs = require("astropy.wcs", "fits")
    try:
        sky = wcs.WCS(header, hdus, naxis=2)
        if sky.has_celestial and any(key in header for key in ("CDELT1", "CD1_1", "CD1_2", "PC1_1")):
            across, down = wcs.utils.proj_plane_pixel_scales(sky) * 3600
            return spacing | {"X": Step.parse(across, "arcsec"), "Y": Step.parse(down, "arcsec")}
    except Exception:
        # A header whose coordinates astropy rejects is still carried over as it is.
        return {}
    stated = (Step.parse(header.get(keyword), "arcsec") for keyword in SCALE_KEYWORDS)
    if not spacing.get("X") and (step := next(filter(None, stated), None)):
        spacing |= {"X": step, "Y": step}
    return spacing


def _pixels(path: Path, hdus: Any, index: int) -> LazyArray:
    hdu, place = hdus[index], hdus.fileinfo(index)
    packed = isinstance(hdu, require("astropy.io.fits", "fits").CompImageHDU) or place["file"].compression
    if (bits := hdu.header["BITPIX"]) < 0 and not packed and not {"BSCALE", "BZERO"} & set(hdu.header):
        return raw(path.resolve(), place["datLoc"], hdu.shape, f">f{-bits // 8}")
    dtype = hdu.section[tuple(slice(n - 1, n) for n in hdu.shape)].dtype
    data = stored(path, hdu.shape, dtype, partial(_read_section, path.resolve(), index))
    if dtype.kind in "iu" and isinstance(blank := hdu.header.get("BLANK"), int):
        # astropy leaves BLANK in place where it reads whole numbers.
        return data.map(partial(_without_blank, blank + int(hdu.header.get("BZERO", 0))))
    return data


def _plane(path: Path, hdus: Any, index: int, described: Any) -> LazyArray:
    """A plane of noise. Flags become True for bad, where the instrument's convention is known."""
    data, header = _pixels(path, hdus, index), hdus[index].header
    bits = bad_bits(header, described, hdus[0].header) if KINDS[name_of(header)] == "quality" else None
    return data if bits is None else data.map(partial(has_bits, bits))


def _without_blank(blank: int, values: np.ndarray) -> np.ndarray:
    return np.where(values == blank, np.nan, values).astype(
        np.float32 if values.itemsize <= 2 else np.float64
    )


def read(path: Path, part: int | str | None) -> Image:
    """Read the extension `part`; by default the first named SCI, or else the first image."""
    require("astropy.wcs.utils", "fits")
    with _opened(path) as hdus:
        index, several = _choose(hdus, part)
        header, data = hdus[index].header.copy(), _pixels(path, hdus, index)
        others = [other.copy() for other in hdus[1:] if not other.is_image or other.name in _DISTORTIONS]
        metadata = {"fits_header": header, "fits_extensions": others}
        if planes := companions(hdus, index):
            metadata["fits_planes"] = {name: _plane(path, hdus, n, header) for name, n in planes.items()}
        if index:
            metadata["fits_primary"] = hdus[0].header.copy()
        axes = _axes(header, data.ndim)
        image = Image(data, axes, _spacing(hdus, header, axes), metadata=metadata)
    if several:
        others_are_planes = several.count(",") == len(planes)
        advice = _ONLY_PLANES if others_are_planes else f"choose with {option('part')}"
        warn(
            f"{path} holds images {several}; only {index} was read ({advice})",
            "planes" if others_are_planes else "input",
        )
    return image


def check(path: Path, image: Image) -> None:
    """Ask for astropy before the work is done."""
    require("astropy.io.fits", "fits")


def _header(image: Image, notes: list[str]) -> Any:
    fits = require("astropy.io.fits", "fits")
    header = fits.Header(image.metadata.get("fits_header", []), copy=True)
    for keyword in _STALE:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    if "fits_header" not in image.metadata:
        for number, axis in enumerate(reversed(image.axes), 1):
            if image.spacing or set(image.axes) & set("TMZC"):
                # Validators expect these of every axis, once one axis has coordinates.
                kind = {"T": "TIME", "C": "CHANNEL", "Q": "PIXEL"}.get(axis, axis)
                header.update({f"CTYPE{number}": kind, f"CRPIX{number}": 1.0, f"CRVAL{number}": 0.0})
            if step := image.spacing.get(axis):
                header[f"CDELT{number}"], header[f"CUNIT{number}"] = (
                    step.size,
                    _UNITS.get(step.unit, step.unit),
                )
    for line in notes:
        header.add_history(line)
    return header


def _serialised(hdus: list[Any]) -> bytes:
    buffer = io.BytesIO()
    require("astropy.io.fits", "fits").HDUList(hdus).writeto(buffer, output_verify="silentfix+ignore")
    return buffer.getvalue()


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write the image where it was read from, with the file's primary header, tables and distortions."""
    fits = require("astropy.io.fits", "fits")
    if "S" in image.axes:
        image = image.with_data(image.data, image.axes.replace("S", "Q"))
    image = image.transpose("YX")
    header, others = _header(image, notes), list(image.metadata.get("fits_extensions", []))
    with warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        primary = fits.PrimaryHDU(header=image.metadata.get("fits_primary"))
        for keyword in _STALE:
            primary.header.remove(keyword, ignore_missing=True)
        if path.suffix.lower() == ".fz":
            # With no quantisation, this compression loses nothing.
            hdu = fits.CompImageHDU(np.asarray(image), header, compression_type="GZIP_2", quantize_level=0)
            path.write_bytes(_serialised([primary, hdu, *others]))
            return

        # astropy builds the header around a single pixel; the real ones are streamed after it.
        in_extension = "fits_primary" in image.metadata
        hdu = (fits.ImageHDU if in_extension else fits.PrimaryHDU)(
            np.zeros([1] * len(image.shape), image.dtype), header
        )
        hdu.verify("silentfix+ignore")
        for number, length in enumerate(reversed(image.shape), 1):
            hdu.header[f"NAXIS{number}"] = length
        first = primary if in_extension else hdu
        if in_extension or others:
            first.header.set("EXTEND", True, after=f"NAXIS{len(first.shape) or ''}")
        with gzip.open(path, "wb") if path.suffix.lower() == ".gz" else path.open("wb") as file:
            if in_extension:
                file.write(primary.header.tostring().encode("ascii"))
            file.write(hdu.header.tostring().encode("ascii"))
            for block in blocks(image.data):
                file.write(_as_stored(block).tobytes())
            file.write(bytes(-math.prod(image.shape) * image.dtype.itemsize % _RECORD))
            file.write(_serialised([fits.PrimaryHDU(), *others])[_RECORD:])


def _as_stored(block: np.ndarray) -> np.ndarray:
    """FITS is big-endian, and holds the integer types that it lacks with an offset: the top bit flipped."""
    if block.dtype.kind in "ui" and (block.dtype.kind == "u") == (block.itemsize > 1):
        unsigned = block.view(f"u{block.itemsize}")
        block = unsigned ^ unsigned.dtype.type(1 << (8 * block.itemsize - 1))
    return block.astype(block.dtype.newbyteorder(">"))


def read_notes(path: Path) -> str:
    """The HISTORY cards, in which `write` puts its notes."""
    with require("astropy.io.fits", "fits").open(path) as hdus:
        return "\n".join(str(hdu.header.get("HISTORY", "")) for hdu in hdus)
