"""B-mode pictures of echoes."""

from typing import Any

import torch
from torch import Tensor

from .._utils.batch import largest
from .._utils.checks import flag, positive, whole_number
from .._utils.conversions import as_echoes
from ..operators.baseband import demodulated, upsampled
from ..operators.fourier import power
from ..priors.local_laplace import LocalLaplaceDenoiser
from .signals import to_iq

# The noise level that despeckling is told of, in dB. Speckle's own is 5.6, but it is not white.
_SPECKLE = 8.0


def bmode(
    echoes: Any,
    dynamic_range: float = 60.0,
    *,
    despeckle: bool = False,
    upsample: int = 1,
    reference: float | None = None,
) -> Tensor:
    """The envelope in decibels, as a picture. It is not scan-converted.

    Args:
        echoes: IQ or RF data.
        dynamic_range: The decibels from white down to black.
        despeckle: Shrink the dual-tree wavelet coefficients of the decibels, as the multi-frame paper does.
            That lifts a lesion's gCNR, and gives up most of the resolution that deconvolution gained.
        upsample: Interpolate the complex data by this factor first. Use 2 for a deconvolved frame, whose
            envelope is finer than its samples.
        reference: The envelope that is white; by default each frame's largest.

    Returns:
        Values in [0, 1].

    Raises:
        ValueError: Real data are not RF; see `to_iq`.

    Shape:
        `(..., depth, line)` in, and each of those two `upsample` times as long out.

    Examples:
        >>> bmode(torch.tensor([[1000, 100j, -10, 0.1]])).round(decimals=2)
        tensor([[1.0000, 0.6700, 0.3300, 0.0000]])
    """
    data, span = as_echoes("echoes", echoes), positive("dynamic_range", dynamic_range)
    data = torch.where(data.isfinite(), data, 0) if data.is_complex() and data.ndim > 1 else to_iq(data)
    frames = data.reshape(-1, *data.shape[-2:])
    white = largest(frames.abs()).clamp_min(1e-30) if reference is None else positive("reference", reference)
    frames = frames / white
    if whole_number("upsample", upsample) > 1:
        frames = upsampled(demodulated(demodulated(frames), 2), upsample)
    # The floor lies below black, so that despeckling sees the dark speckle but no infinity.
    decibels = 10 * power(frames).clamp_min(10 ** (-min(span + 20, 300) / 10)).log10()
    if flag("despeckle", despeckle):
        decibels = LocalLaplaceDenoiser().to(decibels.device)(decibels, _SPECKLE)
    return (1 + decibels / span).clamp(0, 1).reshape(*data.shape[:-2], *frames.shape[1:])
