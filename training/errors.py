"""Which errors of Lightning and its parser are about the user's settings."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torchdeblur._utils.errors import InputError, is_out_of_memory

# The parser lists every type that it tried; the innermost complaints are the ones that help.
_PARSER_NOISE = (
    "Does not validate",
    "Subtypes:",
    "Errors:",
    "Given value",
    "Problem with",
    "Expected a <class 'NoneT",
    "Expected a path but",
)
_LIGHTNING = ("pytorch_lightning.", "lightning_fabric.")
# These modules only hand the user's settings to other libraries.
_CALLERS = (__name__, f"{__package__}.run")


@contextmanager
def construction_errors() -> Iterator[None]:
    """Report as an `InputError` whatever another library raises while a config's classes are built.

    Lightning, its parser and the classes that a config names refuse a setting with Python's own exceptions.
    An error from our own code is raised as it is, even if the parser has wrapped it.
    """
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        for cause in _chain(error):
            if _is_from_our_code(cause) or is_out_of_memory(cause):
                raise cause from cause.__cause__
        raise InputError(_one_line(error)) from error


@contextmanager
def trainer_errors() -> Iterator[None]:
    """Report as an `InputError` the options that Lightning refuses only once training has begun."""
    try:
        yield
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        if _is_from_our_code(error) or not _modules(error)[-1].startswith(_LIGHTNING):
            raise
        raise InputError(_one_line(error)) from error


def _one_line(error: Exception) -> str:
    lines = (line.strip().removeprefix("- ") for line in str(error).splitlines())
    return " ".join(line for line in lines if line and not line.startswith(_PARSER_NOISE))


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _modules(error: BaseException) -> list[str]:
    """The modules that an error passed through, ending with the one that raised it."""
    return [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]


def _is_from_our_code(error: BaseException) -> bool:
    modules = _modules(error)
    passed_through = any(name.startswith("torchdeblur.") and name not in _CALLERS for name in modules)
    return passed_through or any(name in _CALLERS for name in modules[-1:])
