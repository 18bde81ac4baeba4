"""How files fail: one clear error for each cause."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from .._utils.errors import InputError, option


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"this needs {module.split('.')[0]}; install it with: pip install 'torchdeblur[{extra}]'"
        ) from error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a decoder's failure, whatever it raises, as an `InputError` that names the file."""
    prefix = f"cannot read {path}: "
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        message = str(error)
        if message.startswith(prefix):
            raise
        for kind in (MemoryError, ModuleNotFoundError):
            if isinstance(error, kind):
                raise kind(prefix + message) from error
        if isinstance(error, ValueError):
            raise InputError(prefix + message) from error
        raise InputError(f"{prefix}it is damaged or cut off ({type(error).__name__}: {message})") from error


def choose_part(names: Sequence[str], part: int | str | None) -> int:
    """Which of the images in a file to read. Where there are several, none is dropped silently."""
    if not names:
        raise InputError("it holds no image")
    if part is None and len(names) == 1:
        return 0
    if str(part) in names:
        return names.index(str(part))
    if isinstance(part, int) and 0 <= part < len(names):
        return part
    listed = ", ".join(f"{index} ({name})" for index, name in enumerate(names[:12]))
    problem = f"it holds {len(names)} images" if part is None else f"it has no part {part!r}"
    raise InputError(f"{problem}; choose one with {option('part')}: {listed}")
