"""MRC, and the variant of it that DeltaVision writes, to read. Rows stay in the file's order."""

import struct
import warnings
from pathlib import Path

import numpy as np

from ..._utils.errors import InputError
from ..errors import choose_part
from ..image import Image, Step
from ..lazy import raw
from ..optics import channel_optics
from .vendor import decoding, described, reader

_HEADER_BYTES = 1024
# Where DeltaVision's mark lies, and that mark in each byte order.
_MARK, _MARKS = slice(96, 98), (b"\xa0\xc0", b"\xc0\xa0")
# Where IMOD's mark and flags lie, and that mark. Its bytes are unsigned unless the lowest flag is set.
_IMOD_PLACE, _IMOD_MARK = 152, 1146047817


def _deltavision(path: Path) -> Image:
    with decoding("it"), reader("mrc").DVFile(path) as file:
        header, dtype = file.hdr, file.dtype
        sizes = {axis: length for axis, length in file.sizes.items() if length > 1 or axis in "YX"}
    data = raw(path, _HEADER_BYTES + header.ext_hdr_len, list(sizes.values()), dtype)
    spacing = {axis: Step.parse(f"{getattr(header, 'd' + axis.lower()):.7g}", "µm") for axis in "ZYX"}
    waves = [getattr(header, f"wave{channel + 1}", 0) for channel in range(header.nc)]
    lens = reader("mrc.lenses").D.get(header.lens_num, {})
    medium = f"{lens.get('immersion')} {lens.get('name')}"
    optics = [channel_optics(na=lens.get("lensNA"), medium=medium, emission=wave) for wave in waves]
    names = [f"{wave} nm" if wave else "" for wave in waves]
    return described(data, list(sizes), spacing, names, optics, ["widefield"] * len(waves))


def _standard(path: Path) -> Image:
    mrcfile, utils = reader("mrcfile"), reader("mrcfile.utils")
    # Older programs leave out the format's mark, which only a permissive read allows.
    with decoding("it"), warnings.catch_warnings(action="ignore"):
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header, voxel = file.header, file.voxel_size
        shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    mark, flags = struct.unpack_from(header.mode.dtype.str[0] + "ii", header.tobytes(), _IMOD_PLACE)
    if dtype == np.int8 and mark == _IMOD_MARK and not flags & 1:
        dtype = np.dtype(np.uint8)
    order = "".join({1: "X", 2: "Y", 3: "Z"}.get(int(header[key]), "") for key in ("maps", "mapr", "mapc"))
    order = order if set(order) == set("ZYX") and len(shape) > 2 else "ZYX"
    spacing = {axis: Step.parse(f"{voxel[axis.lower()]:.7g}", "Å") for axis in "ZYX"}
    data = raw(path, _HEADER_BYTES + int(header.nsymbt), shape, dtype)
    # Space group 0 is a stack of separate images.
    axes = ("Q" + (order if header.ispg else order.replace("Z", "Q")))[-len(shape) :]
    return described(data, axes, spacing, (), ()).transpose("ZYX")


def read(path: Path, part: int | str | None) -> Image:
    """Read a file of either kind, lazily."""
    choose_part([path.name], part)
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    if len(start) < _HEADER_BYTES:
        raise InputError("it is cut off inside its header")
    return _deltavision(path) if start[_MARK] in _MARKS else _standard(path)
