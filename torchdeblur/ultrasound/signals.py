"""A caller's RF or IQ data as complex frames, or the reason why they are neither."""

import math
from typing import Any

import torch
from torch import Tensor

from .._utils.batch import TINY, largest
from .._utils.conversions import as_echoes
from .._utils.errors import InputError
from .._utils.messages import warn
from .._utils.tracing import readable
from ..operators.baseband import carrier, demodulated
from ..operators.fourier import fast_size, power

_LEAST_SHAPE = (32, 8)
# RF's drift is ramped out from half of this frequency to the whole, in cycles a sample; or of a third of the
# carrier, if that is lower.
_DRIFT = 0.04
# RF has this fraction of its power above `_LOWEST` in a band that stands this many times above the gap below
# that band.
_IN_BAND, _PROMINENCE, _LOWEST = 0.2, 3.0, 0.015
# An image's lowest tenth of frequencies holds over this fraction of its power; that of white noise, a tenth.
_LOW_PASS = 0.2
# An envelope is skewed by more than this, and RF by nothing.
_SKEWED = 0.5


def to_iq(rf: Any) -> Tensor:
    """Baseband IQ data from beamformed RF, with no sampling rate needed.

    This is the analytic signal along depth, without slow drift and without each frame's mean frequency. It is
    not decimated. Its magnitude is the envelope, and complex data come back as they are.

    Args:
        rf: RF data, before scan conversion. NaN counts as no echo.

    Returns:
        Complex data.

    Raises:
        ValueError: The data are an envelope or a B-mode image, have their axes swapped, are blank, or are
            smaller than 32 by 8.

    Shape:
        `(..., depth, line)` in and out.

    Examples:
        >>> depth = torch.arange(128.0)[:, None].expand(-1, 8)
        >>> pulse = 5 * torch.exp(-(((depth - 64) / 6) ** 2))
        >>> torch.allclose(to_iq(pulse * torch.cos(1.5 * depth)).abs(), pulse, atol=0.01)
        True
    """
    data = as_echoes("the echo data", rf)
    if data.ndim < 2 or any(n < least for n, least in zip(data.shape[-2:], _LEAST_SHAPE, strict=True)):
        raise InputError(
            f"echoes of shape {tuple(data.shape)} are too small: the last two axes are depth and line, "
            f"and need at least {_LEAST_SHAPE[0]} and {_LEAST_SHAPE[1]} samples"
        )
    if not data.numel():
        return data + 0j
    frames = torch.where(data.isfinite(), data, 0).reshape(-1, *data.shape[-2:])
    # Scaled to a peak of 1, so that no square overflows.
    peak = largest(frames.abs()).detach().clamp_min(torch.finfo(frames.real.dtype).tiny)
    if readable(frames):
        _check((frames / peak).detach())
    return (frames if frames.is_complex() else peak * _baseband(frames / peak)).reshape(data.shape)


def _baseband(rf: Tensor) -> Tensor:
    depth, length = rf.shape[1], fast_size(rf.shape[1] + 32)
    spectrum = torch.fft.fft(rf - rf.mean(1, keepdim=True), length, 1)
    frequency = torch.fft.fftfreq(length).to(rf)[:, None]
    # Weighted by the frequency, the mean is little moved by drift.
    rough = carrier(torch.fft.ifft(spectrum * frequency.relu(), dim=1)).abs().detach() / (2 * math.pi)
    ramp = (2 * frequency / (rough / 3).clamp(1e-3, _DRIFT) - 1).clamp(0, 1)
    return demodulated(torch.fft.ifft(2 * ramp * spectrum, dim=1)[:, :depth])


def _check(frames: Tensor) -> None:
    varied = (frames != frames[:, :1]).flatten(1).any(1)
    if not varied.any():
        raise InputError("the frames are blank: nothing changes along their depth")
    if not varied.all():
        warn(f"{int((~varied).sum())} of {len(frames)} frames are blank")
    if frames.is_complex() and frames.imag.any():
        if frames.shape[2] > 1.5 * frames.shape[1]:
            warn(
                f"the frames have {frames.shape[2]} lines but only {frames.shape[1]} samples in depth; "
                "are their axes swapped?"
            )
        return
    real = frames.real[varied]
    (deep, low), (across, _) = _power_fractions(real), _power_fractions(real.mT)
    centred = real - real.mean()
    one_sided = real.min() >= 0 and centred.pow(3).mean() > _SKEWED * centred.square().mean() ** 1.5
    if across > _IN_BAND >= deep:
        raise InputError(
            "the axes are swapped: the pulse oscillates along the last, but they must be (depth, line)"
        )
    if one_sided or frames.is_complex() or (deep <= _IN_BAND and low > _LOW_PASS):
        raise InputError(
            "the data have no carrier or phase, so they are an envelope or a B-mode image, which is not "
            "a linear blur; give RF or complex IQ data, or use torchdeblur video for a B-mode clip"
        )


def _power_fractions(frames: Tensor) -> tuple[float, float]:
    """The fractions of the power along the first axis of space in a pass band, and at low frequencies."""
    length = min(frames.shape[1], 256)
    segments = frames.unfold(1, length, max(1, length // 2))
    window = torch.hann_window(length).to(frames)
    profile = (
        power(torch.fft.rfft((segments - segments.mean(-1, keepdim=True)) * window)).flatten(0, -2).mean(0)
    )
    above = profile[max(2, math.ceil(_LOWEST * length)) :]
    in_band = (above - _PROMINENCE * above.cummin(0).values).relu().sum() / (above.sum() + TINY)
    return float(in_band), float(profile[: len(profile) // 10 + 1].sum() / (profile.sum() + TINY))
