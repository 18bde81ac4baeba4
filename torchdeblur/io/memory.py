"""Refuse, before any of it is allocated, what memory cannot hold."""

import math
from collections.abc import Sequence
from pathlib import Path

import psutil

# PNG and JPEG cannot be read in parts, so they have their own limit: five times the largest camera's frame.
MOST_PICTURE_PIXELS = 2**31


def available_memory() -> int:
    """The bytes that this process may still take, within its container's limit if it has one."""
    available = psutil.virtual_memory().available
    try:
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return available


def check_fits_memory(shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that is larger than the free memory."""
    needed = math.prod(shape) * itemsize
    if needed > 2**28 and needed > available_memory():
        raise MemoryError(
            f"shape {tuple(shape)} takes {needed / 1e9:.1f} GB and {available_memory() / 1e9:.1f} GB is "
            "free; work on it in tiles, with `deblur --max-memory` or with read(lazy=True) and td.tiled"
        )


def check_picture_size(height: int, width: int, bytes_per_pixel: int) -> None:
    """Refuse a picture that claims to be larger than can be decoded."""
    if height * width > MOST_PICTURE_PIXELS or 2 * height * width * bytes_per_pixel > available_memory():
        raise MemoryError(
            f"its header claims {width}×{height} pixels, too large to decode at once; "
            "convert it to TIFF or Zarr and use --max-memory"
        )
