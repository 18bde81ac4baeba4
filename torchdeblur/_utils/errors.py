"""Errors that are the caller's to mend, and options named as the caller spells them. This needs no torch."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import NamedTuple


class InputError(ValueError):
    """An argument or a file that cannot be used. The message names the cause.

    Any other `ValueError` or `TypeError` from this library is a bug in it.

    Examples:
        >>> import torchdeblur as td
        >>> try:
        ...     td.AALR(iterations=0)
        ... except td.InputError as error:
        ...     print(error)
        iterations must be at least 1, got 0
    """


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type, which Python programs expect to catch as a `TypeError`."""


class Spelling(NamedTuple):
    """How the caller writes options: as flags or as keywords, and which go by another name just now."""

    flags: bool
    renamed: Mapping[str, str]


_spelling: ContextVar[Spelling | None] = ContextVar("spelling", default=None)


def current_spelling() -> Spelling:
    """The spelling that messages use."""
    return _spelling.get() or Spelling(False, {})


@contextlib.contextmanager
def spelling(*, flags: bool | None = None, **renamed: str) -> Iterator[None]:
    """Within the block, messages name options as `flags`, or by other names, as with `part="psf_part"`."""
    outer = current_spelling()
    token = _spelling.set(Spelling(outer.flags if flags is None else flags, {**outer.renamed, **renamed}))
    try:
        yield
    finally:
        _spelling.reset(token)


def option_name(name: str) -> str:
    """An option's name for a message: `psf_axes` for a Python caller, and `--psf-axes` for the command."""
    flags, renamed = current_spelling()
    name = renamed.get(name, name)
    return "--" + name.replace("_", "-") if flags else name


def option(name: str, value: object = None) -> str:
    """An option as the caller would type it: `psf_axes="ZYX"`, or `--psf-axes ZYX`."""
    name = option_name(name)
    if not current_spelling().flags:
        return f"{name}=" if value is None else f"{name}={value!r}".replace("'", '"')
    if value is False:
        return name.replace("--", "--no-")
    return name if value is None or value is True else f"{name} {value}"


def is_bad_input(error: BaseException) -> bool:
    """Whether an error is for the user to mend, and so gets one line rather than a traceback."""
    if os.environ.get("TORCHDEBLUR_TRACEBACK"):
        return False
    return is_out_of_memory(error) or isinstance(error, InputError | OSError | ModuleNotFoundError)


# How torch says so: on a card, in CUDA's libraries, on Linux, on Windows and on Apple's GPUs.
_NO_MEMORY = (
    "out of memory",
    "_ALLOC_FAILED",
    "can't allocate memory",
    "not enough memory",
    "Invalid buffer size",
)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host or a device has run out of memory."""
    said = any(words in str(error) for words in _NO_MEMORY)
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and said)


def error_line(error: BaseException) -> str:
    """Such an error as one line."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, RuntimeError):
        return f"out of memory; deblur works in smaller tiles with {option('max_memory')}"
    return " ".join(str(error).split()) or type(error).__name__
