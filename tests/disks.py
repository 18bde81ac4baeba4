"""A simulated full disk, and a record of what a folder holds."""

from contextlib import contextmanager

import pytest


@contextmanager
def full_disk(room):
    """Writes come up short, and then fail, once a file has this many bytes."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    """Everything in a folder and below it, with each file's bytes."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
