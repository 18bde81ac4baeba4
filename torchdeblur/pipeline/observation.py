"""Blurred data as the later stages see them: samples, from which any window can be read for a solver."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import broadcasts
from .._utils.conversions import as_float, as_tensor
from .._utils.devices import moved
from .._utils.errors import InputError, InputTypeError
from .._utils.messages import Sample
from .._utils.tracing import readable
from ..core.batch import Batch
from ..core.inputs import batch_axes, like_image, noise_levels, prepare_inputs
from ..io.lazy import Box, as_lazy
from ..psf.forms import Form
from ..psf.validity import normalised_psf
from .arrays import whole, window_of

# What is said of each pixel. All but the last broadcast against `y`, and that one against the result.
_MAPS = ("mask", "background", "variance", "start")


class Floor(NamedTuple):
    """The least that each sample's scene may be, at the centres of cells; see `floors`.

    Attributes:
        levels: `(samples, *cells)`, above any background. A floor of zero is none.
        cell: The shape of a cell.
        noise: Each sample's standard deviation at its floor.
        told: For each sample, whether its solver keeps light positive, and so takes the floor as background.
            Any other's result is only raised to it.
    """

    levels: np.ndarray
    cell: tuple[int, ...]
    noise: np.ndarray
    told: np.ndarray

    def is_told(self, samples: np.ndarray) -> bool:
        """Whether the solver of these samples takes the floor."""
        return bool(self.told[samples].any())

    def under(self, samples: np.ndarray, window: Box, like: Tensor) -> Tensor:
        """The floor in a window, with `samples.shape` in front, in the type and on the device of `like`."""
        levels = self.levels[samples]
        if not np.ptp(levels, tuple(range(samples.ndim, levels.ndim))).any():
            return moved(
                torch.from_numpy(levels[(..., *[slice(1)] * len(window))]).to(like.dtype), like.device
            )
        values = moved(torch.from_numpy(levels).to(like.dtype), like.device)
        for span, side, count in zip(window, self.cell, self.levels.shape[1:], strict=True):
            places = ((torch.arange(span.start, span.stop).to(like) + 0.5) / side - 0.5).clamp(0, count - 1)
            weights = (1 - (places - torch.arange(count).to(like)[:, None]).abs()).relu()
            values = values.movedim(samples.ndim, -1) @ weights
        return values


@dataclass(frozen=True)
class Observation:
    """Pixels in the solvers' order and units, in memory or not, with all that is known of them.

    Samples are numbered through the batch axes in row-major order, so an image's channels are neighbours.

    Attributes:
        y: `(*axes, *views, *frame)`: a tensor or a `LazyArray`, as are the maps unless they are numbers.
        psf: Its PSF; a single pixel where that is still to be found.
        labels: A letter for each batch axis, as in `td.io.Image`.
        channels: How many samples in a row are the channels of one image.
        sigma: `None`, or the noise of each sample and view, which is NaN where the solver is to measure it.
        strength: `None`, or the fraction of a solver's change that each sample gets, `(samples,)`.
        mask: As for a solver, and so are `background`, `variance` and `start`.
        floor: The least that the result may be. `read` adds it to the background of a solver that takes it.
        transparent: True where a picture's alpha is zero, if it has one.
        largest_weight: For each sample, what the weights in `mask` are divided by as they are read.
        device: Where the work is done; `None` for where the pixels are.
        joined: Whether the first axis counts files, each of which gets notes of its own.
    """

    y: Any
    psf: Form
    labels: str = ""
    channels: int = 1
    sigma: Tensor | None = None
    strength: np.ndarray | None = None
    mask: Any = None
    background: Any = None
    variance: Any = None
    start: Any = None
    floor: Floor | None = None
    transparent: Any = None
    largest_weight: Tensor | None = None
    device: Any = None
    joined: bool = False

    @staticmethod
    def of(y: Any, psf: Form, sigma: Any = None, **fields: Any) -> "Observation":
        """An observation whose shapes have been checked against each other, without reading a pixel."""
        if not hasattr(y, "shape"):
            raise InputTypeError(f"y must be a tensor or an array, got {type(y).__name__}")
        psf = psf if psf.psfs.is_floating_point() else psf.replace(psf.psfs.double())
        axes = batch_axes(tuple(y.shape), psf)
        normalised_psf(psf.psfs, psf.spatial_dims)
        if sigma is not None:
            like = torch.empty([0] * len(y.shape), dtype=torch.float64)
            sigma = noise_levels(sigma, axes, like, psf.view_shape)
        fields |= {name: _sliceable(name, fields.get(name)) for name in _MAPS}
        fields.setdefault("labels", "Q" * len(axes))
        found = Observation(_sliceable("y", y), psf, sigma=sigma, **fields)
        for name in _MAPS:
            whose, shape = ("the result", found.result_shape) if name == "start" else ("y", tuple(y.shape))
            if not broadcasts(own := tuple(getattr(fields[name], "shape", ())), shape):
                raise InputError(f"{name} of shape {own} must broadcast to {whose} of shape {shape}")
        return found

    @property
    def dims(self) -> int:
        """The number of axes of space."""
        return self.psf.spatial_dims

    @property
    def axes(self) -> tuple[int, ...]:
        """The batch axes."""
        return tuple(self.y.shape[: len(self.labels)])

    @property
    def samples(self) -> np.ndarray:
        """The numbers of all samples."""
        return np.arange(math.prod(self.axes))

    @property
    def frame(self) -> tuple[int, ...]:
        """The shape of one view of one sample."""
        return tuple(self.y.shape[-self.dims :])

    @property
    def result_shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return (*self.axes, *self.psf.scene_shape(self.frame))

    @property
    def dtype(self) -> torch.dtype:
        """The type that a solver computes in."""
        return torch.float64 if str(self.y.dtype).endswith("float64") else torch.float32

    @property
    def is_readable(self) -> bool:
        """Whether the values can be looked at, which they cannot under `torch.func` or while tracing."""
        return not torch.is_tensor(self.y) or readable(self.y)

    @property
    def has_weights(self) -> bool:
        """Whether the mask is an array of numbers, which are weights."""
        return bool(getattr(self.mask, "shape", ())) and not str(self.mask.dtype).endswith("bool")

    @property
    def is_weighted(self) -> bool:
        """Whether pixels may have weights other than 0 and 1."""
        return self.has_weights or self.variance is not None

    def has_sigma(self) -> np.ndarray:
        """For each sample, whether `sigma` states its noise."""
        if self.sigma is None or not self.sigma.numel() or not readable(self.sigma):
            return np.full(len(self.samples), self.sigma is not None)
        return self.sigma.reshape(len(self.samples), -1).isfinite().all(1).numpy()

    def files(self) -> Iterator[np.ndarray]:
        """The samples of each file that was joined; as a rule, all samples at once."""
        return iter(self.samples.reshape(self.axes[0], -1) if self.joined else [self.samples])

    def indices(self, samples: np.ndarray) -> list[Sample]:
        """Samples as indices into the batch axes."""
        return [tuple(map(int, np.unravel_index(one, self.axes))) for one in samples.ravel()]

    def series(self, letters: str) -> np.ndarray:
        """The samples in rows, such that those of a row differ only along the axes with these letters."""
        along = [axis for axis, label in enumerate(self.labels) if label in letters]
        ordered = np.moveaxis(self.samples.reshape(self.axes), along, range(-len(along), 0))
        return ordered.reshape(-1, max(1, math.prod(self.axes[axis] for axis in along)))

    def for_each_image(self, kernels: Tensor) -> Tensor:
        """Kernels `(images, channels or 1, *kernel)`, shaped for the batch axes. A lone one has none."""
        axes = (*self.axes[:-1], kernels.shape[1]) if self.channels > 1 else self.axes
        return kernels.reshape((*(axes if math.prod(axes) > 1 else ()), *kernels.shape[2:]))

    def read_map(self, values: Any, samples: np.ndarray, window: Box) -> Any:
        """A window of some samples of what broadcasts against `y`."""
        views = self.psf.view_shape
        return _gathered(values, self.axes, samples, (*views, *self.frame), (*whole(views), *window))

    def read(self, samples: np.ndarray, window: Box | None = None) -> dict[str, Any]:
        """A solver's arguments for a window of some samples, which must be in ascending order.

        The batch has the shape of `samples`. It has a `sigma` only if all of them have one.
        """
        window, psf, axes = window or whole(self.frame), self.psf, self.axes
        found = {name: self.read_map(getattr(self, name), samples, window) for name in ("y", *_MAPS[:-1])}
        y = as_float("y", found["y"])
        found["y"] = moved(y, self.device or y.device)
        found["start"] = _gathered(
            self.start, axes, samples, psf.scene_shape(self.frame), psf.scene_window(window)
        )
        if self.floor is not None and self.floor.is_told(samples):
            floor = self.floor.under(samples, window, found["y"])
            for name, sign in (("background", 1), ("start", -1)):
                if found[name] is not None:
                    found[name] = like_image(name, found[name], found["y"]) + sign * floor
            found["background"] = floor if found["background"] is None else found["background"]
        found["psf"] = psf.local(self.frame, window)
        if psf.batch_shape:
            # Channels that share a kernel go on sharing it, for a solver that refines it.
            owners = samples[:, :1] if samples.ndim == 2 and psf.batch_shape[-1] == 1 else samples
            found["psf"] = psf.replace(_gathered(psf.psfs, axes, owners, psf.kernel, whole(psf.kernel)))
        found["sigma"] = None
        if self.sigma is not None and self.has_sigma()[samples].all():
            views = self.sigma.shape[len(axes) :]
            found["sigma"] = _gathered(self.sigma, axes, samples, views, whole(views))
        if self.largest_weight is not None:
            largest = self.largest_weight[samples].reshape(*samples.shape, *[1] * (y.ndim - samples.ndim))
            found["mask"] = as_float("mask", found["mask"]) / moved(largest, found["mask"].device)
        return found

    def batch(self, samples: np.ndarray, window: Box | None = None) -> Batch:
        """`read`, as a flat batch."""
        part = self.largest_weight is not None
        return prepare_inputs(**self.read(samples, window), spatial_dims=None, part=part)[0]

    def kernels(self) -> tuple[Tensor, np.ndarray]:
        """The kernels with a sum of 1, and the number of each sample's. A `Grid` gives its sharpest."""
        psf, count = self.psf, math.prod(self.psf.batch_shape)
        kernels = normalised_psf(psf.psfs.detach(), self.dims).reshape(count, -1, *psf.kernel)
        sharpest = kernels.flatten(2).square().sum(2).argmax(1)
        owners = np.broadcast_to(np.arange(count).reshape(psf.batch_shape), self.axes).ravel()
        return kernels[torch.arange(count, device=kernels.device), sharpest], owners


