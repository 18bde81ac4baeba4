"""The flaws in one block of some samples that have the same PSF."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.batch import average, total
from .neighbourhoods import sample_deviation
from .outliers import find_banding, find_outliers
from .plateaus import find_plateaus, focal_plane

# Planes with a shorter side than this, or fewer valid pixels than its square, are too small to judge.
_LEAST_SIDE = 16
# Pixels in a 2×2 pattern are a colour mosaic if their means differ by this many standard deviations.
_MOSAIC = 0.2


class Flaws(NamedTuple):
    """Maps that broadcast against `(samples, *space)`, and then values for each sample.

    Attributes:
        filled: True in and beside a constant fill.
        clipped: True at clipped highlights.
        outliers: True at dead and hot pixels.
        banding: The offsets of the rows, and those of the columns.
        lines: How many whole rows and columns are outliers.
        mosaic: Whether the pixels are a colour mosaic.
        fills: The values of the fills.
    """

    filled: Tensor
    clipped: Tensor
    outliers: Tensor
    banding: list[Tensor]
    lines: Tensor
    mosaic: Tensor
    fills: list[set[float]]

    @staticmethod
    def none(valid: Tensor) -> "Flaws":
        """No flaws."""
        nowhere, zeros = torch.zeros_like(valid), valid.new_zeros(len(valid))
        return Flaws(nowhere, nowhere, nowhere, [], zeros, zeros, [set() for _ in range(len(valid))])


def find_flaws(
    y: Tensor,
    valid: Tensor,
    stated: Tensor,
    kernel: Tensor,
    fills: Collection[float],
    white: float | None,
    banded: bool,
) -> Flaws:
    """The flaws of `(samples, *space)`.

    Args:
        y: The data.
        valid: True where they count.
        stated: The noise as far as it is known; see `find_outliers`.
        kernel: The PSF.
        fills: The values of fills that other blocks of the sample have shown.
        white: The level at which those were clipped, if any.
        banded: Whether to look for offsets between rows or columns.
    """
    if y.ndim < 3 or min(y.shape[-2:]) < _LEAST_SIDE:
        return Flaws.none(valid)
    judged = valid & (total(valid) >= _LEAST_SIDE**2)
    planes, good, stated = (values.reshape(len(y), -1, *y.shape[-2:]) for values in (y, judged, stated))
    kernel = focal_plane(kernel)
    filled, clipped, levels = find_plateaus(planes, good, kernel, fills, white)
    good = good & ~filled & ~clipped
    outliers, lines = find_outliers(planes, good, kernel, stated)
    good = good & ~outliers
    planes = torch.where(good, planes, 0)
    mosaic = _is_mosaic(planes, good)
    banding = [offsets * ~mosaic for offsets in find_banding(planes, good, kernel)] if banded else []
    filled, clipped, outliers, *banding = (
        one.reshape(*y.shape[:-2], *one.shape[-2:]) for one in (filled, clipped, outliers, *banding)
    )
    return Flaws(filled, clipped, outliers, banding, lines, mosaic.flatten(), levels)


def _is_mosaic(planes: Tensor, valid: Tensor) -> Tensor:
    """Whether the four pixels of each 2×2 block differ in a way that no slope of the scene explains."""
    height, width = (2 * ((n - 1) // 2) for n in planes.shape[2:])
    checker = planes.diff(dim=2).diff(dim=3)[..., :height, :width]
    seen = valid[..., 1:, :] & valid[..., :-1, :]
    seen = (seen[..., 1:] & seen[..., :-1])[..., :height, :width]
    signs = 1 - 2 * ((torch.arange(height)[:, None] + torch.arange(width)) % 2).to(planes)
    pattern = checker * signs
    least = torch.maximum(_MOSAIC * sample_deviation(planes, valid), 0.5 * sample_deviation(pattern, seen))
    return (total(seen) > _LEAST_SIDE**2) & (average(pattern, seen).abs() > least)
