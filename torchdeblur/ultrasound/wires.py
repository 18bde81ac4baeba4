"""The PSF that a wire's echo shows."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._utils.errors import InputError
from ..metrics.resolution import peak_near, point_width, taper
from ..operators.baseband import moved
from .signals import to_iq
from .spectra import cell_of, smoothed

# The echo is kept to this many resolution cells from its peak.
_CELLS = 4
# A wire's peak is at least this many times the typical envelope round it: 18 dB, which speckle never reaches.
_LEAST_CONTRAST = 8.0


def psf_from_wire(echoes: Any, point: Sequence[float] | None = None) -> Tensor:
    """The echo of a wire or another point target, centred, to give `EchoDeconvolution` the OTF's phase.

    It suits frames from the same probe, settings and sampling, and best those depths near its own.

    Args:
        echoes: One frame of RF or IQ data, of the same kind as the frames that are to be restored.
        point: The wire's row and column, to within 4 samples; by default the brightest echo's.

    Returns:
        The complex echo under a window, with a peak of 1 at index `size // 2`. It has no gradient.

    Raises:
        ValueError: The data are not one frame of echoes, or nothing there stands out of the speckle.

    Shape:
        - echoes: `(depth, line)`.
        - Output: `(h, w)`, about 8 resolution cells a side.

    Examples:
        >>> import torch, torchdeblur as td
        >>> parts = td.simulate.gaussian_noise(torch.zeros(2, 80, 80), sigma=1, seed=0)
        >>> parts[1, 30, 50] = 300
        >>> psf = psf_from_wire(torch.complex(*td.simulate.blur(parts, td.psf.gaussian(1.5))))
        >>> round(td.psf.fwhm(psf.abs())[0] / 2.355, 1)
        1.5
    """
    frame = to_iq(echoes).detach()
    if frame.ndim != 2:
        raise InputError(f"a wire is measured in one frame (depth, line), got shape {tuple(frame.shape)}")
    frame = frame / frame.abs().max()
    point = divmod(int(frame.abs().argmax()), frame.shape[1]) if point is None else point
    widths, centre, cell = point_width(frame, point), peak_near(frame, point), cell_of(frame[None])
    nearest = [min(round(at), length - 1) for at, length in zip(centre, frame.shape, strict=True)]
    typical = smoothed((frame[None].abs() + 1e-9).log(), 8 * cell)[0].exp()
    if not (frame[*nearest].abs() > _LEAST_CONTRAST * typical[*nearest] and widths.isfinite().all()):
        raise InputError(f"no wire stands out of the speckle at row {nearest[0]}, column {nearest[1]}")
    reach = (_CELLS * cell[0]).tolist()
    echo = moved((frame * taper(frame, centre, reach))[None], nearest[0] - centre[0], nearest[1] - centre[1])[
        0
    ]
    halves = [
        min(math.ceil(span), (length - 1) // 2) for span, length in zip(reach, frame.shape, strict=True)
    ]
    echo = echo.roll([half - at for half, at in zip(halves, nearest, strict=True)], (0, 1))
    return echo[: 2 * halves[0] + 1, : 2 * halves[1] + 1] / echo[*halves]
