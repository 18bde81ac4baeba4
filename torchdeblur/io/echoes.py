"""Named arrays, which may be complex, in NPY, NPZ, MAT and HDF5 files. Pickles are never loaded."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._utils.errors import InputError
from .atomic import atomic_output
from .errors import reading, require

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Entry(NamedTuple):
    """An array's shape, and what reads it while its file is open."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


class Arrays(NamedTuple):
    """A file's numeric arrays by name, with slashes for groups and structs; and whether MATLAB wrote it."""

    entries: Mapping[str, Entry]
    matlab: bool


@contextmanager
def opened(path: Path) -> Iterator[Arrays]:
    """The arrays of a file, whose format is found from its first bytes.

    An `InputError` in the block is reported as a fault of the file. Any other error passes unchanged.
    """
    if not path.is_file():
        raise FileNotFoundError(f"cannot read {path}: there is no such file")
    with ExitStack() as stack:
        with reading(path):
            entries, matlab = _index(path, stack)
        guarded = {
            name: Entry(one.shape, partial(_load, path, one)) for name, one in _paired(entries).items()
        }
        try:
            yield Arrays(guarded, matlab)
        except InputError:
            with reading(path):
                raise


def _paired(entries: Mapping[str, Entry]) -> dict[str, Entry]:
    """With one complex array for each group's `real` and `imag`, as PICMUS and USTB store them."""
    joined = dict(entries)
    for name, real in entries.items():
        group, slash, own = name.rpartition("/")
        imaginary = entries.get(f"{group}{slash}imag")
        if own == "real" and imaginary and imaginary.shape == real.shape:
            del joined[name], joined[f"{group}{slash}imag"]
            joined[group or "iq"] = Entry(real.shape, partial(_complex, real, imaginary))
    return joined


def _complex(real: Entry, imaginary: Entry) -> np.ndarray:
    """RF data are stored in the same way, with an imaginary part of zero."""
    other = imaginary.load()
    return real.load() + np.complex64(1j) * other if other.any() else real.load()


def _load(path: Path, entry: Entry) -> np.ndarray:
    with reading(path):
        return entry.load()


def _index(path: Path, stack: ExitStack) -> Arrays:
    """List a file's arrays. It stays open until `stack` closes."""
    file = stack.enter_context(path.open("rb"))
    start = file.read(512 + len(_HDF5))
    file.seek(0)
    matlab = start.startswith(b"MATLAB")
    if _HDF5 in (start[: len(_HDF5)], start[512:]):
        root = stack.enter_context(require("h5py", "hdf5").File(file, "r"))
        return Arrays(_datasets(root, matlab), matlab)
    if start.startswith(b"\x93NUMPY"):
        return Arrays(_in_memory({path.stem: np.load(file, allow_pickle=False)}), False)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(file) as archive:
            return Arrays(_in_memory(dict(_members(archive))), False)
    if matlab:
        from scipy.io import loadmat

        return Arrays(_in_memory(loadmat(file, simplify_cells=True)), True)
    raise InputError(
        "it is no NPY, NPZ, MAT or HDF5 file of RF or IQ data; for a B-mode picture or clip, use "
        "torchdeblur video"
    )


def _members(archive: zipfile.ZipFile) -> Iterator[tuple[str, np.ndarray]]:
    for name in archive.namelist():
        with archive.open(name) as member:
            # An array of objects is a pickle, which says so in its header.
            if name.endswith(".npy") and b"'|O'" not in member.peek(256)[:256]:  # type: ignore[attr-defined]
                yield name.removesuffix(".npy"), np.lib.format.read_array(member, allow_pickle=False)


def _in_memory(values: Mapping[str, Any], prefix: str = "") -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            entries |= _in_memory(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray | int | float) and np.asarray(value).dtype.kind in "iufc":
            entries[prefix + name] = Entry(np.shape(value), partial(np.asarray, value))
    return entries


def _datasets(root: Any, matlab: bool) -> dict[str, Entry]:
    entries = {}

    def load(dataset: Any) -> np.ndarray:
        values = np.asarray(dataset[()])
        if parts := values.dtype.names:
            values = values[parts[0]] + np.complex64(1j) * values[parts[1]]
        # MATLAB stores its axes in reverse.
        return values.T if matlab else values

    def visit(name: str, item: Any) -> None:
        dtype = getattr(item, "dtype", None)
        pair = dtype is not None and [part.lower() for part in dtype.names or ()] in (
            ["real", "imag"],
            ["r", "i"],
            ["re", "im"],
            ["i", "q"],
        )
        if dtype is not None and (pair or dtype.kind in "iufc") and getattr(item, "shape", None) is not None:
            entries[name] = Entry(item.shape[:: -1 if matlab else 1], partial(load, item))

    root.visititems(visit)
    return entries


def check(path: Path) -> None:
    """Ask for h5py before the work is done."""
    if path.suffix.lower() in (".h5", ".hdf5"):
        require("h5py", "hdf5")


def write(path: Path, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write arrays in the format that the suffix names. An NPY file holds the first alone."""
    suffix = path.suffix.lower()
    with atomic_output(path, overwrite=overwrite) as temporary, temporary.open("w+b") as file:
        if suffix == ".npy":
            np.save(file, next(iter(arrays.values())), allow_pickle=False)
        elif suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, arrays)
        else:
            with require("h5py", "hdf5").File(file, "w") as root:
                root.update(arrays)
