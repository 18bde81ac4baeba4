"""Atomic writes of files and Zarr stores."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._utils.errors import InputError

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store, the one kind of folder that counts as a file."""
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


def check_apart(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """The one guard of every command: no output is an input under any name, is in one, or is named twice."""
    sources = [path for path in inputs if path is not None and os.path.exists(path)]
    files, stores = (
        {_identity(path) for path in sources},
        {path.resolve() for path in sources if is_zarr(path)},
    )
    seen = set()
    for path in outputs:
        target = path.resolve()
        if path.exists() and _identity(path) in files:
            raise InputError(
                f"{path} is an input, and an input is never replaced; give the output another name"
            )
        if stores & set(target.parents):
            raise InputError(f"{path} lies inside an input; give the output another place")
        if path.is_dir() and any(target in source.resolve().parents for source in sources) and is_zarr(path):
            raise InputError(
                f"{path} holds an input, and an input is never replaced; give the output another name"
            )
        if target in seen:
            raise InputError(f"{path} is named for two outputs")
        seen.add(target)


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def check_destination(path: Path, overwrite: bool) -> None:
    """Raise the error that writing to `path` would raise, without writing."""
    if path.is_dir() and not is_zarr(path):
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; use --overwrite to replace it")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise OSError(f"{path} is not a regular file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: no permission to write in {path.parent}")


@contextmanager
def atomic_output(path: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """Give a temporary path to write to, and move it to `path` once the block ends without an error.

    The temporary path has the same file name, in a hidden folder beside `path`, so a library that picks its
    format by the suffix works unchanged. After an error, `path` is unchanged.

    Args:
        path: The final name, of a file or a Zarr store.
        overwrite: Whether an existing file may be replaced. A folder that is not a Zarr store never is.

    Yields:
        The temporary path, which does not exist yet.

    Raises:
        FileExistsError: `path` exists and `overwrite` is false.
        OSError: `path` is a folder or a special file, its folder is missing or not writable, or the write
            fails.

    Examples:
        The file appears only when the block ends.

        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "notes.txt")
        ...     with atomic_output(path) as temporary:
        ...         _ = temporary.write_text("done")
        ...         print(path.exists())
        ...     print(path.read_text())
        False
        done
    """
    path = Path(path)
    check_destination(path, overwrite)
    target = Path(os.path.realpath(path))
    folder = Path(tempfile.mkdtemp(prefix=".torchdeblur-", suffix=".partial", dir=target.parent))
    temporary, previous = folder / path.name, folder / ".previous"
    try:
        try:
            yield temporary
            if temporary.is_file():
                # A full disk may only show once the data is flushed.
                with temporary.open("rb+") as file:
                    os.fsync(file.fileno())
        except OSError as error:
            if error.filename and not str(error.filename).startswith(str(folder)):
                raise
            if str(error).startswith("cannot write"):
                raise
            raise OSError(f"cannot write {path}: {error.strerror or error}") from error
        check_destination(path, overwrite)
        if target.exists() and (target.is_dir() or temporary.is_dir()):
            # A rename is atomic only from file to file, so move the old output aside first.
            target.rename(previous)
        temporary.replace(target)
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        shutil.rmtree(folder, ignore_errors=True)
