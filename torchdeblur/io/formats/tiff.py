"""TIFF through tifffile: plain, ImageJ and OME. An output keeps its input's flavour."""

import math
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from ..._utils.errors import InputError, option
from ..._utils.messages import warn
from ..colour import icc_profile
from ..errors import choose_part
from ..image import AXES, Image, Step
from ..lazy import blocks
from ..pictures import from_cmyk, turn
from . import imagej, ome
from .tiff_pixels import opened, pixels

_COLOURS = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.SEPARATED)
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
_JPEG_COMPRESSIONS = (6, 7)
_UNITS_PER_INCH = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}
# A plain TIFF's resolution is a print setting (72 or 300 dpi), unless it is finer than any printer's.
_FINEST_PRINT_DPI = 1200
# Classic TIFF ends at 4 GiB, less some room for the directories.
_MOST_CLASSIC_BYTES = 2**32 - 2**26
# Where colours are stored as grey pages, which can have no RGB profile, a private tag holds it.
_XMP, _COLOURS_PROFILE = 700, 65400


def _choose_series(file: tifffile.TiffFile, part: int | str | None) -> list[int]:
    """The series that make up the image: one, or many alike that were appended one at a time."""
    series = file.series
    full = [index for index, one in enumerate(series) if not one.keyframe.is_reduced] or [0]
    if part is None and series:
        if len(full) == 1:
            return full
        if series[0].kind != "ome":
            if len({(series[index].shape, series[index].dtype) for index in full}) == 1:
                return full
            shapes = ", ".join(str(series[index].keyframe.shape) for index in full[:4])
            raise InputError(
                f"its pages differ in size or type ({shapes}); choose a series with {option('part')}"
            )
    return [choose_part([one.name or str(one.shape) for one in series], part)]


def _as_shown(image: Image, page: tifffile.TiffPage) -> Image:
    """Undo the encodings that a viewer undoes: palettes, inks, white as zero, single bits."""
    data, axes = image.data, image.axes
    if page.photometric == PHOTOMETRIC.PALETTE:
        palette = np.asarray(page.colormap).T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        grey = bool((palette == palette[:, :1]).all())
        data = data.map(partial(np.take, palette[:, 0] if grey else palette, axis=0))
        return image.with_data(data, axes if grey else axes + "S")
    if page.photometric == PHOTOMETRIC.SEPARATED:
        return replace(
            image, data=from_cmyk(np.asarray(data)), metadata={**image.metadata, "icc_profile": None}
        )
    if image.has_alpha and page.extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,):
        return image.with_data(_unassociated(np.asarray(data)))
    if data.dtype.kind in "bu" and isinstance(page.bitspersample, int):
        inverted = page.photometric == PHOTOMETRIC.MINISWHITE
        if inverted or page.bitspersample < 8:
            data = data.map(partial(_to_grey, 2**page.bitspersample - 1, inverted))
    return image.with_data(data)


def _unassociated(pixels: np.ndarray) -> np.ndarray:
    """Colours that were stored multiplied by their alpha, as all other formats hold them."""
    top = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    alpha = pixels[..., -1:]
    colours = pixels[..., :-1] / np.where(alpha > 0, alpha / top, 1)
    colours = colours if top == 1 else np.rint(colours).clip(None, top)
    return np.concatenate([colours.astype(pixels.dtype), alpha], -1)


