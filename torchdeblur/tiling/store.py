"""A Zarr array that fills tile by tile, and remembers which tiles are finished."""

import hashlib
import math
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from ..io.atomic import is_zarr
from ..io.errors import require
from ..io.lazy import BLOCK_BYTES
from ..serialization.checkpoint import describe

# However wide the image, chunks may be this tall, to keep their number down.
_LEAST_ROWS = 64
_RECEIPTS = "finished"
_MARK = "torchdeblur_tiles"


def fingerprint(values: Iterable[Any]) -> str:
    """A digest of tensors and plain values."""
    digest = hashlib.sha256()
    for value in values:
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu().contiguous()
            digest.update(value.reshape(-1).view(torch.uint8).numpy().data)
            value = value.shape
        digest.update(repr(value).encode())
    return digest.hexdigest()


def solver_fingerprint(solver: nn.Module) -> str:
    """A digest of all that `td.save` would write of a solver, and of the plain attributes of its parts."""
    try:
        described: Any = describe(solver)
    except TypeError:
        described = repr(solver)
    plain = [
        (path, name, value)
        for path, module in solver.named_modules()
        for name, value in sorted(vars(module).items())
        if isinstance(value, int | float | str) and not name.startswith("_") and name != "training"
    ]
    return fingerprint([described, plain, *solver.state_dict().values()])


def _chunks(shape: tuple[int, ...], tile: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Chunks that divide a tile, and suit the bands in which the result is streamed later."""
    chunks = [tile[-1]]
    for axis in range(-2, -len(tile) - 1, -1):
        most = max(BLOCK_BYTES // (math.prod(shape[axis + 1 :]) * itemsize), _LEAST_ROWS if axis == -2 else 1)
        whole = tile[axis] == shape[axis]
        chunks.insert(0, max(n for n in range(1, min(most, tile[axis]) + 1) if whole or tile[axis] % n == 0))
    return (1,) * (len(shape) - len(tile)) + tuple(chunks)


def _earlier_layout(path: Path) -> Any:
    """What a store of ours at this path says of its tiles; `None` for anything else."""
    try:
        return require("zarr", "zarr").open_array(path, mode="r").attrs.get(_MARK) if is_zarr(path) else None
    except (OSError, ValueError):
        return None


class Store:
    """The result on disk. No two tiles share a chunk, so workers write to it without locks.

    A finished tile leaves a receipt with the fingerprint of all that it was computed from, and of its values.
    So a job that is run again skips it, unless its pixels or the settings have changed. Unfinished tiles read
    as NaN.
    """

    def __init__(self, path: Path, shape: tuple[int, ...], tile: tuple[int, ...], dtype: str) -> None:
        zarr = require("zarr", "zarr")
        self.path = path = path.resolve()
        layout = {"shape": list(shape), "tile": list(tile), "dtype": dtype}
        earlier = _earlier_layout(path)
        # Either alone proves nothing: a copy of a result has the mark, and any folder may hold that name.
        if earlier is not None and (path / _RECEIPTS).is_dir():
            if earlier == layout:
                return
            shutil.rmtree(path)
        elif path.is_file() or any(one.is_file() for one in path.rglob("*")):
            raise FileExistsError(f"{path} exists, and is not the store of a tiled job")
        (path / _RECEIPTS).mkdir(parents=True, exist_ok=True)
        zarr.create_array(
            path,
            shape=shape,
            chunks=_chunks(shape, tile, np.dtype(dtype).itemsize),
            dtype=dtype,
            fill_value=np.nan,
            compressors=None,
            attributes={_MARK: layout},
        )

    def array(self, mode: str = "r") -> Any:
        """The Zarr array."""
        return require("zarr", "zarr").open_array(self.path, mode=mode)

    def _receipt(self, place: tuple[Any, ...]) -> Path:
        return self.path / _RECEIPTS / "_".join(str(getattr(index, "start", index)) for index in place)

    def has(self, place: tuple[Any, ...], inputs: str) -> bool:
        """Whether a tile was finished from inputs with this fingerprint, and still reads the same."""
        receipt = self._receipt(place)
        if not (receipt.is_file() and (said := receipt.read_bytes()).startswith(inputs.encode())):
            return False
        try:
            return said == (inputs + _checksum(self.array()[place])).encode()
        except (OSError, ValueError):
            return False

    def put(self, place: tuple[Any, ...], inputs: str, values: np.ndarray) -> None:
        """Write a tile, and only then its receipt."""
        receipt = self._receipt(place)
        receipt.unlink(missing_ok=True)
        array = self.array("r+")
        array[place] = values = values.astype(array.dtype)
        receipt.write_text(inputs + _checksum(values))


def _checksum(values: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
