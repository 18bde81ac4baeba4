"""A score for blind results, whose position is only known up to a shift."""

import math
from typing import Any

import torch
from torch import Tensor

from .._utils.checks import positive, whole_number
from .._utils.errors import InputError
from .fidelity import paired

# Subpixel shifts per pixel.
_STEPS = 4


def aligned_psnr(
    estimate: Any, truth: Any, *, margin: int = 16, max_shift: int | None = None, data_range: float = 1.0
) -> Tensor:
    """The PSNR in dB at the best quarter-pixel shift of the estimate, after Levin et al. (2009).

    The estimate is interpolated linearly. Each index of the axes before the last two is a sample with its
    own shift.

    Args:
        estimate: The restored image.
        truth: The sharp image, of the same size.
        margin: The width of the border that is excluded.
        max_shift: The largest shift along each axis, at most `margin`, which is the default.
        data_range: The span of the intensities.

    Returns:
        The PSNR of each sample, in dB.

    Raises:
        ValueError: The image sizes differ, `max_shift` exceeds `margin`, or `margin` excludes every pixel.

    Shape:
        - estimate, truth: `(*batch, H, W)`. The batch axes broadcast.
        - Output: `(*batch,)`.

    References:
        Levin et al. (2009), [Understanding and evaluating blind deconvolution
        algorithms](https://doi.org/10.1109/CVPR.2009.5206815).

    Examples:
        The shift is not penalised, so only the offset of 0.01 counts.

        >>> truth = torch.rand(32, 32, generator=torch.Generator().manual_seed(0))
        >>> estimate = truth.roll((3, -2), (0, 1)) + 0.01
        >>> round(float(aligned_psnr(estimate, truth, margin=4)), 1)
        40.0
    """
    estimate, truth = torch.broadcast_tensors(*paired(estimate, truth, 2))
    margin = whole_number("margin", margin, 0)
    reach = margin if max_shift is None else whole_number("max_shift", max_shift, 0)
    if reach > margin or min(truth.shape[-2:]) <= 2 * margin:
        raise InputError(
            f"margin must be at least max_shift and leave some of the image, got margin={margin}, "
            f"max_shift={reach} and shape {tuple(truth.shape)}"
        )
    frame = truth.shape[-2:]
    pairs = zip(estimate.reshape(-1, *frame), truth.reshape(-1, *frame), strict=True)
    errors = torch.stack([_least_error(*pair, margin, reach) for pair in pairs]).reshape(truth.shape[:-2])
    return 10 * torch.log10(positive("data_range", data_range) ** 2 / errors)


def _least_error(estimate: Tensor, truth: Tensor, margin: int, reach: int) -> Tensor:
    """The mean squared error at the best integer shift, refined by subpixel shifts of up to one pixel."""
    height, width = (length - 2 * margin for length in truth.shape)
    inner = truth[margin : margin + height, margin : margin + width]

    def error(shift: tuple[float, float]) -> Tensor:
        window = estimate
        for axis, amount in enumerate(shift):
            start, fraction = margin + math.floor(amount), amount % 1
            first = window.narrow(axis, start, inner.shape[axis])
            window = (
                first.lerp(window.narrow(axis, start + 1, inner.shape[axis]), fraction) if fraction else first
            )
        return (window - inner).square().mean()

    whole = range(-reach, reach + 1)
    with torch.no_grad():
        shifts = [(row, column) for row in whole for column in whole]
        centre = shifts[int(torch.stack([error(shift) for shift in shifts]).argmin())]
    rows, columns = (
        [at + i / _STEPS for i in range(-_STEPS, _STEPS + 1) if abs(at + i / _STEPS) <= reach]
        for at in centre
    )
    return torch.stack([error((row, column)) for row in rows for column in columns]).min()
