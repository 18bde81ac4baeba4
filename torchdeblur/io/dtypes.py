"""Fit pixels into the type that a file stores."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._utils.messages import warn
from .image import Image
from .lazy import as_lazy, blocks

# Sharpening always overshoots at a few edges, so only more than this share of clipped pixels gets a warning.
_MUCH_CLIPPED = 0.01
_MUCH_LOST = 0.001


class _Rounding:
    """Rounds to an integer type, and counts what falls outside it."""

    def __init__(self, dtype: np.dtype, gain: float) -> None:
        self.dtype, self.gain = dtype, gain
        self.clipped = self.seen = 0
        self.lost = self.light = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        limits = np.iinfo(self.dtype)
        working = np.float32 if self.dtype.itemsize <= 2 else np.float64
        rounded = np.rint(np.multiply(values, self.gain, dtype=working))
        inside = np.nan_to_num(rounded).clip(limits.min, limits.max)
        self.clipped += int(np.count_nonzero(inside != rounded))
        self.seen += values.size
        self.lost += float((np.nan_to_num(rounded, posinf=0) - limits.max).clip(0).sum(dtype=float))
        self.light += float(np.nan_to_num(rounded, posinf=0).clip(0).sum(dtype=float))
        return inside.astype(self.dtype)


def _fit_to_picture(image: Image, types: tuple[str, ...], path: Path) -> tuple[np.dtype, float]:
    """The type and the gain for a format that cannot hold the pixels as they are."""
    finite = (block[np.isfinite(block)] for block in blocks(image.data))
    # A high percentile, so that a sharpened edge's overshoot does not decide the range.
    bright = [(np.percentile(values, 99), values.max()) for values in finite if values.size]
    level, peak = np.max(bright, axis=0).astype(float) if bright else (0.0, 0.0)
    if image.dtype.kind in "bf" and level <= 1.25 and peak <= 4:
        return np.dtype(types[0]), 255.0
    for name in types:
        top = np.iinfo(name).max
        if peak <= top or (image.dtype.kind == "f" and level <= 1.25 * top and peak <= 2 * top):
            return np.dtype(name), 1.0
    warn(
        f"{path} cannot hold values up to {peak:.6g}, so they were multiplied by {top / peak:.4g}; "
        "TIFF keeps the units"
    )
    return np.dtype(types[-1]), top / peak


@contextmanager
def convert(image: Image, dtype: Any, types: tuple[str, ...] | None, path: Path) -> Iterator[Image]:
    """Give the image in the type to store; once it has been written, warn if much of it was clipped."""
    target, gain = np.dtype(image.dtype if dtype is None else dtype), 1.0
    if types and target.name not in types:
        target, gain = _fit_to_picture(image, types, path)
    elif target.kind == "b":
        target = np.dtype(np.uint8)
    elif target == np.float16:
        target = np.dtype(np.float32)
    if target == image.dtype:
        yield image
        return
    rounding = _Rounding(target, gain)
    source = as_lazy(image.data)
    yield image.with_data(source.map(rounding if target.kind in "ui" else lambda part: part.astype(target)))
    # Stars hold their light in a few pixels, often on a sky that holds more. So in a format for
    # measurements, any real loss counts.
    much_lost = rounding.lost > (_MUCH_CLIPPED if types else _MUCH_LOST) * rounding.light
    if much_lost or rounding.clipped > _MUCH_CLIPPED * rounding.seen:
        warn(
            f"{rounding.clipped / rounding.seen:.1%} of the values in {path} were clipped to the range of "
            f"{target}, which lost {rounding.lost / max(rounding.light, 1):.1%} of the light; a float32 TIFF "
            "keeps them"
        )
