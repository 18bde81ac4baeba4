"""One call's arguments, from which any tile's own can be cut, in this process or on a worker."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import as_float, as_tensor, broadcasts
from .._utils.devices import moved
from .._utils.errors import InputError, InputTypeError
from ..core.inputs import batch_axes, noise_levels
from ..io.lazy import Box
from ..psf.forms import Form, as_form
from ..psf.placement import centre_fft_order
from ..psf.validity import normalised_psf

# An index into the batch axes.
Sample = tuple[int, ...]


@dataclass(frozen=True)
class Job:
    """Data, what is known of them, and the solver of each sample.

    Attributes:
        y: Anything with a shape that can be sliced. So are the `maps` and `start`, unless they are numbers.
        psf: Its PSF.
        sigma: None, or a value for each sample, which is NaN where it is to be estimated.
        maps: `mask`, `background` and `variance`, which broadcast against `y`.
        start: A first estimate, which broadcasts against the result.
        device: Where tiles are restored; None for where they are.
        solvers: The solvers.
        assignment: For each sample, the index of its solver.
        largest_weights: For each sample, the largest value of a mask that holds weights.
        channels: Whether the last batch axis holds channels.
    """

    y: Any
    psf: Form
    sigma: Tensor | None
    maps: Mapping[str, Any]
    start: Any
    device: torch.device | str | None
    solvers: tuple[Any, ...] = ()
    assignment: Any = 0
    largest_weights: Mapping[Sample, float] = field(default_factory=dict)
    channels: bool = False

    @property
    def dims(self) -> int:
        """The number of axes of space."""
        return self.psf.spatial_dims

    @property
    def axes(self) -> tuple[int, ...]:
        """The batch axes."""
        return batch_axes(tuple(self.y.shape), self.psf)

    @property
    def frame(self) -> tuple[int, ...]:
        """The shape of one view of one sample."""
        return tuple(self.y.shape[-self.dims :])

    @property
    def result_shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return (*self.axes, *self.psf.scene_shape(self.frame))

    @property
    def weighted(self) -> bool:
        """Whether pixels may have weights other than 0 and 1."""
        return self.maps["variance"] is not None or self.has_mask_values

    @property
    def has_mask_values(self) -> bool:
        """Whether the mask is an array of numbers, which are weights."""
        mask = self.maps["mask"]
        return bool(getattr(mask, "shape", ())) and not str(mask.dtype).endswith("bool")

    def solver(self, sample: Sample) -> Any:
        """A sample's solver, on the job's device."""
        solver = self.solvers[np.broadcast_to(self.assignment, self.axes)[sample]]
        return solver.to(self.device) if self.device else solver

    def together(self, sample: Sample) -> list[Sample]:
        """The samples that are restored in one call with this one: its image's channels, if they are tied."""
        solver = self.solvers[np.broadcast_to(self.assignment, self.axes)[sample]]
        if (
            not (self.channels and getattr(solver, "ties_channels", False))
            or solver.channel_count(self.axes) == 1
        ):
            return [sample]
        return [(*sample[:-1], channel) for channel in range(self.axes[-1])]

    def with_shared_sigma(self) -> "Job":
        """The job in which tied channels all have a stated noise level, or all have none."""
        if self.sigma is None or not self.sigma.isnan().any():
            return self
        sigma = self.sigma.clone()
        for sample in np.ndindex(*self.axes):
            stated = [self.sigma[one] for one in self.together(sample) if self.sigma[one].isfinite().all()]
            if stated and sigma[sample].isnan().any():
                sigma[sample] = torch.stack(stated).mean(0)
        return replace(self, sigma=sigma)

    def states_noise(self, sample: Sample) -> bool:
        """Whether a sample has a `sigma`."""
        return self.sigma is not None and not self.sigma[sample].isnan().any()

    def cut_together(self, sample: Sample, window: Box) -> dict[str, Any]:
        """`cut`, for all of `together(sample)`. Several have the batch axes `(1, channels)`."""
        samples = self.together(sample)
        if len(samples) == 1:
            return self.cut(sample, window)
        stacked = self.cut_stacked(samples, [window] * len(samples))
        return {name: value[None] if torch.is_tensor(value) else value for name, value in stacked.items()}

    def cut_stacked(self, samples: Sequence[Sample], windows: Sequence[Box]) -> dict[str, Any]:
        """`cut`, for a window of one shape in each of several samples, which make one batch axis."""
        here = replace(self, device=None)
        parts = [here.cut(*place) for place in zip(samples, windows, strict=True)]
        joined = dict(parts[0])
        for name, value in parts[0].items():
            if name == "psf" and self.psf.batch_shape:
                joined[name] = value.replace(torch.stack([part[name].psfs for part in parts]))
            elif torch.is_tensor(value):
                axes = {"sigma": value.ndim, "start": self.dims}.get(name, parts[0]["y"].ndim)
                stacked = torch.stack([part[name] for part in parts])
                joined[name] = stacked.reshape(len(parts), *[1] * (axes - value.ndim), *value.shape)
        return joined | {"y": moved(joined["y"], self.device or joined["y"].device)}

    def cut(self, sample: Sample, window: Box) -> dict[str, Any]:
        """The solver's arguments for one window of one sample."""
        key = (*sample, *(slice(0, views) for views in self.psf.view_shape), *window)
        y, psf = as_float("y", _wrapped("y", self.y, list(key))), self.psf.local(self.frame, window)
        if psf.batch_shape:
            psf = psf.replace(psf.psfs.expand(*self.axes, *psf.kernel)[sample])
        maps = {name: _part(name, values, key) for name, values in self.maps.items()}
        if self.largest_weights.get(sample):
            maps["mask"] = as_float("mask", maps["mask"]) / self.largest_weights[sample]
        return maps | {
            "y": moved(y, self.device or y.device),
            "psf": psf,
            "sigma": self.sigma[sample] if self.sigma is not None and self.states_noise(sample) else None,
            "start": _part("start", self.start, (*sample, *self.psf.scene_window(window))),
        }


