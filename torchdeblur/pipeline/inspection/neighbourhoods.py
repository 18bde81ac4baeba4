"""Statistics of small neighbourhoods in planes `(..., H, W)`, and of whole samples."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.batch import average, largest
from ...noise.robust import robust_std

# A median is taken from about this many values.
_ENOUGH = 2**17


def _shifts(planes: Tensor, axis: int) -> list[Tensor]:
    length = planes.shape[axis]
    places = torch.arange(-1, length + 1, device=planes.device)
    padded = planes.index_select(axis, places.clamp(0, length - 1))
    return [padded.narrow(axis, start, length) for start in range(3)]


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))


def median3(planes: Tensor) -> Tensor:
    """The median of each 3×3 window, from its sorted columns. Edges repeat, so a slope is its own median."""
    a, b, c = _shifts(planes, -2)
    low, high = torch.minimum(torch.minimum(a, b), c), torch.maximum(torch.maximum(a, b), c)
    lows, highs = _shifts(low, -1), _shifts(high, -1)
    return _middle(
        torch.maximum(torch.maximum(lows[0], lows[1]), lows[2]),
        _middle(*_shifts(_middle(a, b, c), -1)),
        torch.minimum(torch.minimum(highs[0], highs[1]), highs[2]),
    )


def local_mean(planes: Tensor, side: int) -> Tensor:
    """The mean over about `side` × `side` pixels, from blocks, for `(samples, planes, H, W)`."""
    shape = planes.shape[-2:]
    blocks = functional.avg_pool2d(planes, [min(side, n) for n in shape], ceil_mode=True)
    return functional.interpolate(blocks, shape, mode="bilinear")


def thinned(values: Tensor, valid: Tensor) -> Tensor:
    """Enough of each sample's values for a median, with NaN for the invalid ones, as `(samples, values)`."""
    kept = torch.where(valid, values, torch.nan).flatten(1)
    # An odd stride, so that it does not follow a column or one colour of a mosaic.
    return kept[:, :: kept.shape[1] // _ENOUGH | 1]


def sample_deviation(values: Tensor, valid: Tensor) -> Tensor:
    """The standard deviation of each sample's valid values, whatever their scale."""
    values = torch.where(valid, values, 0)
    centred = (values - average(values, valid)) * valid
    unit = largest(centred.abs()).clamp_min(1e-30)
    return unit * average((centred / unit).square(), valid).sqrt()


def robust_deviation(values: Tensor, valid: Tensor) -> Tensor:
    """The standard deviation of the bulk of each sample's values round zero, leaving out exact zeros."""
    return robust_std(thinned(values, valid & (values != 0))).nan_to_num(0).reshape(-1, 1, 1, 1)
