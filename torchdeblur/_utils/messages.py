"""What the library tells its caller along the way: notes and warnings. This needs no torch."""

import contextlib
import inspect
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

LOG = logging.getLogger("torchdeblur")

_collected: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())


class Held:
    """Notes and warnings that were kept back, as pairs of the function that says one and its text.

    Attributes:
        images: Those of each image that is restored in the block.
        unplaced: Whether a warning came that may concern any of several images.
    """

    def __init__(self, count: int | None) -> None:
        self.images: list[list[tuple[Any, str]]] = [[] for _ in range(count or 1)]
        self.joined, self.unplaced = count is not None, False
        self.current: int | None = None

    def keep(self, say: Any, message: str) -> None:
        """Keep a message for the current image, or for all."""
        self.unplaced |= self.joined and self.current is None and say is warn
        for kept in self.images if self.current is None else [self.images[self.current]]:
            kept.append((say, message))


_held: ContextVar[Held | None] = ContextVar("held", default=None)


class DeblurWarning(UserWarning):
    """A result was returned, but it may not be what the caller wanted.

    Examples:
        >>> import torch, warnings, torchdeblur as td
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = td.QML()(torch.ones(64, 64))
        >>> print(caught[0].category.__name__, caught[0].message, sep=": ")
        DeblurWarning: the image is returned unchanged: there is no detail to find a blur from
    """


@contextlib.contextmanager
def collected_notes() -> Iterator[list[str]]:
    """A list that gains each note and warning of the block once, as a sentence."""
    notes: list[str] = []
    token = _collected.set((*_collected.get(), notes))
    try:
        yield notes
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def held_messages(images: int | None = None) -> Iterator[Held]:
    """Keep back the block's notes and warnings. `images` says that its first batch axis joins that many."""
    token = _held.set(held := Held(images))
    try:
        yield held
    finally:
        _held.reset(token)


def release(messages: Iterable[tuple[Any, str]]) -> None:
    """Say messages that were held."""
    for say, message in messages:
        say(message)


def each_image() -> Iterator[Any]:
    """An index into the batch axes for each image that has notes of its own; as a rule, one `...` for all."""
    held = _held.get()
    if held is None or not held.joined:
        yield ...
        return
    for held.current in range(len(held.images)):  # noqa: B020
        yield held.current
    held.current = None


def note(message: str) -> None:
    """Say what was chosen or done, to the `torchdeblur` logger at level INFO."""
    if held := _held.get():
        return held.keep(note, message)
    LOG.info("%s", message)
    _collect(message)


def warn(message: str) -> None:
    """Issue a `DeblurWarning` that points at the caller's own line."""
    if held := _held.get():
        return held.keep(warn, message)
    _collect(f"Warning: {message}")
    packages = filter(None, (sys.modules.get(name) for name in ("torchdeblur", "torch")))
    skipped = (*(str(Path(str(package.__file__)).parent) for package in packages), contextlib.__file__)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(skipped):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, DeblurWarning, stacklevel=level)


def _collect(message: str) -> None:
    sentence = message.removesuffix(".") + "."
    for notes in _collected.get():
        if sentence not in notes:
            notes.append(sentence)