def checked_job(y: Any, psf: Any, spatial_dims: int | None, described: Mapping[str, Any], device: Any) -> Job:
    """A job without its solvers, and without reading a pixel. `described` holds a solver's keywords."""
    if not hasattr(y, "shape"):
        raise InputTypeError(f"y must be a tensor or an array, got {type(y).__name__}")
    form, shape = as_form(psf, spatial_dims, y.shape), tuple(y.shape)
    form = form if form.psfs.is_floating_point() else form.replace(form.psfs.double())
    axes = batch_axes(shape, form)
    normalised_psf(form.psfs, form.spatial_dims)
    form = form.replace(centre_fft_order(form.psfs, form.spatial_dims))
    given = {name: described.get(name) for name in ("mask", "background", "variance", "start")}
    given = {
        name: np.asarray(value) if isinstance(value, list | tuple) else value for name, value in given.items()
    }
    sigma = described.get("sigma")
    if sigma is not None:
        like = torch.empty([0] * len(shape), dtype=torch.float64)
        sigma = noise_levels(sigma, axes, like, form.view_shape)
    maps = {name: values for name, values in given.items() if name != "start"}
    job = Job(y, form, sigma, maps, given["start"], device)
    for name, values in given.items():
        whose, whole = ("the result", job.result_shape) if name == "start" else ("y", shape)
        if not broadcasts(found := tuple(getattr(values, "shape", ())), whole):
            raise InputError(f"{name} of shape {found} must broadcast to {whose} of shape {whole}")
    return job


def tile_solvers(solvers: Sequence[Any], device: Any) -> tuple[Any, ...]:
    """Solvers that can be tiled: copies if they are to move, since the caller's must stay where they are."""
    for solver in solvers:
        # A solver that estimates its PSF would find another in each tile.
        if getattr(solver, "psf_use", None) != "required" or solver.estimates_psf:
            raise InputTypeError(
                f"tiled needs a solver that is given its PSF, not {type(solver).__name__}; "
                "find the PSF on a crop first, then pass it with a solver such as td.AALR()"
            )
    return tuple(copy.deepcopy(solver) if device else solver for solver in solvers)


def _part(name: str, values: Any, key: Sequence[Any]) -> Any:
    """A part of something that broadcasts against the array which `key` indexes."""
    if not getattr(values, "shape", ()):
        return values
    pairs = zip(key[-len(values.shape) :], values.shape, strict=True)
    return _wrapped(
        name, values, [k if n > 1 else 0 if isinstance(k, int) else slice(0, 1) for k, n in pairs]
    )


def _wrapped(name: str, values: Any, key: list[Any]) -> Tensor:
    """`values[key]`, where a slice may run past either end and go on from the other."""
    for axis, (span, length) in enumerate(zip(key, values.shape, strict=True)):
        if isinstance(span, slice) and (span.start < 0 or span.stop > length):
            turns = range(span.start // length * length, span.stop, length)
            spans = [slice(max(span.start - turn, 0), min(span.stop - turn, length)) for turn in turns]
            pieces = [_wrapped(name, values, [*key[:axis], one, *key[axis + 1 :]]) for one in spans]
            return torch.cat(pieces, axis - len(key))
    return as_tensor(name, values[tuple(key)])
