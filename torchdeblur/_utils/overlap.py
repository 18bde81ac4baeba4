"""Read what comes next while the work on what is at hand goes on."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from .messages import Note, emit, recorded_notes

A = TypeVar("A")
B = TypeVar("B")


def overlapped(work: Callable[[], A], read: Callable[[], B]) -> tuple[A, B]:
    """Run `work` here, and `read` on another thread.

    Readers change Python's warning filters, which all threads share. So the notes and warnings of both wait
    until both have ended, and `work` must leave those filters alone.
    """

    def read_quietly() -> tuple[B, list[Note]]:
        with recorded_notes(quiet=True) as notes:
            return read(), notes

    with ThreadPoolExecutor(1, "torchdeblur-reader") as pool, recorded_notes(quiet=True) as notes:
        reading = pool.submit(contextvars.copy_context().run, read_quietly)
        done = work()
    emit(notes)
    following, notes = reading.result()
    emit(notes)
    return done, following
