"""What the readers of microscope makers' files share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from ..._utils.errors import InputError
from ..errors import require
from ..image import AXES, Image
from ..lazy import Box, by_planes

_WAVELENGTHS = {"excitation": "ExcitationWavelength", "emission": "EmissionWavelength"}


def reader(module: str) -> ModuleType:
    """A reader from the extra that holds them all."""
    return require(module, "microscopy")


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Say in one line that a reader failed. Their own messages speak of offsets and signatures."""
    try:
        yield
    except (FileNotFoundError, PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{what} is damaged or cut off") from error


def by_frames(
    read: Callable[[dict[str, int], Box], np.ndarray], sizes: Mapping[str, int], box: Box
) -> np.ndarray:
    """Fill a box from `read(indices, window)`, a window of one frame; `sizes` counts the frames."""
    lengths = list(sizes.values())

    def plane(number: int, window: Box) -> np.ndarray:
        indices = np.unravel_index(number, lengths) if lengths else ()
        return read(dict(zip(sizes, map(int, indices), strict=True)), window)

    return by_planes(plane, lengths, box)


def described(
    data: Any,
    axes: Sequence[str],
    spacing: Mapping[str, Any],
    names: Sequence[str],
    optics: Sequence[Mapping[str, float]],
    modes: Sequence[str] = (),
    planes: Sequence[Mapping[str, Any]] = (),
) -> Image:
    """The image, with an axis that we have no letter for as Q. It is written as OME, with its wavelengths."""
    channels = [
        {key: f"{one[name]:g}" for name, key in _WAVELENGTHS.items() if name in one} for one in optics
    ]
    kept = {"channels": channels, "planes": list(planes)}
    metadata = {"flavour": "ome", "ome": kept, "optics": tuple(optics), "modes": tuple(modes)}
    letters = "".join(axis if axis in tuple(AXES) else "Q" for axis in axes)
    return Image(data, letters, spacing, tuple(names) if any(names) else (), metadata)
