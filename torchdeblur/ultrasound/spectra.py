"""The resolution cell and the power spectrum of the PSF, from the speckle of frames `(samples, depth, line)`.

No shape depends on the data, so a batch's samples are independent, and nothing is read from a device.
"""

import math

import torch
from torch import Tensor

from .._utils.batch import TINY, average, largest, quantile, root
from ..metrics.ultrasound import full_width
from ..operators.fourier import fast_size, filtered, pad, power

# The first guess at the cell, in samples down and across, and the rounds that improve it.
_FIRST_CELL, _ROUNDS = (6.0, 4.0), 2
# The σ of the window on the autocorrelation, in cells, and at least in samples: that of Hann patches of 8
# cells.
_LAGS, _LEAST_LAGS = 1.6, 3.2
# Lines are undersampled if the cell is narrower than this, and are then not deconvolved across.
_LEAST_LINES = 3.0
# The noise is this many times the lower quartile of the spectrum along depth.
_NOISE_MARGIN = 4.0


def smoothed(values: Tensor, sigma: Tensor) -> Tensor:
    """The local mean under a Gaussian whose σ is `(samples, 2)`."""
    depth, lines = values.shape[1:]
    shape = [fast_size(length * 5 // 4 + 8) for length in (depth, lines)]
    down, across = torch.fft.fftfreq(shape[0]).to(values)[:, None], torch.fft.rfftfreq(shape[1]).to(values)
    response = _gaussian(down, across, 1 / (2 * math.pi * sigma))
    total, count = (
        filtered(pad(one, (0, 0), shape), response)[:, :depth, :lines]
        for one in (values, torch.ones_like(values))
    )
    return total / count


def flattened(echoes: Tensor, cell: Tensor) -> Tensor:
    """The echoes over their local root mean square, so that no bright target rules the spectrum."""
    # The floor is above the rounding errors of the transform.
    return (
        echoes
        / (
            smoothed(power(echoes), 2 * cell).relu() + 1e-6 * power(echoes).mean((1, 2), keepdim=True) + TINY
        ).sqrt()
    )


def cell_of(echoes: Tensor) -> Tensor:
    """The widths at half maximum of the speckle's autocorrelation, `(samples, 2)`."""
    cell = echoes.real.new_tensor(_FIRST_CELL).expand(len(echoes), 2)
    depth, lines = echoes.shape[1:]
    for _ in range(_ROUNDS):
        lags = root(power(torch.fft.ifft2(power(torch.fft.fft2(flattened(echoes, cell))))))
        widths = full_width(lags[:, : depth // 2, 0]), full_width(lags[:, 0, : lines // 2])
        cell = torch.stack(
            [one.nan_to_num(n / 4).clamp(1, n / 4) for one, n in zip(widths, (depth, lines), strict=True)], 1
        )
    return cell


def psf_power(flat: Tensor, cell: Tensor) -> Tensor:
    """|OTF|² with a peak of 1, by Blackman and Tukey's estimate, from flattened, zero-padded echoes."""
    down, across = (torch.fft.fftfreq(length, 1 / length).to(cell) for length in flat.shape[1:])
    window = _gaussian(down[:, None], across, (_LAGS * cell).clamp_min(_LEAST_LAGS))
    found = torch.fft.fft2(torch.fft.ifft2(power(torch.fft.fft2(flat))) * window).real.relu() + TINY
    found = torch.where(cell[:, 1, None, None] < _LEAST_LINES, found.mean(2, keepdim=True), found)
    return found / largest(found)


def noise_of(spectrum: Tensor) -> Tensor:
    """The noise's power beside the PSF's peak. Frequencies that a filter has emptied are left out."""
    profile = spectrum.amax(2, keepdim=True)
    return _NOISE_MARGIN * quantile(profile, profile > 1e-5, 0.25)


def mean(values: Tensor) -> Tensor:
    """Each sample's mean."""
    return average(values, torch.ones_like(values))


def _gaussian(down: Tensor, across: Tensor, sigma: Tensor) -> Tensor:
    return torch.exp(
        -0.5 * ((down / sigma[:, 0, None, None]).square() + (across / sigma[:, 1, None, None]).square())
    )
