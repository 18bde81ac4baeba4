"""Locks that keep two runs from writing to one place. The system releases them if a process dies."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout


@contextmanager
def locked(output: Path, *, wait: float = 0) -> Iterator[None]:
    """Keep other runs from writing a file or a Zarr store. The thread that holds the lock may take it again.

    Args:
        output: The file or store, which need not exist. Its folder is created.
        wait: The seconds to wait for another run to finish with it.
    """
    output = output.resolve()
    output.parent.mkdir(parents=True, exist_ok=True)
    # A digest, because the output's own name may already be as long as a name can be.
    name = f".torchdeblur-{hashlib.sha256(os.fsencode(output.name)).hexdigest()[:16]}.lock"
    with _holding(FileLock(output.with_name(name), is_singleton=True), output, wait):
        yield


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Keep all other runs out of a folder. If it has to be created, it is removed again if it stays empty."""
    folder = folder.resolve()
    created = [level for level in (folder, *folder.parents) if not level.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        # The lock is inside the folder, whose parent may not be writable.
        with _holding(FileLock(folder / ".torchdeblur.lock"), folder, 0):
            yield
    finally:
        for level in created:
            with suppress(OSError):
                level.rmdir()


@contextmanager
def _holding(lock: BaseFileLock, place: Path, wait: float) -> Iterator[None]:
    try:
        lock.acquire(timeout=wait)
    except Timeout:
        raise OSError(
            f"another run is writing to {place}; wait for it, or give the output another name"
        ) from None
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with suppress(OSError):
                os.unlink(lock.lock_file)
        lock.release()
