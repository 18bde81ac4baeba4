"""Keeps torch's compiler and the viewer's graphics driver from crashing the process between them."""

import contextlib
import ctypes
import importlib.util
import os
import sys
from pathlib import Path


def isolate_triton() -> None:
    """Load Triton's library, if it is installed, so that it prefers its own symbols to those already loaded.

    On Linux, Mesa's OpenGL drivers load LLVM for the whole process. Triton, which torch imports unasked, has
    another version of LLVM built in, and segfaults on import when it is linked to Mesa's.
    """
    if (
        sys.platform != "linux"
        or "triton" in sys.modules
        or not hasattr(ctypes.CDLL(None), "LLVMContextCreate")
    ):
        return
    if (spec := importlib.util.find_spec("triton")) and spec.origin:
        with contextlib.suppress(OSError):
            ctypes.CDLL(str(Path(spec.origin).parent / "_C" / "libtriton.so"), os.RTLD_DEEPBIND)
