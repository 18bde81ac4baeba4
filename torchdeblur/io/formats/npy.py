"""NumPy's own files. Pickled objects in them are never loaded."""

import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..._utils.errors import InputError
from ..errors import choose_part
from ..image import Image
from ..lazy import blocks, raw


def read(path: Path, part: int | str | None) -> Image:
    """Read an NPY file, or one array of an NPZ file."""
    with path.open("rb") as file:
        start = file.read(len(npy.MAGIC_PREFIX))
        file.seek(0)
        if start != npy.MAGIC_PREFIX:
            if not zipfile.is_zipfile(file):
                raise InputError("it is not a NumPy file, or is cut off")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return Image(archive[archive.files[choose_part(archive.files, part)]])
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        )
        shape, fortran, dtype = read_header(file)
        if dtype.kind not in "buif":
            raise InputError(f"an image holds real numbers; got type {dtype}")
        data = raw(path, file.tell(), shape[::-1] if fortran else shape, dtype)
    return Image(data.transpose(range(len(shape))[::-1]) if fortran else data)


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write an NPY file. The notes follow as a second array, which `numpy.load` of the path passes over."""
    header = {"descr": npy.dtype_to_descr(image.dtype), "fortran_order": False, "shape": image.shape}
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header)
        file.writelines(block.data for block in blocks(image.data))
        if notes:
            np.save(file, np.array(notes, "S"))


def read_notes(path: Path) -> str:
    """What follows the pixels."""
    pixels = npy.open_memmap(path, "r")
    with path.open("rb") as file:
        file.seek(pixels.offset + pixels.nbytes)
        return file.read().decode("latin-1")
