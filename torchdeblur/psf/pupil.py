"""The image of a point by the Debye integral over an objective's pupil, differentiable in its numbers.

The pupil is split into azimuthal harmonics, each of which gives a Hankel transform. The Bessel functions are
tabulated against v = 2π NA r / λ, so they are constants, and a gradient passes through where the table is
read.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from . import zernike
from .models import AIRY_ZERO

# The table's step in v, and its count of directions. Linear interpolation is then accurate to about 0.1%.
_STEP, _DIRECTIONS = 0.1, 128
# The values that are computed at once.
_BLOCK = 2**22
# An imaginary part for cos²θ, which keeps the gradient finite at the critical angle.
_ABSORPTION = 1e-5


class Pupil(NamedTuple):
    """An objective that is focused into a sample, at one wavelength. Each tensor is a single number."""

    na: Tensor
    wavelength: Tensor
    immersion: Tensor
    sample: Tensor
    depth: Tensor
    terms: Mapping[int, Tensor]
    vectorial: bool

    @property
    def scale(self) -> Tensor:
        """The v of a unit of length."""
        return 2 * math.pi * self.na / self.wavelength

    @property
    def asymmetric(self) -> bool:
        """Whether the image depends on the direction."""
        return any(zernike.orders(index)[1] for index in self.terms)


class Polar(NamedTuple):
    """Intensities `(planes, radii, directions)`, at radii `_STEP / scale` apart."""

    values: Tensor
    scale: Tensor

    def at(self, y: Tensor, x: Tensor) -> Tensor:
        """The intensities `(planes, *points)` at 2-D arrays of positions that broadcast together."""
        _, radii, directions = self.values.shape
        # The offset keeps the gradients of the radius and of the angle finite at the centre.
        y, x = torch.broadcast_tensors(y * self.scale / _STEP, x * self.scale / _STEP + 1e-6)
        turn = torch.atan2(y, x) / (2 * math.pi) % 1 if directions > 1 else torch.zeros_like(x)
        grid = 2 * torch.stack([turn, torch.hypot(y, x) / (radii - 1)], -1) - 1
        closed = torch.cat([self.values, self.values[..., :1]], -1)
        return functional.grid_sample(closed[None], grid[None], padding_mode="border", align_corners=True)[0]

    def behind_pinhole(self, emission: "Polar", diameter: Tensor) -> "Polar":
        """This excitation, times the emission that passes a pinhole of so many Airy units."""
        _, radii, directions = self.values.shape
        radius = torch.arange(radii).to(self.values)[:, None] * _STEP / self.scale
        angle = torch.arange(directions).to(self.values) * (2 * math.pi / directions)
        y, x = (radius * angle.sin()).reshape(-1, 1), (radius * angle.cos()).reshape(-1, 1)
        rings = 4 + math.ceil(3 * number(diameter))
        spokes = (torch.arange(4 * rings).to(y) + 0.5) * (math.pi / 2 / rings)
        reach, passed = AIRY_ZERO * diameter / emission.scale, torch.zeros_like(self.values)
        for ring, weight in zip(*(part.tolist() for part in _gauss(rings)), strict=True):
            around = emission.at(y + reach * ring * spokes.sin(), x + reach * ring * spokes.cos())
            passed = passed + ring * weight * around.mean(-1).reshape_as(passed)
        return self._replace(values=self.values * passed)


class _Rule(NamedTuple):
    """Quadrature along the pupil's radius, split at the critical angle, where the integrand has a cusp."""

    length: int
    critical: float

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and their weights."""
        nodes, weights = _gauss(self.length)
        if self.critical == 1:
            return nodes, weights
        (outer, outer_weights), rest = _gauss(self.length // 2), 1 - self.critical
        return np.r_[self.critical * nodes, self.critical + rest * outer], np.r_[
            self.critical * weights, rest * outer_weights
        ]


def number(value: Tensor) -> float:
    """A tensor's value, for a choice of size that no gradient passes through."""
    return float(value.detach())


