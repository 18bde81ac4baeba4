"""Which format a file is in, by its name or its signature, and which files are images."""

import importlib
import os
import re
from pathlib import Path
from types import ModuleType

from natsort import natsorted

from . import runs
from .atomic import is_zarr

PathLike = str | os.PathLike[str]

_SUFFIXES = {
    "tiff": ".tif .tiff .btf .tf8 .lsm .stk",
    "png": ".png",
    "photo": ".jpg .jpeg .jpe .bmp .webp .heic .heif .hif",
    "raw": ".dng .cr2 .cr3 .crw .nef .nrw .arw .raf .orf .rw2 .pef .srw .3fr .iiq",
    "fits": ".fits .fit .fts .fits.gz .fit.gz .fz",
    "npy": ".npy .npz",
    "dicom": ".dcm .dicom",
    "zarr": ".zarr",
    "text": ".txt .csv .tsv",
    "nd2": ".nd2",
    "czi": ".czi",
    "lif": ".lif",
    "mrc": ".mrc .mrcs .dv .r3d",
}
_DEEP_PHOTOS = (".heic", ".heif", ".hif", *_SUFFIXES["raw"].split())
READ_ONLY = (
    *_DEEP_PHOTOS,
    *(".lsm", ".stk", ".bmp", ".webp", ".npz"),
    *(suffix for kind in ("dicom", "nd2", "czi", "lif", "mrc") for suffix in _SUFFIXES[kind].split()),
)

# The signature takes precedence over the suffix, which can be wrong: a PNG saved from the web is often named
# .jpg.
_SIGNATURES = {
    "dicom": rb".{128}DICM",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "png": rb"\x89PNG",
    "photo": rb"\xff\xd8\xff|BM.{4}\0{4}|RIFF.{4}WEBP|.{4}ftyphei[cxms]",
    "fits": rb"SIMPLE  =",
    "npy": rb"\x93NUMPY",
    "nd2": rb"\xda\xce\xbe\x0a",
    "czi": rb"ZISRAWFILE",
}


def format_by_name(path: Path) -> str | None:
    """The format that a suffix names, if any."""
    name = path.name.lower()
    return next(
        (kind for kind, suffixes in _SUFFIXES.items() if name.endswith(tuple(suffixes.split()))), None
    )


def _format_by_content(path: Path) -> str | None:
    if path.is_dir():
        return "zarr" if is_zarr(path) else None
    with path.open("rb") as file:
        start = file.read(132)
    return next((kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)


def format_of(path: Path) -> str:
    """The format that a file is read in, as the name of its module."""
    content, name = _format_by_content(path), format_by_name(path)
    # Most raw files are TIFFs, whose first page is a thumbnail.
    return "raw" if (content, name) == ("tiff", "raw") else content or name or "text"


def module_of(kind: str) -> ModuleType:
    """A format's module, which is imported only now, since some need an extra."""
    return importlib.import_module(f"{__package__}.formats.{kind}")


def is_image(path: PathLike) -> bool:
    """Whether a path is an image, by its suffix or its signature. Text tables do not count.

    Args:
        path: A file or a Zarr store. Its pixels are not decoded.

    Returns:
        True for an image format that `read` knows; false otherwise, or if `path` does not exist.

    Examples:
        A PNG is recognised without its suffix.

        >>> import tempfile, numpy as np
        >>> from torchdeblur.io import write
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write(Path(folder, "scan.png"), np.eye(4))
        ...     write(Path(folder, "table.csv"), np.eye(4))
        ...     renamed = Path(folder, "scan.png").rename(Path(folder, "scan"))
        ...     is_image(renamed), is_image(Path(folder, "table.csv"))
        (True, False)
    """
    path = Path(path)
    if path.is_dir():
        return is_zarr(path)
    try:
        return path.is_file() and (format_by_name(path) or _format_by_content(path)) not in (None, "text")
    except OSError:
        return False


def list_images(folder: PathLike, *, recursive: bool = False) -> list[Path]:
    """List the images in a folder, without hidden files.

    Args:
        folder: The folder to search.
        recursive: Search its subfolders too, except symbolic links. The pictures that a training run drew
            are then left out.

    Returns:
        The paths that pass `is_image`, in natural order (frame2 before frame10).

    Raises:
        OSError: `folder` does not exist, is not a folder, or cannot be read.

    Examples:
        >>> import tempfile, numpy as np
        >>> from torchdeblur.io import write
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name in ("frame10.npy", "frame2.npy", "table.csv"):
        ...         write(Path(folder, name), np.eye(4))
        ...     [path.name for path in list_images(folder)]
        ['frame2.npy', 'frame10.npy']
    """
    found = []
    drawn = runs.drawn_in(Path(folder)) if recursive else set()
    for path in natsorted(Path(folder).iterdir(), key=lambda path: path.name):
        if path.name.startswith(".") or path in drawn:
            continue
        if is_image(path):
            found.append(path)
        elif recursive and path.is_dir() and not path.is_symlink():
            found += list_images(path, recursive=True)
    return found


def stored_types(path: PathLike) -> tuple[str, ...] | None:
    """The only pixel types that a file of this name can hold, or None if it can hold any."""
    kind = format_by_name(Path(path))
    return getattr(module_of(kind), "TYPES", None) if kind else None


def writable_name(name: str) -> str:
    """A file's own name if its format can be written, and otherwise the same name as a TIFF or a PNG."""
    path = Path(name)
    if format_by_name(path) is None:
        return name + ".tif"
    if path.suffix.lower() in _DEEP_PHOTOS:
        return path.stem + ".png"
    return path.stem + ".tif" if path.suffix.lower() in READ_ONLY else name
