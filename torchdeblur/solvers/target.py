"""The Gaussian PSF that a result is to have."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.batch import total
from .._utils.checks import positive
from .._utils.errors import InputError
from ..core.problem import Problem
from ..operators.fourier import spectrum
from ..operators.protocol import scene_power

Widths = float | list[float] | None
_FWHM = math.sqrt(8 * math.log(2))


def checked_widths(fwhm: float | Sequence[float] | None) -> Widths:
    """One width, a list of several, or `None`."""
    widths = None if fwhm is None else [positive("fwhm", one) for one in np.ravel(fwhm).tolist()]
    return widths[0] if widths and len(widths) == 1 else widths


def target_response(problem: Problem, fwhm: Widths, relative_width: float, factor: Tensor) -> Tensor:
    """The OTF for `fwhm` times `factor`, on the scene's canvas.

    With no `fwhm`, that is `relative_width` times the width of a Gaussian that has the PSF's noise-equivalent
    area.
    """
    like, dims = problem.observed.new_zeros(1, *problem.canvas.shape), len(problem.canvas.shape)
    widths: Any = fwhm
    if fwhm is None:
        power = scene_power(problem.blur)
        area = like.numel() / (total(power) + total(power[..., 1:]))
        widths = relative_width * _FWHM / math.sqrt(4 * math.pi) * area ** (1 / dims)
    elif isinstance(fwhm, list) and len(fwhm) != dims:
        raise InputError(f"fwhm needs one width, or one for each of {dims} axes; got {fwhm}")
    return gaussian_response(
        [width * factor for width in (widths if isinstance(widths, list) else [widths] * dims)], like
    )


def gaussian_response(fwhm: Sequence[float | Tensor], like: Tensor) -> Tensor:
    """The OTF of a sampled Gaussian with these widths along the axes, for images shaped like `like`."""
    exponent: Any = 0
    for axis, width in enumerate(fwhm, start=1):
        steps = torch.arange(like.shape[axis], dtype=like.dtype, device=like.device)
        steps = steps.reshape(-1, *[1] * (like.ndim - 1 - axis))
        exponent = exponent - 0.5 * (torch.minimum(steps, len(steps) - steps) * _FWHM / width).square()
    kernel = exponent.exp().reshape(-1, *like.shape[1:])
    return spectrum(kernel / total(kernel)).real