def intensity(pupil: Pupil, z: Tensor, reach: float, *, follows: Pupil | None = None) -> Polar:
    """The image out to a radius of `reach`, in planes at `z` from the brightest focus.

    A larger z is focused deeper into the sample. The focus is that of `follows`, if that is given.
    """
    z = z + _focus(follows or pupil)
    radii = _rounded(2 + reach * number(pupil.scale) / _STEP, 64)
    rule = _rule(pupil, radii * _STEP, number(z.abs().max()))
    turns = _highest_harmonic(pupil)
    axial, field = _field(pupil, rule, turns)
    order = torch.arange(-turns, turns + 1).to(z)
    harmonics = torch.fft.fftshift(torch.fft.fft(field), -1)
    bessel = torch.from_numpy(_bessel(rule, radii, turns)).to(z)
    directions = _DIRECTIONS if pupil.asymmetric else 1
    angle = torch.arange(directions).to(z) * (2 * math.pi / directions)
    # Harmonic m of the pupil gives i^|m| J_|m| exp(imψ).
    around = torch.exp(1j * (order[:, None] * angle + math.pi / 2 * order.abs()[:, None]))
    planes = []
    for part in z.split(max(1, _BLOCK // (len(field) * radii * max(directions, len(order))))):
        defocused = torch.exp(-1j * part[:, None] * axial)[:, None, :, None] * harmonics
        each = [
            torch.view_as_real(one).mT @ bessel[abs(m - turns)] for m, one in enumerate(defocused.unbind(-1))
        ]
        amplitude = torch.complex(*torch.stack(each, -1).unbind(2)) @ around
        planes.append(torch.view_as_real(amplitude).square().sum((1, -1)))
    return Polar(torch.cat(planes) / len(order) ** 2, pupil.scale)


def over_pixels(image: Polar, y: Tensor, x: Tensor, sides: tuple[float, float]) -> Tensor:
    """The mean over each pixel, for pixels of these sides whose centres are at `y` and `x`."""
    nyquist = math.pi / 2 / number(image.scale)
    (down, rows), (across, columns) = (
        [torch.from_numpy(part).to(y) for part in _gauss(1 + math.ceil(0.9 * side / nyquist))]
        for side in sides
    )
    y = (y[:, None] + (down - 0.5) * sides[0]).reshape(-1, 1)
    x = (x[:, None] + (across - 0.5) * sides[1]).reshape(1, -1)

    def means(values: Tensor) -> Tensor:
        fine = image._replace(values=values).at(y, x).unflatten(2, (-1, len(columns))) @ columns
        return rows @ fine.unflatten(1, (-1, len(rows)))

    return torch.cat(
        [means(part) for part in image.values.split(max(1, 4 * _BLOCK // (y.numel() * x.numel())))]
    )


def _rounded(value: float, step: int) -> int:
    """Rounded up to a multiple, so that a table serves many calls while the numbers are learned."""
    return step * math.ceil(value / step)


def _rule(pupil: Pupil, most_v: float, most_z: float) -> _Rule:
    """Enough nodes along the pupil's radius for the fastest phase in the integral."""
    mismatch = number(pupil.depth * (pupil.immersion**2 - pupil.sample**2).abs().sqrt())
    defocus = 2 * math.pi * (number(pupil.immersion) * most_z + mismatch) / number(pupil.wavelength)
    aberration = sum(4 * zernike.orders(index)[0] * abs(number(size)) for index, size in pupil.terms.items())
    return _Rule(
        _rounded(48 + (most_v + defocus + aberration) / 2, 32), min(1, number(pupil.sample / pupil.na))
    )


def _highest_harmonic(pupil: Pupil) -> int:
    """A phase of amplitude a in harmonic m spreads to about m (a + 2)."""
    turns = {index: abs(zernike.orders(index)[1]) for index in pupil.terms}
    bandwidth = sum(3 * turns[index] * abs(number(size)) for index, size in pupil.terms.items())
    most = _rounded(bandwidth + 2 * max(turns.values(), default=0), 2) + 2 * pupil.vectorial
    return min(most, _DIRECTIONS // 2 - 1)


def _field(pupil: Pupil, rule: _Rule, turns: int) -> tuple[Tensor, Tensor]:
    """The axial wavenumber at each node, and the weighted field `(components, nodes, angles)`."""

    def like(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(pupil.na)

    nodes, weights = rule.nodes()
    angles = np.arange(2 * turns + 1) * (2 * math.pi / (2 * turns + 1))
    ray, wavenumber = pupil.na * like(nodes)[:, None], 2 * math.pi / pupil.wavelength
    # Each is n cos θ. Past the critical angle it is imaginary, and the wave dies away with the depth.
    outside, inside = ((n**2 - ray**2 + 1j * _ABSORPTION).sqrt() for n in (pupil.immersion, pupil.sample))
    phase = wavenumber * pupil.depth * (inside - outside.real) + like(0 * angles)
    for index, size in pupil.terms.items():
        phase = phase + size * like(zernike.polynomial(index, nodes[:, None], angles))
    field = like(nodes * weights)[:, None] * torch.exp(1j * phase)
    axial = wavenumber * outside.real[:, 0]
    if not pupil.vectorial:
        return axial, field[None]
    # The Fresnel coefficients of the sample's surface, with the apodisation of an aplanatic lens.
    ratio = pupil.sample / pupil.immersion
    s, p = 1 / (outside + inside), 1 / (outside * ratio + inside / ratio)
    level, upright = p * inside / pupil.sample, p * ray / pupil.sample
    cos, sin = like(np.cos(angles)), like(np.sin(angles))
    # Dipoles along x, y and z, in each of two polarisations; two of the six are equal.
    mixed = math.sqrt(2) * (level - s) * cos * sin
    parts = [level * cos**2 + s * sin**2, level * sin**2 + s * cos**2, mixed, upright * cos, upright * sin]
    return axial, torch.stack(parts) * field * outside.sqrt()


def _focus(pupil: Pupil) -> Tensor:
    """Where a mismatch of the indices moves the brightest plane."""
    shift = number(pupil.depth * (pupil.immersion / pupil.sample - 1))
    if not shift:
        # To first order, which gives the gradient at a depth of zero or at matched indices.
        return pupil.depth * (pupil.immersion / pupil.sample - 1)
    step = number(pupil.wavelength * pupil.immersion / pupil.na**2) / 16
    reach = math.ceil(3 * abs(shift) / step) + 8
    z = shift + step * torch.arange(-reach, reach + 1).to(pupil.na)
    axial, field = _field(pupil._replace(terms={}), _rule(pupil, 0, 4 * abs(shift)), 2 * pupil.vectorial)
    on_axis = (torch.exp(-1j * z[:, None] * axial) @ field.mean(-1).T).abs().square().sum(1)
    best = int(on_axis[1:-1].argmax())
    before, peak, after = on_axis[best : best + 3]
    return z[best + 1] + step * (after - before) / (2 * (2 * peak - before - after))


@lru_cache(16)
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    from scipy import special

    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache(2)
def _bessel(rule: _Rule, radii: int, turns: int) -> np.ndarray:
    """J_m(ρ v), shaped `(turns + 1, nodes, radii)`."""
    from scipy import special

    v = np.outer(rule.nodes()[0], _STEP * np.arange(radii))
    found = [special.j0(v), special.j1(v)][: turns + 1]
    for order in range(2, turns + 1):
        # The recurrence is fast, but stable only where v is above the order.
        low = v <= order
        found.append(2 * (order - 1) / np.where(low, 1, v) * found[-1] - found[-2])
        found[-1][low] = special.jv(order, v[low])
    return np.stack(found)
