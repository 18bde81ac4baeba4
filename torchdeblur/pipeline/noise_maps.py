"""What files say of each pixel's noise: a FITS file's planes, a table's errors, and a mask and a variance."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .._utils.errors import InputError, option_name
from .._utils.messages import note, warn
from ..io.formats.fits_planes import KINDS, bad_bits, has_bits, name_of
from .options import RunOptions
from .sources import Source, read_lazily
from .spectra import Line

# A quality plane of an unknown instrument that flags more than this fraction of the pixels, or than the
# second of the brightest fiftieth, marks detections or good pixels, and not flaws.
_MOST_FLAGGED, _MOST_BRIGHT_FLAGGED = 0.5, 0.8


def with_noise_maps(
    options: RunOptions, source: Source, *, weighs: bool = True, line: Line | None = None
) -> RunOptions:
    """The options with arrays in place of paths, and the source's own planes where none is given."""
    mask, variance = options.mask, options.variance
    if isinstance(mask, str | os.PathLike):
        mask = _mask_from_file(Path(mask), source.image)
    if isinstance(variance, str | os.PathLike):
        variance = _from_file(Path(variance), source.shape)
    planes = {
        KINDS[name]: (name, plane)
        for name, plane in _planes(source.image).items()
        if plane.shape == source.shape
    }
    if mask is None and "quality" in planes:
        mask = _good_pixels(*planes["quality"], source)
    kind = next((kind for kind in ("variance", "deviation", "inverse", "weight") if kind in planes), None)
    unstated = weighs and variance is None and options.sigma is None and not options.read_noise
    if unstated and line and line.errors:
        variance = _from_columns(source.image, line)
    elif unstated and kind:
        name, plane = planes[kind]
        found = _variance(np.asarray(plane), kind, f"the {name} extension")
        if not np.isfinite(found).any():
            note(f"The {name} extension holds nothing, so the noise is measured", "planes")
        elif kind == "weight":
            note(f"The {name} extension gives the pixels' relative weights", "planes")
            mask = (1 if mask is None else np.asarray(mask)) / found
        else:
            note(f"The {name} extension gives the noise", "planes")
            variance = found
    return replace(options, mask=mask, variance=variance)


def _planes(image: io.Image) -> dict[str, Any]:
    return image.metadata.get("fits_planes", {})


def _from_columns(image: io.Image, line: Line) -> np.ndarray | None:
    """The variances of a table's spectra, in an array of the table's shape."""
    values, names = np.asarray(image), image.metadata["table"].names
    variance = np.ones_like(values)
    for spectrum, (column, kind) in zip(line.spectra, line.errors, strict=True):
        found = _variance(values[:, column], kind, f"the column {names[column]}")
        if not np.isfinite(found).any():
            note(f"The column {names[column]} holds nothing, so the noise is measured", "planes")
            return None
        # Where the errors are the roots of the counts, an empty bin has an error of 0 and is not missing.
        counts = values[:, spectrum]
        if np.allclose(found[counts > 0], counts[counts > 0], rtol=0.1):
            found[counts == 0] = 1
        variance[:, spectrum] = found
    listed = ", ".join(names[column] for column, _ in line.errors)
    note(f"The noise is given by the column {listed}, which describes the input and not the result", "planes")
    return variance


def _mask_from_file(path: Path, masked: io.Image) -> np.ndarray:
    """A mask's own values; or the good pixels of a quality plane, in which zero is good."""
    image = read_lazily(path)
    headers = [
        one.metadata.get(key, {}) for one in (image, masked) for key in ("fits_header", "fits_primary")
    ]
    flags = next((plane for name, plane in _planes(image).items() if KINDS[name] == "quality"), None)
    name = name_of(headers[0])
    # A lone extension that is named MASK is as likely the user's own, unless it names its bits.
    if flags is None and KINDS.get(name) == "quality" and (name != "MASK" or bad_bits(headers[0])):
        flags = has_bits(bad_bits(*headers) or -1, np.asarray(image))
    if flags is None:
        # A picture's first colour stands for all.
        return np.asarray(image)[..., 0] if "S" in image.axes else np.asarray(image)
    good = np.asarray(flags) == 0
    note(f"{path.name} is a quality plane, and flags {(~good).sum()} pixels, which are left out", "planes")
    return good


def _from_file(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """A file's own plane of noise, or else its image, a variance unless its extension's name says not."""
    image = read_lazily(path)
    own = name_of(image.metadata.get("fits_header", {}))
    name, plane = next(
        ((n, p) for n, p in _planes(image).items() if KINDS[n] != "quality"), (own, image.data)
    )
    if plane.shape != shape[-plane.ndim :] and plane.shape != shape[:2]:
        raise InputError(f"the variance in {path} has shape {plane.shape}, but the image has {shape}")
    return _variance(np.asarray(plane), KINDS.get(name, "variance"), f"the variance in {path}")


def _variance(values: np.ndarray, kind: str, name: str) -> np.ndarray:
    """Infinite where a pixel is missing, which files also say with a zero."""
    if negative := int((values < 0).sum()):
        raise InputError(f"{name} is negative at {negative} pixels; set them to 0, which means missing")
    values = np.where(np.isfinite(values) & (values > 0), values, np.nan).astype(np.float64)
    exponent = {"deviation": 2, "inverse": -1, "weight": -1}.get(kind, 1)
    return np.nan_to_num(values**exponent, nan=np.inf, posinf=np.inf)


def _good_pixels(name: str, plane: Any, source: Source) -> np.ndarray | None:
    flagged, pixels = np.asarray(plane) != 0, np.nan_to_num(np.asarray(source.pixels))
    if not flagged.any():
        return None
    bright = pixels >= np.quantile(pixels, 0.98)
    doubtful = flagged.mean() > _MOST_FLAGGED or flagged[bright].mean() > _MOST_BRIGHT_FLAGGED
    if doubtful and plane.dtype != bool:
        warn(
            f"the {name} extension flags most of the light, so it is not used; give {option_name('mask')}",
            "planes",
        )
        return None
    note(f"The {name} extension flags {flagged.sum()} pixels, which are left out", "planes")
    return ~flagged
