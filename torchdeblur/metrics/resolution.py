"""The resolution of ultrasound echoes, measured on a wire or another point target."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils.checks import positive
from .._utils.conversions import as_echoes
from .._utils.errors import InputError
from ..operators.baseband import carrier, demodulated, moved, upsampled

# A point is measured in a window of this many samples each way, interpolated this finely.
_REACH, _FINE = 32, 8
# Its peak is sought within this many samples of where it is said to be.
_SEARCH = 4
# The echo that is copied reaches this many of its widths, with a flat top over half of that.
_COPIED = 3.0
_HALVINGS = 7


def point_width(echoes: Any, point: Sequence[float], *, level: float = 6.0) -> Tensor:
    """The axial and lateral width of a point's echo.

    Width alone proves nothing, since squaring an envelope narrows it 1.4 times. Quote `closest_pair` and
    `gcnr` with it.

    Args:
        echoes: IQ data, or a linear envelope, which interpolates less well. Not RF, and not decibels.
        point: The row and the column, to within 4 samples.
        level: How far below the peak the width is taken, in dB.

    Returns:
        The two widths in samples; NaN where the echo does not fall that far within 32 samples.

    Raises:
        ValueError: `echoes` is not one frame, or `point` lies outside it.

    Shape:
        - echoes: `(depth, line)`.
        - Output: `(2,)`.

    Examples:
        A Gaussian is 2.35 σ wide at −6 dB.

        >>> import torchdeblur as td
        >>> point_width(td.psf.gaussian((2.0, 3.0), 41), (20, 20)).round(decimals=1)
        tensor([4.7000, 7.1000])
    """
    envelope, (row, column) = _around(_frame(echoes, point), point)
    height = envelope[row, column] * 10 ** (-positive("level", level) / 20)
    lines = (envelope[:, column], row), (envelope[row], column)
    return (
        torch.stack(
            [_reach(line[at:], height) + _reach(line[: at + 1].flip(0), height) for line, at in lines]
        )
        / _FINE
    )


def closest_pair(
    echoes: Any, point: Sequence[float], method: Callable[[Tensor], Tensor] | None = None, *, dip: float = 1.3
) -> Tensor:
    """The least distance at which two copies of a point's echo, in phase, are told apart.

    The echo is replaced by the two copies in its own frame, which then goes through `method`. So a nonlinear
    method is measured as it is used.

    Args:
        echoes: IQ data, before any method.
        point: The row and the column of an isolated point, to within 4 samples.
        method: From a frame of IQ data to IQ data or an envelope of the same shape; by default none.
        dip: How far the envelope must fall between the two peaks, in dB.

    Returns:
        The axial and lateral distances in samples, to 2% of the point's width; at most 2.5 such widths.

    Raises:
        ValueError: `echoes` is not one frame, or there is no point at `point`.

    Shape:
        - echoes: `(depth, line)`.
        - Output: `(2,)`.

    References:
        [Rayleigh (1879)](https://doi.org/10.1080/14786447908639684), whose dip is 1.3 dB of intensity.

    Examples:
        Two Gaussians in phase need 2.6 σ.

        >>> import torchdeblur as td
        >>> closest_pair(td.psf.gaussian((2.0, 3.0), 65), (32, 32)).round()
        tensor([5., 8.])
    """
    frame, widths = _frame(echoes, point), point_width(echoes, point).tolist()
    if not all(map(math.isfinite, widths)):
        raise InputError(f"there is no point's echo at {tuple(point)}")
    centre = peak_near(frame, point)
    window = taper(frame, centre, [_COPIED * width for width in widths])
    echo = (frame * window)[None]
    # The copies are moved at baseband and then put back on the same carrier, so that they add in phase.
    base = demodulated(demodulated(echo), 2)
    rows, columns = (torch.arange(length).to(window) for length in frame.shape)
    turn = torch.exp(1j * (carrier(echo) * rows[:, None] + carrier(echo, 2) * columns))
    found = []
    for axis, width in enumerate(widths):
        low, high = 0.0, 2.5 * width
        for _ in range(_HALVINGS):
            gap = (low + high) / 2
            steps = [(side * gap / 2 * (axis == 0), side * gap / 2 * (axis == 1)) for side in (-1, 1)]
            pair = frame * (1 - window) + (turn * (moved(base, *steps[0]) + moved(base, *steps[1])))[0]
            result = as_echoes("the method's result", pair if method is None else method(pair)).detach()
            low, high = (low, gap) if _dip(result, centre, axis, gap) >= dip else (gap, high)
        found.append(high)
    return frame.real.new_tensor(found)


def peak_near(frame: Tensor, point: Sequence[float]) -> list[float]:
    """Where a frame's envelope peaks near a point, to an eighth of a sample."""
    return [start + at / _FINE for start, at in zip(_corner(point), _around(frame, point)[1], strict=True)]


def taper(frame: Tensor, centre: Sequence[float], reach: Sequence[float]) -> Tensor:
    """A Tukey window on a frame: 1 to half of `reach` from the centre on each axis, and 0 beyond `reach`."""
    each = zip(frame.shape, centre, reach, strict=True)
    far = ((torch.arange(length).to(frame.real) - at).abs() / span for length, at, span in each)
    down, across = (torch.sin(math.pi * (1 - one).clamp(0, 0.5)).square() for one in far)
    return down[:, None] * across


def _frame(echoes: Any, point: Sequence[float]) -> Tensor:
    frame = as_echoes("echoes", echoes).detach()
    if frame.ndim != 2:
        raise InputError(f"echoes must be one frame (depth, line), got shape {tuple(frame.shape)}")
    if len(point) != 2 or not all(0 <= at < length for at, length in zip(point, frame.shape, strict=True)):
        raise InputError(f"point must be a row and a column inside {tuple(frame.shape)}, got {tuple(point)}")
    return frame + 0j


def _corner(point: Sequence[float]) -> list[int]:
    return [max(0, round(at) - _REACH) for at in point]


def _around(frame: Tensor, point: Sequence[float]) -> tuple[Tensor, list[int]]:
    """The fine envelope of the window that starts at `_corner`, and the index of its peak near the point."""
    top, left = _corner(point)
    patch = frame[None, top : round(point[0]) + _REACH + 1, left : round(point[1]) + _REACH + 1]
    envelope = upsampled(demodulated(demodulated(patch + 0j), 2), _FINE)[0].abs()
    first = [
        max(0, round(_FINE * (at - start - _SEARCH))) for at, start in zip(point, (top, left), strict=True)
    ]
    near = envelope[first[0] :, first[1] :][: 2 * _FINE * _SEARCH + 1, : 2 * _FINE * _SEARCH + 1]
    return envelope, [
        start + at for start, at in zip(first, divmod(int(near.argmax()), near.shape[1]), strict=True)
    ]


def _reach(line: Tensor, height: Tensor) -> Tensor:
    """Where a line that starts at its peak first falls to a height."""
    after = int((line < height).int().argmax())
    return after - (height - line[after]) / (line[after - 1] - line[after]) if after else height * torch.nan


def _dip(frame: Tensor, centre: Sequence[float], axis: int, gap: float) -> float:
    """In dB, how far the envelope between two points falls below the lower of their peaks."""
    envelope = _around(frame, centre)[0]
    middle = [round(_FINE * (at - start)) for at, start in zip(centre, _corner(centre), strict=True)]
    line, at, reach = envelope.select(1 - axis, middle[1 - axis]), middle[axis], math.ceil(_FINE * gap * 0.75)
    line = line[max(0, at - reach) : at + reach + 1]
    lower = torch.minimum(line.cummax(0).values, line.flip(0).cummax(0).values.flip(0))
    return float(20 * (lower / line.clamp_min(1e-30)).max().log10())
