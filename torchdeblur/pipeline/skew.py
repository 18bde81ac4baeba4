"""A stage-scanned light sheet's stack, each of whose planes is moved sideways against the last.

It is restored on its own grid under a sheared PSF, so that the noise stays as it was recorded. The result is
resampled once, as it is read or written.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import io
from .._utils.conversions import as_tensor
from .._utils.errors import InputError, option, option_name
from ..io.lazy import Box
from .arrays import boxwise

# A PSF's tilt is that of its part above this fraction of its peak.
_CORE = 0.2


class Skew(NamedTuple):
    """How a stack is sheared.

    Attributes:
        axis: The letter of the axis along which the planes are moved.
        shift: The signed pixels by which each plane lies further along it than the last.
        depth: The distance between the planes over the stage's step.
    """

    axis: str
    shift: float
    depth: float

    @staticmethod
    def of(image: io.Image, degrees: float, axis: str) -> "Skew":
        """The shear of an image whose Z spacing is the stage's step."""
        step, pixel = image.spacing.get("Z"), image.spacing.get(axis)
        if not (step and pixel and step.to(pixel.unit)) or image.size("Z") < 2:
            raise InputError(
                f"{option_name('skew')} needs a stack with its voxel size, whose Z is the stage's step; "
                f"give {option('voxel_size')} as Z,Y,X in micrometres"
                + ("" if image.size("Z") > 1 else f", and name the depth with {option_name('axes')}")
            )
        angle = math.radians(abs(degrees))
        shift = (step.to(pixel.unit) or 0) / pixel.size * round(math.cos(angle), 12)
        return Skew(axis, shift if degrees > 0 else -shift, math.sin(angle))

    def upright(self, image: io.Image) -> io.Image:
        """An image with the distance between the planes as its Z spacing."""
        step = image.spacing["Z"]
        return replace(image, spacing={**image.spacing, "Z": step._replace(size=step.size * self.depth)})

    def finer(self, factors: Sequence[int]) -> "Skew":
        """The shear on a grid that is finer by these factors on its last axes of space."""
        by = dict(zip("XYZ", reversed(factors), strict=False))
        return self._replace(shift=self.shift * by.get(self.axis, 1) / by.get("Z", 1))

    def tilt(self, kernels: Tensor) -> float:
        """How far 3-D kernels lean as this stack's points do: 1 if they are as skewed, and 0 if upright."""
        mean = kernels.detach().cpu().double().reshape(-1, *kernels.shape[-3:]).mean(0).numpy()
        places, weights = np.indices(mean.shape).reshape(3, -1), (mean - _CORE * mean.max()).clip(0).ravel()
        moments = np.cov(places, aweights=weights, ddof=0)
        return float(-moments[0, "ZYX".index(self.axis)] / (moments[0, 0] * self.shift or math.inf))

    def sheared(self, kernels: Tensor) -> Tensor:
        """Upright 3-D kernels, as this stack records them."""
        from scipy import ndimage

        axis, planes = "ZYX".index(self.axis) - 3, kernels.shape[-3]
        values = kernels.detach().cpu().double().numpy()
        spare = np.zeros((values.ndim, 2), int)
        spare[axis] = math.ceil(planes // 2 * abs(self.shift))
        moved = [
            ndimage.shift(plane, shift, mode="grid-constant")
            for index, plane in enumerate(np.moveaxis(np.pad(values, spare), -3, 0))
            for shift in [(planes // 2 - index) * self.shift * np.eye(plane.ndim)[axis]]
        ]
        return torch.from_numpy(np.stack(moved, -3).clip(0))

    def shape(self, shape: Sequence[int], labels: str) -> list[int]:
        """The shape that holds all planes of a stack with these axes, once they are moved."""
        extra = math.ceil((shape[labels.index("Z")] - 1) * abs(self.shift) - 1e-6)
        return [length + extra * (axis == self.axis) for length, axis in zip(shape, labels, strict=True)]

    def straightened(self, stack: Any, labels: str) -> Any:
        """A stack with each plane in its place, and zero where nothing was recorded."""
        return boxwise(
            partial(self._part, stack, labels), stack, self.shape(stack.shape, labels), stack.dtype
        )

    def _part(self, stack: Any, labels: str, box: Box) -> Tensor:
        depth, along = labels.index("Z"), labels.index(self.axis)
        length, wanted, planes = stack.shape[along], box[along], []
        first = min(0, (stack.shape[depth] - 1) * self.shift)
        for index in range(box[depth].start, box[depth].stop):
            whole, fraction = divmod(index * self.shift - first, 1)
            start, stop = wanted.start - int(whole), wanted.stop - int(whole)
            places = torch.arange(start - 2, stop + 1)
            nearest, part = places.clamp(0, length - 1), list(box)
            part[depth], part[along] = slice(index, index + 1), slice(int(nearest[0]), int(nearest[-1]) + 1)
            lines = as_tensor("result", stack[tuple(part)]).movedim(along, -1)[..., nearest - nearest[0]]
            recorded = (places == nearest)[1:-1].to(lines.device)
            planes.append(_moved_on(lines, recorded, fraction).movedim(-1, along))
        return torch.cat(planes, depth)


def _moved_on(lines: Tensor, recorded: Tensor, fraction: float) -> Tensor:
    """Lines moved by a fraction of a pixel, without their first two pixels and their last.

    Each pixel hands on the light in the last part of a parabola through its neighbours, as in Leonard's
    QUICKEST scheme, but keeps at least the darkest one's level. So flux is kept, and nothing rings.
    """
    before, own, after = lines[..., :-2], lines[..., 1:-1], lines[..., 2:]
    before, after = (torch.where(one.isnan(), own, one) for one in (before, after))
    slope = ((2 - fraction) * (after - own) + (1 + fraction) * (own - before)) / 6
    least = torch.minimum(torch.minimum(before, after), own)
    above = (fraction * (own - least + (1 - fraction) * slope)).relu().minimum(own - least)
    handed, own = (torch.where(recorded, one, 0) for one in (fraction * least + above, own))
    return (own - handed)[..., 1:] + handed[..., :-1] if fraction else own[..., 1:]
