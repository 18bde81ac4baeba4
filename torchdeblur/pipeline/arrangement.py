"""A source's pixels in the order that a solver takes, and a solver's result in the source's order.

Both directions work on tensors, and lazily on pixels in a file, so the same code serves a layer's input and
an image that is restored in tiles.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.axes import ends_in_colour
from .._utils.checks import as_tensor, broadcasts
from .._utils.errors import InputError
from ..io import Image, LazyArray
from ..io.lazy import Box, as_lazy
from ..operators.binned import enlarged
from .sources import Source, depth_axis
from .spectra import Line

# Samples along these axes show one scene or one specimen, and so get one method.
TIED = "TZS"


class Arrangement:
    """Pixels as `(..., channel, view, *space)`, where any axis but those of space may be absent.

    Args:
        source: The pixels.
        dims: How many axes the PSF acts on.
        views: The number of views, if the PSF has any.
        line: Where the samples lie, if the data are 1-D and not along the last axis.
        bands: Whether an unlabelled stack's planes are channels.

    Attributes:
        labels: A letter for each of the source's axes, as in `td.io.Image`, with V for the views.
        leading: The letters of the arranged batch axes.
        raw: The arranged pixels in their own type and units, without an alpha channel or a table's x.
        channels: The number of channels in `raw`.
    """

    def __init__(
        self,
        source: Source,
        dims: int,
        views: Sequence[int] = (),
        line: Line | None = None,
        bands: bool = False,
    ) -> None:
        self.source, self.dims, self.views = source, dims, tuple(views)
        self.labels = labels = _labels(source, dims, self.views, line, bands)
        space = [labels.index(axis) for axis in "ZYX"[-dims:]]
        last = [*(labels.index(axis) for axis in "CSV" if axis in labels), *space]
        self._order = [index for index in range(len(labels)) if index not in last] + last
        self.leading = "".join(labels[index] for index in self._order[:-dims]).removesuffix("V")
        self.has_channels = self.leading.endswith(("C", "S"))
        self._whole = permuted(source.pixels, self._order)

        count = self._whole.shape[len(self.leading) - 1] if self.has_channels else 1
        has_alpha = self.leading.endswith("S") and count in (2, 4)
        self.has_x = line is not None and line.step is not None
        self._kept = slice(int(self.has_x), count - has_alpha)
        self.channels = self._kept.stop - self._kept.start
        self._passes = self.channels != count
        self.raw = self._without_extras(self._whole)

    @property
    def axes(self) -> tuple[int, ...]:
        """The lengths of the batch axes."""
        return tuple(self.raw.shape[: len(self.leading)])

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

    def transparent(self) -> Tensor | None:
        """True where the alpha is zero, to broadcast against `raw`; `None` if there is no alpha."""
        if not self._passes or self.has_x:
            return None
        return (
            as_tensor(
                "alpha", self._whole[(*[slice(None)] * (len(self.leading) - 1), slice(-1, None))]
            ).float()
            == 0
        )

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
        """A solver's result in the source's order, with the alpha or the x that was left out."""
        if self._passes:
            axis, shape = len(self.leading) - 1, list(result.shape)
            shape[axis] = self._whole.shape[axis]
            result = boxwise(partial(self._with_extras, result, factors), result, shape, result.dtype)
        return permuted(result, np.argsort(self._result_order).tolist())

    @property
    def _result_order(self) -> list[int]:
        view = self.labels.find("V") % (len(self.labels) + 1)
        return [index - (index > view) for index in self._order if index != view]

    def _without_extras(self, values: Any) -> Any:
        if not self._passes:
            return values
        axis, shape = len(self.leading) - 1, list(values.shape)
        shape[axis] = self.channels
        return boxwise(partial(_moved, values, axis, self._kept.start), values, shape, values.dtype)

    def _with_extras(self, result: Any, factors: Sequence[int], box: Box) -> Tensor:
        axis, kept = len(self.leading) - 1, self._kept
        colours = as_tensor("result", result[_replaced(box, axis, slice(0, self.channels))])
        every = self.under(self._whole, _replaced(box, axis, slice(None)), factors).to(colours)
        before, _, after = every.tensor_split([kept.start, kept.stop], axis)
        return torch.cat([before, colours, after], axis)[
            _replaced((slice(None),) * len(box), axis, box[axis])
        ]


def permuted(values: Any, order: Sequence[int]) -> Any:
    """A tensor, or anything else as a `LazyArray`, with its axes in this order."""
    return values.permute(list(order)) if isinstance(values, Tensor) else as_lazy(values).transpose(order)


def boxwise(function: Callable[[Box], Any], like: Any, shape: Sequence[int], dtype: Any) -> Any:
    """The array whose boxes `function` gives: at once if `like` is a tensor, otherwise as they are read."""
    if isinstance(like, Tensor):
        return function(tuple(slice(0, length) for length in shape))
    return LazyArray(shape, str(dtype).removeprefix("torch."), function)


def _replaced(box: Box, axis: int, span: slice) -> Box:
    return (*box[:axis], span, *box[axis + 1 :])


def _moved(values: Any, axis: int, by: int, box: Box) -> Any:
    return values[_replaced(box, axis, slice(box[axis].start + by, box[axis].stop + by))]


def _labels(source: Source, dims: int, views: tuple[int, ...], line: Line | None, bands: bool) -> str:
    """A letter for each axis. The axes of space are the last `dims` of ZYX."""
    shape, space = source.shape, "ZYX"[-dims:]
    if line is not None:
        return "X" if len(shape) == 1 else "XC" if line.axis == 0 else "CX"
    if source.image is None:
        # As for a solver, space is last and channels come just before; but a picture may end in its colours.
        last = "V" * len(views) + space + "S" * (dims == 2 and ends_in_colour(shape))
        return (last if "S" in last else "C" + last).rjust(len(shape), "Q")[-len(shape) :]
    labels, depth = source.image.axes, depth_axis(source.image.axes)
    if depth is not None and (dims == 3 or bands):
        labels = f"{labels[:depth]}{'C' if bands else 'Z'}{labels[depth + 1 :]}"
    if views:
        fitting = [i for axis in "CZTQ" for i, n in enumerate(shape) if labels[i] == axis and (n,) == views]
        fitting = [index for index in fitting if labels[index] not in space]
        if not fitting:
            raise InputError(f"the image, {labels} of shape {shape}, has no axis for {views[0]} views")
        labels = f"{labels[: fitting[-1]]}V{labels[fitting[-1] + 1 :]}"
    return labels
