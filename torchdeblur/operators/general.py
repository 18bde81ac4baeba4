"""Any linear map as an `Operator`: probes and conjugate gradients stand in for the Fourier shortcuts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, largest, probe, total
from .fourier import filtered, spectrum
from .iterative import Map, conjugate_gradients
from .protocol import LinearMap

_POWER_STEPS = 8
# The steps of conjugate gradients in the Wiener back-projector.
_BOOST_STEPS = 4
# How far from the middle the impulses lie. They meet every phase of a decimation by 2 or 3.
_OFFSETS = (0, 1, -1)
# The width of the taper, and the damping of the filter that acts outside it.
_RIM, _RIM_DAMPING = 8, 0.1


class General(NamedTuple):
    """A `LinearMap`, scaled to a norm of 1.

    Under a blur, with or without decimation, HHᵀ is a convolution of the data. So its response to an impulse
    gives a filter that inverts it away from the borders. For any other map that filter is only a
    preconditioner, and the steps converge more slowly.

    Attributes:
        inner: The map.
        scale: One over its norm, for each sample.
        power: The response of HHᵀ, on the grid of the data.
        scene_power: That of HᵀH, on the grid of the scene, with a peak of 1.
        shape: That of the data.
        views: How many views they hold.
        taper: For data whose opposite borders are not neighbours: a window that falls to zero at them.
    """

    inner: Any
    scale: Tensor
    power: Tensor
    scene_power: Tensor
    shape: tuple[int, ...]
    views: int
    taper: Tensor | None
    is_circulant: bool = False

    @staticmethod
    def of(inner: LinearMap, like: Tensor, views: int = 1, *, bordered: bool = False) -> "General":
        """For scenes shaped like `like`. The norm is found by power iteration."""
        scene = 1 + probe(like).expand_as(like)
        for _ in range(_POWER_STEPS):
            scene = scene * (total(scene.square()) + TINY).rsqrt()
            data = inner.forward(scene)
            scene = inner.adjoint(data)
        scale = (total(data.square()) + TINY).rsqrt()
        power = _response(lambda values: inner.forward(inner.adjoint(values)), data, views) * scale.square()
        scene_power = _response(lambda values: inner.adjoint(inner.forward(values)), like, 1)
        scene_power, taper = scene_power / (largest(scene_power) + TINY), _taper(data) if bordered else None
        return General(inner, scale, power, scene_power, data.shape[1:], views, taper)

    @property
    def gain(self) -> Tensor:
        """See `Operator.gain`."""
        return self.inner.gain * self.scale

    def forward(self, image: Tensor) -> Tensor:
        """Hx."""
        return self.scale * self.inner.forward(image)

    def adjoint(self, image: Tensor) -> Tensor:
        """Hᵀy."""
        return self.inner.adjoint(self.scale * image)

    def gram(self, image: Tensor) -> Tensor:
        """HHᵀy."""
        return self.forward(self.adjoint(image))

    def boosted_adjoint(self, image: Tensor, damping: Tensor) -> Tensor:
        """See `Operator.boosted_adjoint`."""
        inverse = 1 / (self.power + damping)
        solution = conjugate_gradients(
            lambda v: self.gram(v) + damping * v,
            image,
            None,
            _BOOST_STEPS,
            lambda v: self.filter_data(v, inverse, 0),
        )
        return (1 + damping) * self.adjoint(solution)

    def sample(self, image: Tensor) -> Tensor:
        """The map's own; or, where its geometry is unknown, Hx with its blur undone to the first order."""
        if hasattr(self.inner, "sample"):
            return self.scale * self.inner.sample(image)
        data = self.forward(image)
        return 2 * data - self.gram(data)

    def spread(self, data: Tensor) -> Tensor:
        """See `sample`."""
        if hasattr(self.inner, "spread"):
            return self.inner.spread(data / self.scale)
        return self.adjoint(2 * data - self.gram(data))

    def eigenvalues(self, prior: Tensor) -> Tensor:
        """The response of HCHᵀ, on the grid of the data."""
        like = self.scale.expand(-1, *self.shape)
        return _response(lambda values: self.forward(filtered(self.adjoint(values), prior)), like, self.views)

    def filter_data(self, data: Tensor, response: Tensor, null: Tensor | float) -> Tensor:
        """The data, filtered by an inverse's `response`.

        That would blow up the jump between opposite borders, so near them a damped one takes its place.
        """
        if (taper := self.taper) is None:
            return filtered(data, response)
        rim, damped = (1 - taper.square()).sqrt(), response / (1 + _RIM_DAMPING * response)
        return taper * filtered(taper * data, response) + rim * filtered(rim * data, damped)

    def circulant(self, data: Tensor, weight: Tensor) -> None:
        """None: no one OTF describes this map."""


def _taper(like: Tensor) -> Tensor:
    window = like.new_ones([1] * like.ndim)
    for axis, length in enumerate(like.shape[1:], start=1):
        places = torch.arange(length, dtype=like.dtype, device=like.device) + 0.5
        rise = (places.minimum(length - places) / min(_RIM, length / 2)).clamp_max(1)
        window = window * (rise * (math.pi / 2)).sin().square().reshape(-1, *[1] * (like.ndim - 1 - axis))
    return window


def _impulse(like: Tensor, place: Sequence[int]) -> Tensor:
    """Zeros, with a 1 at one place in each sample."""
    values = like.new_zeros(like.shape[1:])
    values[tuple(place)] = 1
    return values.expand_as(like)


def _response(matrix: Map, like: Tensor, views: int) -> Tensor:
    """The frequency response of a symmetric map, from a few impulses near the middle of each view."""
    shape, found = like.shape[1:], []
    for view in range(views):
        for offset in _OFFSETS:
            place = [(length // 2 + offset) % length for length in (shape[0] // views, *shape[1:])]
            place[0] += view * (shape[0] // views)
            found.append(matrix(_impulse(like, place)).roll([-at for at in place], [*range(1, like.ndim)]))
    return spectrum(torch.stack(found).mean(0)).real.abs()
