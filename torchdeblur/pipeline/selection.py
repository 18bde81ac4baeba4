"""A piece of an image: some of its channels, times and planes, or a region."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import io
from .._utils.checks import broadcasts
from .._utils.conversions import as_tensor
from .._utils.errors import InputError, option_name
from ..io.lazy import Box
from .arrays import boxwise


class Selection(NamedTuple):
    """The shape of a whole image, and the indices that are kept on each of its axes."""

    shape: tuple[int, ...]
    kept: tuple[Sequence[int], ...]

    @staticmethod
    def of(image: io.Image, wanted: Mapping[str, Sequence[Any]]) -> "Selection":
        """From indices, slices and channel names for some of the image's axes."""
        name = option_name("select")
        kept: list[Sequence[int]] = [range(length) for length in image.shape]
        for axis, items in wanted.items():
            if image.axes.count(axis) != 1 or axis == "S":
                raise InputError(
                    f"{name} names the axis {axis}, but the image has {image.axes}, of shape {image.shape}; "
                    f"label them with {option_name('axes')}"
                )
            every, names = range(image.size(axis)), image.channels if axis == "C" else ()
            chosen: list[int] = []
            for item in items:
                item = names.index(item) if item in names else item
                if isinstance(item, slice) and every[item]:
                    chosen += every[item]
                elif isinstance(item, int) and -len(every) <= item < len(every):
                    chosen.append(every[item])
                else:
                    known = f"0 to {len(every) - 1}" + "".join(f", {one!r}" for one in names)
                    raise InputError(f"{name} finds no {item!r} on the axis {axis}, which has {known}")
            if axis != "C" and np.ptp([*np.diff(chosen), 1]):
                raise InputError(f"{name} takes one unbroken range on the axis {axis}, such as 10:50")
            kept[image.axes.index(axis)] = chosen
        return Selection(image.shape, tuple(kept))

    def cut(self, values: Any) -> Any:
        """The piece of the pixels, or of a map that broadcasts against them. Any other is left as it is."""
        if not values.shape or not broadcasts(values.shape, self.shape):
            return values
        kept = [
            one if length > 1 else [0]
            for one, length in zip(self.kept[-values.ndim :], values.shape, strict=True)
        ]
        return boxwise(partial(_picked, values, kept), values, list(map(len, kept)), values.dtype)

    def described(self, image: io.Image, pixels: Any) -> io.Image:
        """The image with the piece's pixels, and with its channels and coordinates."""
        # Zarr's own metadata would place the piece where the whole began.
        metadata = {key: value for key, value in image.metadata.items() if not key.startswith("ome_zarr")}
        channels = self.kept[image.axes.index("C")] if "C" in image.axes else [0]

        def own(values: Sequence[Any]) -> tuple[Any, ...]:
            return tuple(values[n] for n in channels) if len(values) == image.size("C") else ()

        metadata |= {key: own(metadata[key]) for key in ("optics", "modes") if key in metadata}
        if "fits_planes" in metadata:
            metadata["fits_planes"] = {name: self.cut(one) for name, one in metadata["fits_planes"].items()}
        if "fits_header" in metadata:
            metadata["fits_header"] = _moved_header(
                metadata["fits_header"], [one[0] for one in self.kept[::-1]]
            )
        return replace(image, data=pixels, channels=own(image.channels), metadata=metadata)


def _picked(values: Any, kept: Sequence[Sequence[int]], box: Box) -> Any:
    chosen = [np.array(one[span], int) for one, span in zip(kept, box, strict=True)]
    part = as_tensor("y", values[tuple(slice(one.min(), one.max() + 1) for one in chosen)])
    for axis, one in enumerate(chosen):
        if (np.diff(one) != 1).any():
            part = torch.cat([part.narrow(axis, index, 1) for index in (one - one.min()).tolist()], axis)
    return part


def _moved_header(header: Any, starts: Sequence[int]) -> Any:
    """A FITS header for pixels that begin at these indices, with the columns first."""
    header = header.copy()
    for key in list(header):
        if (match := re.fullmatch(r"(CRPIX|LTV|CNPIX)(\d)[A-Z]?", key)) and 0 < int(match[2]) <= len(starts):
            header[key] += starts[int(match[2]) - 1] * (1 if match[1] == "CNPIX" else -1)
    return header
