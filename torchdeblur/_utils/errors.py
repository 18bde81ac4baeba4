"""Errors that are the caller's to mend, and options named as the caller spells them. This needs no torch."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

_command_line: ContextVar[bool] = ContextVar("command_line", default=False)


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


@contextlib.contextmanager
def command_line_spelling() -> Iterator[None]:
    """Within the block, messages name options as flags."""
    token = _command_line.set(True)
    try:
        yield
    finally:
        _command_line.reset(token)


def option(name: str, value: object = None) -> str:
    """An option for a message: `psf_axes="ZYX"` for a Python caller, and `--psf-axes ZYX` for the command."""
    if _command_line.get():
        flag = "--" + name.replace("_", "-")
        return flag if value is None or value is True else f"{flag} {value}"
    if value is None:
        return f"{name}="
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"


def is_bad_input(error: BaseException) -> bool:
    """Whether an error is for the user to mend, and so gets one line rather than a traceback."""
    if os.environ.get("TORCHDEBLUR_TRACEBACK"):
        return False
    return is_out_of_memory(error) or isinstance(error, InputError | OSError | ModuleNotFoundError)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host or a device has run out of memory."""
    said = any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and said)


def error_line(error: BaseException) -> str:
    """Such an error as one line."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, RuntimeError):
        return f"out of memory; deblur works in smaller tiles with {option('max_memory')}"
    return " ".join(str(error).split()) or type(error).__name__
