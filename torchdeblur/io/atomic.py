"""Atomic writes of files and Zarr stores."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._utils.errors import InputError, option
from .locks import locked

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_PREFIX, _PREVIOUS = ".torchdeblur-", ".previous"
# Another writer holds an output's lock only while it renames, unless it is a whole run that fills it.
_LOCK_WAIT_SECONDS = 2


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
        raise FileExistsError(f"{path} exists; use {option('overwrite', True)} to replace it")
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
    format by the suffix works unchanged. After an error, `path` is unchanged. Only its owner can open that
    folder, and a file that is replaced keeps its permissions.

    Args:
        path: The final name, of a file or a Zarr store.
        overwrite: Whether an existing file may be replaced. A folder that is not a Zarr store never is.

    Yields:
        The temporary path, which does not exist yet.

    Raises:
        FileExistsError: `path` exists and `overwrite` is false.
        OSError: `path` is a folder or a special file, its folder is missing or not writable, another run
            is writing to it, or the write fails.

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
    folder = None
    try:
        with _named_on_failure(path, target.parent):
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, suffix=".partial", dir=target.parent))
            temporary = folder / path.name
            yield temporary
            _flush(temporary)
        with locked(target, wait=_LOCK_WAIT_SECONDS):
            check_destination(path, overwrite)
            _replace(target, temporary)
    finally:
        if folder:
            if (folder / _PREVIOUS).exists() and not target.exists():
                (folder / _PREVIOUS).rename(target)
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _named_on_failure(path: Path, folder: Path) -> Iterator[None]:
    """Report a failure to write a temporary file in `folder` under the output's own name."""
    try:
        yield
    except OSError as error:
        about_another_file = error.filename and not str(error.filename).startswith(str(folder / _PREFIX))
        if about_another_file or str(error).startswith("cannot write"):
            raise
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error


def _contents(output: Path) -> list[Path]:
    """A file, or a store with everything in it."""
    return [output, *output.rglob("*")] if output.is_dir() else [output]


def _flush(output: Path) -> None:
    """Write the data to the disk. A full disk or an exceeded quota may only show now."""
    for path in filter(Path.is_file, _contents(output)):
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _replace(target: Path, temporary: Path) -> None:
    if target.exists():
        _inherit_permissions(target, temporary)
        if target.is_dir() or temporary.is_dir():
            # A rename is atomic only from file to file, so move the old output aside first.
            target.rename(temporary.with_name(_PREVIOUS))
    temporary.replace(target)


def _inherit_permissions(old: Path, new: Path) -> None:
    """Give a new output the access rights of the one that it replaces."""
    # The files of a store take the rights of the old store's metadata file.
    old_file = next(filter(Path.is_file, (old, *(old / marker for marker in _ZARR_MARKERS))))
    for path in _contents(new):
        model = old if path.is_dir() else old_file
        status = model.stat()
        mode = stat.S_IMODE(status.st_mode)
        if path.is_dir() and not model.is_dir():
            mode |= (mode & 0o444) >> 2  # Whoever could read the file may enter the store.
        if not _take_ownership(path, status):
            mode &= ~stat.S_IRWXG  # These rights were meant for another group.
        # Some file systems, such as FAT, have no permissions to set.
        with suppress(OSError):
            shutil.copystat(model, path)  # It carries access control lists, and also the old times.
            os.utime(path)
        with suppress(OSError):
            path.chmod(mode)


def _take_ownership(path: Path, old: os.stat_result) -> bool:
    """Give a file another's owner and group where that is allowed. Return whether it has the group."""
    now = path.stat()
    if now.st_gid != old.st_gid:
        with suppress(OSError):
            os.chown(path, -1, old.st_gid)
    if now.st_uid != old.st_uid:
        with suppress(OSError):
            os.chown(path, old.st_uid, -1)
    return path.stat().st_gid == old.st_gid
