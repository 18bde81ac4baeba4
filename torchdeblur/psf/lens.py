"""One microscope, and its PSF on a grid of voxels. `optics` checks the numbers and makes batches of them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .models import AIRY_ZERO
from .pupil import Polar, Pupil, intensity, number, over_pixels

# The default size reaches this many axial widths from the focus.
_AXIAL_REACH = 3


class Sampling(NamedTuple):
    """The centres of a kernel's voxels along each axis, and the sides of a pixel."""

    z: Tensor
    y: Tensor
    x: Tensor
    sides: tuple[float, float]

    @staticmethod
    def of(shape: Sequence[int], voxel: Sequence[float], like: Tensor) -> "Sampling":
        """Voxels round the one at index `shape // 2`."""
        z, y, x = ((torch.arange(n).to(like) - n // 2) * step for n, step in zip(shape, voxel, strict=True))
        return Sampling(z, y, x, (voxel[1], voxel[2]))

    @property
    def reach(self) -> float:
        """The distance from the axis to the farthest corner of a pixel."""
        return math.hypot(
            number(self.y.abs().max()) + self.sides[0], number(self.x.abs().max()) + self.sides[1]
        )

    def kernel(self, image: Polar) -> Tensor:
        """An image integrated over the pixels, with a sum of 1."""
        values = over_pixels(image, self.y, self.x, self.sides)
        return values / values.sum()


class Microscope(NamedTuple):
    """One microscope of a batch: the pupil at the emission, and the numbers that only some kinds have."""

    pupil: Pupil
    own: Mapping[str, Tensor]

    def kernel(self, at: Sampling) -> Tensor:
        """Its PSF."""
        pupil, own = self.pupil, self.own
        if "pinhole" in own:
            # A path difference is a larger phase at a shorter wavelength.
            terms = {
                index: size * pupil.wavelength / own["excitation"] for index, size in pupil.terms.items()
            }
            laser = pupil._replace(wavelength=own["excitation"], terms=terms)
            reach = at.reach + number(AIRY_ZERO * own["pinhole"] / pupil.scale)
            emission, excitation = (
                intensity(pupil, at.z, reach),
                intensity(laser, at.z, at.reach, follows=pupil),
            )
            return at.kernel(excitation.behind_pinhole(emission, own["pinhole"]))
        image = intensity(pupil, at.z, at.reach)
        if "photons" in own:
            image = image._replace(values=image.values.clamp_min(1e-30) ** own["photons"])
        if "thickness" in own:
            sheet = torch.exp(-4 * math.log(2) * (at.z / own["thickness"]) ** 2)
            image = image._replace(values=image.values * sheet[:, None, None])
        return at.kernel(image)

    def axial_reach(self) -> float:
        """How far from the focus the default size goes."""
        if "thickness" in self.own:
            return 1.5 * number(self.own["thickness"])
        na, wavelength, index, sample, depth = map(number, self.pupil[:5])
        width = 0.88 * wavelength / (index - math.sqrt(index**2 - na**2))
        opened = max(1.0, number(self.own["pinhole"])) if "pinhole" in self.own else 1
        return _AXIAL_REACH * (width * opened + abs(depth * (index / sample - 1)))

    def shape(self, voxel: Sequence[float], reach: float | None = None) -> list[int]:
        """A size that holds the cone of light as far as `reach` from the focus."""
        na, wavelength, index = map(number, self.pupil[:3])
        reach = self.axial_reach() if reach is None else reach
        radius = reach * na / math.sqrt(index**2 - na**2) + 1.5 * wavelength / na
        return [
            2 * math.ceil(span / step) + 1 for span, step in zip((reach, radius, radius), voxel, strict=True)
        ]
