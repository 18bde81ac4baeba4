"""Refuse, before any of it is allocated, what memory cannot hold."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil
from humanfriendly import format_size

from .._utils.errors import option

# PNG and JPEG cannot be read in parts, so they have their own limit: five times the largest camera's frame.
MOST_PICTURE_PIXELS = 2**31


def available_memory() -> int:
    """The bytes that this process may still take, within the limits of its container and its Slurm job."""
    return min(psutil.virtual_memory().available, *cgroup_limits(Path("/")), *_slurm_limits(), 2**62)


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups, of version 1 or 2, and of all above them."""
    for line in _text(root / "proc/self/cgroup").splitlines() or ["0::/"]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for level in (own := Path(group.lstrip("/")), *own.parents):
                if (limit := _text(root / "sys/fs/cgroup" / folder / level / name)).isdecimal():
                    yield int(limit)


def _slurm_limits() -> Iterator[int]:
    node, each, cpus = (
        os.environ.get(f"SLURM_{name}", "") for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    # They are in MiB, and zero means all of the node.
    megabytes = (
        int(node)
        if node.isdecimal()
        else int(each) * int(cpus)
        if each.isdecimal() and cpus.isdecimal()
        else 0
    )
    if megabytes:
        yield megabytes * 2**20


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def check_fits_memory(shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that is larger than the free memory."""
    needed = math.prod(shape) * itemsize
    if needed > 2**28 and needed > available_memory():
        raise MemoryError(
            f"shape {tuple(shape)} takes {format_size(needed)} and {format_size(available_memory())} is "
            f"free; restore it in tiles with {option('max_memory')}, or read parts of it with "
            "td.io.read(lazy=True)"
        )


def check_picture_size(height: int, width: int, bytes_per_pixel: int) -> None:
    """Refuse a picture that claims to be larger than can be decoded."""
    if height * width > MOST_PICTURE_PIXELS or 2 * height * width * bytes_per_pixel > available_memory():
        raise MemoryError(
            f"its header claims {width}×{height} pixels, too large to decode at once; "
            f"convert it to TIFF or Zarr and use {option('max_memory')}"
        )
