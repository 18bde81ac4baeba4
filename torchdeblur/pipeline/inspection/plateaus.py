"""Regions of one exact value: a fill that stands for no data, or highlights that were clipped.

A dark field, a black surround and the paper of a drawing are constant too. They are told apart by their edge,
which the PSF has blurred, and by the absence of noise round them.
"""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.batch import total
from ...noise import details, robust_sigma
from ...operators.morphology import dilated, eroded

# The commonest values of constant 3×3 windows are looked at, if they cover this many pixels.
_VALUES, _LEAST_PIXELS = 3, 30
# An edge is sharper than the PSF if, two pixels in, it has risen this fraction of the way from where a
# blurred edge would be to its full height. That height must be this many times the noise.
_SHARP, _ABOVE_NOISE = 0.6, 5.0
# An edge is judged at its median, and at its brightest parts, where it cuts objects on a dark field.
_QUANTILES = (0.5, 0.9, 0.98)
# Beside a fill that lies in the noise, at least the first fraction of the pixels is on each side of its
# value, and at most the second equals it. In a region that rounding made flat, many do.
_EACH_SIDE, _EQUAL = 0.25, 0.02
# Interpolation mixes a fill into this many pixels beside it.
_FRINGE = 2
# Data have noise if it is above these fractions of their range and of a grey level. Rounding gives 0.29.
_NOISY, _ROUNDING = 0.0015, 0.6
# The most pixels above a clipping level, as a fraction of those at it.
_ABOVE_WHITE = 0.01


class Plateaus(NamedTuple):
    """Maps of the filled and the clipped pixels, and the values of each sample's fills."""

    filled: Tensor
    clipped: Tensor
    fills: list[set[float]]


def focal_plane(kernels: Tensor) -> Tensor:
    """The plane of a PSF with the highest peak, at a sum of 1. No plane of a volume is sharper."""
    planes = kernels.reshape(-1, *kernels.shape[-2:])
    plane = planes[planes.flatten(1).amax(1).argmax()]
    return plane / plane.sum()


def find_plateaus(
    planes: Tensor, valid: Tensor, psf: Tensor, known: Collection[float] = (), white: float | None = None
) -> Plateaus:
    """The plateaus of `(samples, planes, H, W)` under a 2-D PSF.

    The `known` values are fills for certain, unless they are the `white` at which the data were clipped.
    """
    found = Plateaus(torch.zeros_like(valid), torch.zeros_like(valid), [set() for _ in planes])
    planes = torch.where(valid, planes, torch.nan)
    flat = (dilated(planes, 1) == planes) & (eroded(planes, 1) == planes)
    for index, count in enumerate(total(flat).flatten().tolist()):
        if count >= (1 if known else _LEAST_PIXELS):
            filled, fills = _fills(planes[index], valid[index], flat[index], psf, known, white)
            if (rest := valid[index] & ~filled).any() or known:
                found.filled[index], found.fills[index] = filled, fills
            if rest.any():
                found.clipped[index] = _clipped(planes[index].nan_to_num(0), rest, flat[index])
    if white is not None:
        found.clipped.logical_or_(~found.filled & (planes == white))
    return found


def _fills(
    planes: Tensor, valid: Tensor, flat: Tensor, psf: Tensor, known: Collection[float], white: float | None
) -> tuple[Tensor, set[float]]:
    filled, fills = torch.zeros_like(valid), set()
    levels, counts = planes[flat].unique(return_counts=True)
    commonest = levels[counts.argsort(descending=True)[: min(_VALUES, int((counts >= _LEAST_PIXELS).sum()))]]
    planes = planes.nan_to_num(0)
    for level in dict.fromkeys(one for one in (*known, *commonest.tolist()) if one != white):
        region = dilated(flat & (planes == level), 1)
        heights, rest = planes - level, valid & ~filled
        if (
            level in known
            or _lies_in_noise(heights, region, rest)
            or _has_sharp_edge(heights, region, rest, psf)
        ):
            # The thin tips of a wedge hold no 3×3 window.
            for _ in range(4):
                region = dilated(region, 4) & (planes == level)
            filled |= dilated(region, _FRINGE) & valid
            fills.add(level)
    return filled, fills