def _to_grey(top: int, inverted: bool, values: np.ndarray) -> np.ndarray:
    if top < 255:
        values, top = values.astype(np.uint8) * np.uint8(255 // top), 255 // top * top
    return top - values if inverted else values


def _label(file: tifffile.TiffFile, series: Any, count: int) -> tuple[str, bool]:
    """The axes as stored, and whether their samples are colours."""
    page = series.keyframe
    # tifffile has two letters for tiles, and one for the steps of a wavelength scan.
    own = series.axes.replace("R", "Q" if "M" in series.axes else "M")
    own = own.replace("E", "Q" if "C" in own else "C")
    axes = "Q" * (count > 1) + "".join(axis if axis in AXES else "Q" for axis in own)
    colour = page.photometric in _COLOURS or (page.samplesperpixel == 2 and page.extrasamples in ((1,), (2,)))
    if series.kind == "shaped" and not any("axes" in entry for entry in file.shaped_metadata or ()):
        # Given no axes, tifffile stores any stack of 3 or 4 planes as planar RGB.
        if axes.endswith("SYX") and series.dtype != np.uint8:
            return axes.replace("S", "Q"), False
        if "Y" not in axes or "X" not in axes:
            return "YX".rjust(len(axes), "Q")[-len(axes) :], False
    if "S" in axes and not (colour and page.samplesperpixel <= 4):
        return axes.replace("S", "Q" if "C" in axes else "C"), False
    return axes, "S" in axes


def _plain_calibration(page: tifffile.TiffPage) -> tuple[dict[str, Any], dict[str, Any]]:
    metadata: dict[str, Any] = {"flavour": "plain"}
    per_inch = _UNITS_PER_INCH.get(page.tags.valueof("ResolutionUnit"))
    if not per_inch or min(page.resolution) <= 0:
        return {}, metadata
    metadata["dpi"] = dpi = tuple(n * per_inch for n in page.resolution)
    if min(dpi) <= _FINEST_PRINT_DPI:
        return {}, metadata
    return {axis: Step(25400 / n, "µm") for axis, n in zip("XY", dpi, strict=True)}, metadata


def read(path: Path, part: int | str | None) -> Image:
    """Read a TIFF. Its pixels stay lazy unless they have to be turned or converted from inks."""
    with opened(path) as file:
        chosen = _choose_series(file, part)
        series = file.series[chosen[0]]
        page = series.keyframe
        decoded = page.photometric != PHOTOMETRIC.YCBCR or page.compression in _JPEG_COMPRESSIONS
        if page.photometric not in _COLOURS + _GREYS or not decoded:
            name = getattr(page.photometric, "name", page.photometric)
            raise InputError(f"its colours are stored as {name}; save it as RGB or grey")
        data = pixels(path, file, chosen)
        axes, colour = _label(file, series, len(chosen))
        if colour and axes[-1] != "S":
            order = sorted(range(len(axes)), key=lambda index: axes[index] == "S")
            data, axes = data.transpose(order), axes.replace("S", "") + "S"

        channels: tuple[str, ...] = ()
        if series.kind == "ome":
            spacing, channels, metadata = ome.calibration(file.ome_metadata or "", chosen[0])
        elif file.is_imagej:
            spacing, channels, metadata = imagej.calibration(file.imagej_metadata or {}, page)
            if (file.imagej_metadata or {}).get("colours") and "C" in axes and "S" not in axes:
                order = sorted(range(len(axes)), key=lambda index: axes[index] == "C")
                data, axes = data.transpose(order), axes.replace("C", "") + "S"
                if not any(spacing.values()):
                    spacing, metadata = _plain_calibration(page)
        else:
            spacing, metadata = _plain_calibration(page)
        ours = page.tags.valueof(_COLOURS_PROFILE) if page.software == "torchdeblur" else None
        tags = {"icc_profile": page.iccprofile or ours, "xmp": page.tags.valueof(_XMP)}
        metadata |= {key: value for key, value in tags.items() if isinstance(value, bytes)}
        # A microscope's camera names its maker too, but has no lens of its own.
        if {"FNumber", "FocalLength"} & set(page.tags.valueof("ExifTag") or ()):
            metadata["from_camera"] = True
        image = Image(data, axes, spacing, channels, metadata)
        if file.is_imagej:
            image = imagej.calibrated(image, file.imagej_metadata or {})
        # In a scientific stack a palette is only a way to display the measurements.
        if metadata["flavour"] == "plain" or data.dtype == bool:
            image = _as_shown(image, page)
        return turn(image, page.tags.valueof("Orientation"))


def _flavour(path: Path, image: Image) -> str:
    """The input's flavour if it can hold this image, or else the plainest that keeps its calibration."""
    own = "ome" if ".ome." in path.name.lower() else image.metadata.get("flavour")
    holds = {"imagej": imagej.holds(image), "ome": ome.holds(image)}
    if holds.get(str(own)):
        return str(own)
    labelled = set(image.axes) & set("TMZC") and image.axes.endswith(("YX", "YXS"))
    # A plain TIFF's resolution holds the size of a pixel, but no depth.
    calibrated = image.spacing.keys() - (set("YX") if "dpi" in image.metadata else set())
    # ImageJ opens colour of more than 16 bits only as channels.
    if image.axes == "YXS" and image.dtype == np.float32 and image.size("S") > 2:
        return "imagej"
    if not (labelled or calibrated):
        return "plain"
    if holds["imagej"] and "S" not in image.axes and image.axes == image.transpose("TZQCYX").axes:
        return "imagej"
    return next((flavour for flavour in ("ome", "imagej") if holds[flavour]), "plain")


def _plain_options(image: Image, notes: list[str]) -> tuple[Image, dict[str, Any]]:
    options: dict[str, Any] = {"metadata": {"axes": image.axes} | ({"torchdeblur": notes} if notes else {})}
    if image.metadata.get("dpi"):
        options |= {"resolution": image.metadata["dpi"], "resolutionunit": "inch"}
    if image.axes.endswith("YXC"):
        options["planarconfig"] = "contig"
    return image, options | {"ome": False}


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write an uncompressed TIFF, a block at a time."""
    if image.axes == "X":
        image = image.with_data(np.asarray(image)[None], "YX")
    if ".ome." in path.name.lower():
        kept = {axis: step for axis, step in image.spacing.items() if step.quantity != "angle"}
        if len(kept) < len(image.spacing):
            warn("OME-TIFF has no angles among its units, so the pixel size was dropped; .tif keeps it")
            image = replace(image, spacing=kept)
    flavour = _flavour(path, image)
    arrange = {"imagej": imagej.options, "ome": ome.options, "plain": _plain_options}[flavour]
    colour = image.size("S") > 2
    image, options = arrange(image, notes)
    profile, split = icc_profile(image, colour=colour), colour and "S" not in image.axes
    tags = {_XMP: image.metadata.get("xmp"), _COLOURS_PROFILE: profile if split else None}
    if image.size("S") == 2:
        options["planarconfig"] = "contig"
    if image.has_alpha:
        options["extrasamples"] = ["unassalpha"]
    large = math.prod(image.shape) * image.dtype.itemsize > _MOST_CLASSIC_BYTES
    # Past 4 GiB ImageJ keeps to classic TIFF with a single directory, and tifffile warns as it does the same.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        tifffile.imwrite(
            path,
            (block.tobytes() for block in blocks(image.data)),
            shape=image.shape,
            dtype=image.dtype,
            bigtiff=large and flavour != "imagej",
            photometric="rgb" if image.size("S") >= 3 else "minisblack",
            iccprofile=None if split else profile,
            extratags=[(code, "B", len(value), value, True) for code, value in tags.items() if value],
            software="torchdeblur",
            **options,
        )


def read_notes(path: Path) -> str:
    """The descriptions of all flavours, in one of which `write` puts its notes."""
    with tifffile.TiffFile(path) as file:
        return f"{file.pages.first.description}\n{(file.imagej_metadata or {}).get('Info', '')}"
