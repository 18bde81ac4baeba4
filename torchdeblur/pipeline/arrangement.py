"""A source's pixels in the order that a solver takes, and a solver's result in the source's order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.axes import channels_in
from .._utils.checks import broadcasts
from .._utils.conversions import as_tensor
from .._utils.errors import InputError
from ..io import Image, LazyArray
from ..io.lazy import Box, blocks
from ..operators.binned import enlarged
from .arrays import boxwise, permuted, pixelwise
from .sources import Source, depth_axis
from .spectra import Line


class Geometry(NamedTuple):
    """How a PSF acts on a source.

    Attributes:
        dims: How many axes it acts on.
        views: The number of views, if it has any.
        line: Where the samples lie, if the data are 1-D.
        bands: Whether a cube's planes are channels.
    """

    dims: int
    views: tuple[int, ...] = ()
    line: Line | None = None
    bands: bool = False


class Arrangement:
    """Pixels as `(..., channel, view, *space)`, where any axis but those of space may be absent.

    Attributes:
        labels: A letter for each of the source's axes, as in `td.io.Image`, with V for the views.
        leading: The letters of the arranged batch axes.
        has_channels: Whether each index of the last of those may have a PSF and a background of its own. It
            may in channels and colours, and in an image without labels, whose samples are independent.
        channels: The length of that axis, or 1.
        raw: The arranged pixels in their own type and units, without an alpha channel or a table's x.
    """

    def __init__(self, source: Source, geometry: Geometry) -> None:
        self.source, self.geometry = source, geometry
        self.dims, self.views, line = geometry.dims, tuple(geometry.views), geometry.line
        self.labels = labels = _labels(source, geometry)
        space = [labels.index(axis) for axis in "ZYX"[-self.dims :]]
        last = [*(labels.index(axis) for axis in "CSV" if axis in labels), *space]
        self._order = [index for index in range(len(labels)) if index not in last] + last
        self.leading = "".join(labels[index] for index in self._order[: -self.dims]).removesuffix("V")
        self.has_channels = self.leading.endswith(("C", "S") if source.is_labelled else ("C", "S", "Q"))
        self._whole = permuted(source.pixels, self._order)

        count = self._whole.shape[len(self.leading) - 1] if self.has_channels else 1
        has_alpha = self.leading.endswith("S") and count in (2, 4)
        self._kept = list(line.spectra if line else range(count - has_alpha))
        self.channels = len(self._kept)
        self._passes = self.channels != count
        self.raw = self._without_extras(self._whole)

    @property
    def axes(self) -> tuple[int, ...]:
        """The lengths of the batch axes."""
        return tuple(self.raw.shape[: len(self.leading)])

    @property
    def image_channels(self) -> int:
        """How many samples are known to be one image's channels. Without labels, the shape decides."""
        if self.has_channels and self.leading.endswith("Q"):
            return channels_in(self.axes)
        return self.channels

    def middle(self, channel: int | slice) -> tuple[Any, ...]:
        """The index of the middle sample's channel, or of several as a new first axis of what is picked."""
        index = tuple(length // 2 for length in self.axes)
        return (*index[:-1], channel) if self.has_channels else index

    def beside(self, name: str, values: Any) -> Any:
        """A mask or another map that broadcasts against the source, arranged like `raw`."""
        if values is None or isinstance(values, int | float):
            return values
        values = values.data if isinstance(values, Image) else values
        values = values if isinstance(values, LazyArray) else as_tensor(name, values)
        values = self.source.selection.cut(values) if self.source.selection else values
        shape, given = self.source.shape, tuple(values.shape)
        if self._order == sorted(self._order) and not self._passes:
            return values
        if given != shape:
            values = as_tensor(name, values)
            if self.labels.endswith("S") and len(given) >= 2 and given == shape[-1 - len(given) : -1]:
                values = values[..., None]
            if not broadcasts(values.shape, shape):
                raise InputError(f"{name} of shape {given} must broadcast to y of shape {shape}")
            values = values.expand(shape)
        return self._without_extras(permuted(values, self._order))

    def transparent(self) -> Any:
        """True where the alpha is zero, to broadcast against `raw`. An alpha of all zeros hides nothing."""
        if not self._passes or self.geometry.line:
            return None
        alpha = _channels_of(self._whole, len(self.leading) - 1, [self.channels])
        shown = bool(alpha.float().any()) if torch.is_tensor(alpha) else any(map(np.any, blocks(alpha)))
        return pixelwise(_is_zero, alpha, dtype=torch.bool) if shown else None

    def like_result(self, name: str, values: Any) -> Any:
        """An array that is shaped like the result of `restore`, arranged like a solver's result."""
        if values is None:
            return None
        values = as_tensor(name, values.data if isinstance(values, Image) else values)
        if values.ndim != len(self._result_order):
            raise InputError(f"{name} must be shaped like the result, got shape {tuple(values.shape)}")
        return self._without_extras(values.permute(self._result_order))

    def under(self, values: Any, box: Box, factors: Sequence[int]) -> Tensor:
        """The pixels of arranged data, from the first view, that lie under a box of the result."""
        outer, window = box[: -self.dims], box[-self.dims :]
        coarse = [slice(span.start // f, -(-span.stop // f)) for span, f in zip(window, factors, strict=True)]
        fine = enlarged(as_tensor("y", values[(*outer, *[0] * len(self.views), *coarse)]), factors)
        inner = (
            slice(w.start % f, w.start % f + w.stop - w.start) for w, f in zip(window, factors, strict=True)
        )
        return fine[(*[slice(None)] * len(outer), *inner)]

    def restored(self, result: Any, factors: Sequence[int]) -> Any:
        """A solver's result in the source's order and deskewed, with the alpha or the x that was left out."""
        if self._passes:
            axis, shape = len(self.leading) - 1, list(result.shape)
            shape[axis] = self._whole.shape[axis]
            result = boxwise(partial(self._with_extras, result, factors), result, shape, result.dtype)
        result, skew = permuted(result, np.argsort(self._result_order).tolist()), self.source.skew
        return skew.finer(factors).straightened(result, self.labels.replace("V", "")) if skew else result

    def deskewed(self, template: Image, factors: Sequence[int]) -> Image:
        """The template of a result, with the shape and spacing that `restored` gives a skewed stack."""
        if (skew := self.source.skew) is None:
            return template
        zeros = np.broadcast_to(
            np.zeros((), template.dtype), skew.finer(factors).shape(template.shape, template.axes)
        )
        metadata = {
            key: one for key, one in template.metadata.items() if not key.startswith(("ome_zarr", "fits"))
        }
        return replace(skew.upright(template), data=zeros, metadata=metadata)

    @property
    def _result_order(self) -> list[int]:
        view = self.labels.find("V") % (len(self.labels) + 1)
        return [index - (index > view) for index in self._order if index != view]

    def _without_extras(self, values: Any) -> Any:
        return _channels_of(values, len(self.leading) - 1, self._kept) if self._passes else values

    def _with_extras(self, result: Any, factors: Sequence[int], box: Box) -> Tensor:
        axis, kept = len(self.leading) - 1, self._kept
        colours = as_tensor("result", result[_replaced(box, axis, slice(0, self.channels))])
        every = self.under(self._whole, _replaced(box, axis, slice(None)), factors).to(colours)
        return every.index_copy(axis, torch.tensor(kept, device=every.device), colours)[
            _replaced((slice(None),) * len(box), axis, box[axis])
        ]


def _is_zero(values: Tensor) -> Tensor:
    return values.float() == 0


def _replaced(box: Box, axis: int, span: slice) -> Box:
    return (*box[:axis], span, *box[axis + 1 :])


def _channels_of(values: Any, axis: int, kept: list[int]) -> Any:
    shape = [*values.shape[:axis], len(kept), *values.shape[axis + 1 :]]
    return boxwise(partial(_picked, values, axis, kept), values, shape, values.dtype)


def _picked(values: Any, axis: int, kept: list[int], box: Box) -> Any:
    return values[_replaced(box, axis, slice(None))][(*[slice(None)] * axis, kept[box[axis]])]


def _labels(source: Source, geometry: Geometry) -> str:
    """A letter for each axis. The axes of space are the last `dims` of ZYX."""
    (dims, views, line, bands), shape = geometry, source.shape
    if line is not None:
        return "X" if len(shape) == 1 else "XC" if line.axis == 0 else "CX"
    labels = source.axes(dims).replace("Y", "Q") if dims == 1 else source.axes(dims)
    if (depth := depth_axis(labels)) is not None and (dims == 3 or bands):
        labels = f"{labels[:depth]}{'C' if bands else 'Z'}{labels[depth + 1 :]}"
    if views:
        fitting = [i for axis in "CZTQ" for i, n in enumerate(shape) if labels[i] == axis and (n,) == views]
        fitting = [index for index in fitting if labels[index] not in "ZYX"[-dims:]]
        if not fitting:
            raise InputError(f"the image, {labels} of shape {shape}, has no axis for {views[0]} views")
        labels = f"{labels[: fitting[-1]]}V{labels[fitting[-1] + 1 :]}"
    return labels