def _clipped(planes: Tensor, valid: Tensor, flat: Tensor) -> Tensor:
    """The highest plateau, if no more than a few hot pixels lie above it."""
    low, top = planes[valid].min(), torch.where(flat & valid, planes, -torch.inf).max()
    clipped, above = valid & (planes == top), (valid & (planes > top)).sum()
    if (flat & clipped).sum() < _LEAST_PIXELS or low == top or above > _ABOVE_WHITE * clipped.sum():
        return torch.zeros_like(valid)
    quantum = top - planes[valid & (planes < top)].max()
    noise = _noise(planes - low, valid & ~dilated(flat, 2))
    return clipped & (noise > torch.maximum(_NOISY * (top - low), _ROUNDING * quantum))


def _noise(planes: Tensor, valid: Tensor) -> Tensor:
    unit = planes[valid].abs().mean().nan_to_num(1).clamp_min(1e-30)
    stacked = (values.flatten(0, 1)[None] for values in (planes * valid / unit, valid.to(planes)))
    return robust_sigma(details(*stacked)).flatten()[0] * unit


def _lies_in_noise(heights: Tensor, region: Tensor, valid: Tensor) -> bool:
    """Whether noise about a region's own value starts at its edge, as round zeros in a subtracted sky."""
    ring = valid & dilated(region, _FRINGE + 1) & ~dilated(region, _FRINGE)
    near = heights[ring]
    if len(near) < _LEAST_PIXELS or min((near > 0).sum(), (near < 0).sum()) < _EACH_SIDE * len(near):
        return False
    # Without noise, the ring of a grey shape between a lighter and a darker one has both signs too.
    noise = _noise(heights, valid & ~dilated(region, _FRINGE))
    return bool((near == 0).sum() < _EQUAL * len(near)) and bool(near.abs().median() < 2 * noise)


def _has_sharp_edge(heights: Tensor, region: Tensor, valid: Tensor, psf: Tensor) -> bool:
    """Whether the pixels just outside a region are as far from its value as those well outside."""
    # The fraction of its height that an edge reaches two pixels from its foot, along the PSF's wider axis.
    profile = min(psf.sum(0), psf.sum(1), key=lambda line: float(line.square().sum()))
    rising = profile[profile > 0.05 * profile.max()].cumsum(0)
    expected = float(rising[min(_FRINGE, len(rising) - 1)])
    if expected > 0.8:
        return False
    inner, outer = dilated(region, _FRINGE), dilated(region, max(len(rising), 2 * _FRINGE))
    near, far = valid & inner & ~dilated(region, _FRINGE - 1), valid & dilated(outer, 1) & ~outer
    # A blurred edge goes on rising in the next few pixels too, even where the object is a thin one.
    between = valid & dilated(inner, 2) & ~dilated(inner, 1)
    if min(near.sum(), far.sum(), between.sum()) < _LEAST_PIXELS:
        return False
    near_height, far_height, between_height = (_levels(heights[ring]) for ring in (near, far, between))
    sharp = near_height > (expected + _SHARP * (1 - expected)) * torch.maximum(far_height, between_height)
    least = torch.maximum(
        _ABOVE_NOISE * _noise(heights, valid & ~inner), 0.1 * heights[valid & ~inner].abs().mean()
    )
    return bool((sharp & (near_height > least)).any())


def _levels(heights: Tensor) -> Tensor:
    """The `_QUANTILES` of the absolute heights along an edge."""
    ordered = heights.abs().sort().values
    return ordered[[int(quantile * len(ordered)) for quantile in _QUANTILES]]