def joined(observations: Sequence[Observation]) -> Observation:
    """Observations in memory that have one shape and one PSF, along a new first axis."""
    first = observations[0]

    def stacked(name: str, axes: int) -> Any:
        values = [getattr(one, name) for one in observations]
        if not hasattr(values[0], "shape"):
            return values[0]
        together = torch.stack([as_tensor(name, one) for one in values])
        return together.reshape(len(values), *[1] * (1 + axes - together.ndim), *together.shape[1:])

    maps = {name: stacked(name, first.y.ndim) for name in ("y", "transparent", *_MAPS[:-1])}
    start, sigma = stacked("start", len(first.result_shape)), stacked("sigma", 0)
    return replace(first, **maps, start=start, sigma=sigma, labels="Q" + first.labels, joined=True)


def _sliceable(name: str, values: Any) -> Any:
    if values is None or isinstance(values, int | float | Tensor):
        return values
    return as_lazy(values) if getattr(values, "shape", ()) else as_tensor(name, values)


def _gathered(values: Any, axes: Sequence[int], samples: np.ndarray, shape: Sequence[int], box: Box) -> Any:
    """A box of some samples of what broadcasts to `(*axes, *shape)`, with `samples.shape` in front."""
    if not hasattr(values, "shape"):
        return values
    full, count = (*axes, *shape), len(axes)

    def rows(outer: Box) -> Tensor:
        part = window_of(values, full, (*outer, *box))
        return part.reshape((1,) * (len(full) - part.ndim) + tuple(part.shape))

    if math.prod(values.shape[: max(0, values.ndim - len(shape))]) == 1:
        shared = rows(whole(axes))
        return shared.reshape((1,) * samples.ndim + tuple(shared.shape[count:]))
    indices = np.unravel_index(samples.ravel(), axes)
    if not torch.is_tensor(values):
        each = [rows(tuple(slice(i, i + 1) for i in index)) for index in zip(*indices, strict=True)]
        return torch.stack(each).reshape(*samples.shape, *each[0].shape[count:])
    part = rows(whole(axes))
    inner = part.shape[count:]
    part = part.expand((*axes, *inner))
    if samples.size < math.prod(axes):
        part = part[tuple(map(torch.from_numpy, indices))]
    return part.reshape((*samples.shape, *inner))
