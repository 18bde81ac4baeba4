"""When the C allocator gives freed memory back to the system: not after each step, but after each tile."""

import ctypes
import functools
import platform

import torch

# Just under the largest threshold that glibc adapts to.
_BLOCK_BYTES = 31 * 2**20


@functools.cache
def keep_freed_memory() -> None:
    """Allocate and free one large block, without touching it.

    glibc unmaps a freed block that is larger than any it has seen freed, and faults it in again at the next
    step, which doubles a step's time. So the first solve on a CPU calls this; importing the package does not.
    """
    torch.empty(_BLOCK_BYTES, dtype=torch.uint8, device="cpu")


def release_freed_memory() -> None:
    """Give back the holes in glibc's heap. Over hundreds of tiles they grow to as much as a tile takes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
