"""Convert pixels to the type that a file stores."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._utils.errors import InputTypeError
from .._utils.messages import note, warn
from .image import Image
from .lazy import as_lazy, blocks

# Warn if over 1% of the values are clipped. Sharpening always overshoots at a few edges.
_MAX_CLIPPED = 0.01
# Stars hold their flux in a few pixels, so a format for measurements also warns if 0.1% of the flux is lost.
_MAX_FLUX_LOST = 0.001
# Values count as within a range if 99% of them are under 1.25 times its top, which allows for overshoot.
_OVERSHOOT = 1.25
# Floats in [0, 1] may overshoot up to this value at a few pixels.
_MAX_UNIT_PEAK = 4
# Faint floats are rescaled if rounding would change them by over 10% of their sum.
_MAX_ROUNDING_ERROR = 0.1


class Converted(NamedTuple):
    """An image in the type to store, and the factor by which its values were multiplied."""

    image: Image
    gain: float


class _Levels(NamedTuple):
    """The 99th percentile and the maximum of the magnitudes, and the relative error of rounding them."""

    bright: float
    peak: float
    rounding_error: float

    @property
    def in_unit_range(self) -> bool:
        return self.bright <= _OVERSHOOT and self.peak <= _MAX_UNIT_PEAK


class _Rounding:
    """Rounds to an integer type, and counts what falls outside it."""

    def __init__(self, dtype: np.dtype, gain: float) -> None:
        self.dtype, self.gain = dtype, gain
        self.clipped = self.seen = 0
        self.lost = self.flux = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        bottom, top = np.iinfo(self.dtype).min, _top(self.dtype)
        working = np.float32 if self.dtype.itemsize <= 2 else np.float64
        rounded = np.rint(np.multiply(values, self.gain, dtype=working))
        inside = np.nan_to_num(rounded).clip(bottom, top)
        self.clipped += int(np.count_nonzero(inside != rounded))
        self.seen += values.size
        self.lost += float((np.nan_to_num(rounded, posinf=0) - top).clip(0).sum(dtype=float))
        self.flux += float(np.nan_to_num(rounded, posinf=0).clip(0).sum(dtype=float))
        return inside.astype(self.dtype)


def pixel_type(dtype: Any) -> np.dtype:
    """A caller's `dtype`, which must be a type of real numbers."""
    try:
        if np.dtype(dtype).kind in "buif":
            return np.dtype(dtype)
    except (TypeError, ValueError):
        pass
    raise InputTypeError(f"dtype must be a NumPy type of real numbers, such as uint16; got {dtype!r}")


def _top(dtype: np.dtype) -> float:
    """The largest value of an integer type. That of a 64-bit type is rounded down to fit a float."""
    top = np.iinfo(dtype).max
    return float(top) if dtype.itemsize < 8 else float(np.nextafter(float(top), 0))


def _levels(image: Image, *, signed: bool) -> _Levels:
    """The levels of the values that a type holds: for an unsigned type, negative ones count as zero."""
    bright = peak = error = total = 0.0
    for block in blocks(image.data):
        finite = block[np.isfinite(block)].astype(float)
        values = np.abs(finite) if signed else finite.clip(0)
        if values.size:
            bright, peak = max(bright, float(np.percentile(values, 99))), max(peak, float(values.max()))
            error += float(np.abs(values - np.rint(values)).sum())
            total += float(values.sum())
    return _Levels(bright, peak, error / total if total else 0.0)


def _fit_to_picture(image: Image, types: tuple[str, ...], path: Path) -> tuple[np.dtype, float]:
    """The type and the gain for a format that cannot hold the pixels as they are."""
    levels = _levels(image, signed=False)
    if image.dtype.kind in "bf" and levels.in_unit_range:
        return np.dtype(types[0]), 255.0
    if white := image.metadata.get("white"):
        return np.dtype(types[-1]), np.iinfo(types[-1]).max / white
    for name in types:
        top = np.iinfo(name).max
        overshoots = image.dtype.kind == "f" and levels.bright <= _OVERSHOOT * top and levels.peak <= 2 * top
        if levels.peak <= top or overshoots:
            return np.dtype(name), 1.0
    warn(
        f"{path} cannot hold values up to {levels.peak:.6g}, so they were multiplied by "
        f"{top / levels.peak:.4g}; TIFF keeps the units"
    )
    return np.dtype(types[-1]), top / levels.peak


def _gain_for_integers(image: Image, target: np.dtype, path: Path) -> float:
    """The gain that keeps rounding from wiping out floats that are mostly below 1; for others, 1."""
    levels, top = _levels(image, signed=target.kind == "i"), _top(target)
    if levels.bright > _OVERSHOOT or levels.rounding_error == 0:
        return 1.0
    if levels.in_unit_range and levels.peak * top >= 1:
        note(f"In {path}, the range 0 to 1 is stored as 0 to {top:.0f}", "output")
        return top
    if levels.rounding_error <= _MAX_ROUNDING_ERROR:
        return 1.0
    warn(
        f"the values in {path} are too small for {target}, so they were multiplied by "
        f"{top / levels.peak:.6g}; a float32 TIFF keeps the units"
    )
    return top / levels.peak


@contextmanager
def convert(
    image: Image, dtype: Any, types: tuple[str, ...] | None, path: Path, *, rescale: bool
) -> Iterator[Converted]:
    """Give the image in the type to store; once it has been written, warn if much of it was clipped."""
    target, gain = image.dtype if dtype is None else pixel_type(dtype), 1.0
    if types and target.name not in types:
        target, gain = _fit_to_picture(image, types, path)
    elif target.kind == "b":
        target = np.dtype(np.uint8)
    elif target == np.float16:
        target = np.dtype(np.float32)
    elif target == np.uint8 and "white" in image.metadata:
        target, gain = _fit_to_picture(image, ("uint8",), path)
    elif rescale and target.kind in "ui" and image.dtype.kind == "f":
        gain = _gain_for_integers(image, target, path)
    if target == image.dtype:
        yield Converted(image, gain)
        return
    rounding = _Rounding(target, gain)
    pixels = as_lazy(image.data).map(rounding if target.kind in "ui" else lambda part: part.astype(target))
    yield Converted(image.with_data(pixels), gain)
    much_lost = rounding.lost > (_MAX_CLIPPED if types else _MAX_FLUX_LOST) * rounding.flux
    if much_lost or rounding.clipped > _MAX_CLIPPED * rounding.seen:
        warn(
            f"{rounding.clipped / rounding.seen:.1%} of the values in {path} were clipped to the range of "
            f"{target}, which lost {rounding.lost / max(rounding.flux, 1):.1%} of the light; a float32 TIFF "
            "keeps them"
        )
