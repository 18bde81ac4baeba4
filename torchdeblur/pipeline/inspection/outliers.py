"""Pixels that never passed the optics: hot and dead pixels, cosmic rays, dead lines and row banding.

All have power where the OTF has none, which no scene can give. So stars and beads, however sharp, are safe.
The planes here are `(samples, planes, H, W)`, and each sample is judged by itself.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.batch import apply, total
from ...noise import details, fit_model
from ...noise.robust import robust_std
from ...operators.canvas import fill
from ...operators.fourier import fast_size, filtered, power, transfer_function
from ...operators.morphology import dilated
from .neighbourhoods import local_mean, median3, robust_deviation, sample_deviation, thinned

# The stop band is where |OTF|² is below this. It must hold this fraction of the frequencies.
_STOP_BAND, _LEAST_FRACTION = 1e-3, 0.03
# An outlier lies this many standard deviations out, and this fraction of the image's standard deviation.
_DEVIATIONS, _LEAST_HEIGHT = 6.0, 0.1
# Its stop band holds at least this fraction of what a lone pixel of its height has there.
_LONE = 0.4
# It is this many times sharper than the peak of the PSF.
_SHARPER = 1.5
# If the PSF's peak holds this fraction of its light, a slightly narrower star is far sharper. An outlier is
# then also sharper than this power of the PSF, which is 0.63 as wide.
_UNDERSAMPLED, _NARROWED = 0.125, 2.5
# On the frame's edge a mere slope has power in the stop band, so there it is twice as steep as the slope.
_AT_EDGE = 2.0
_ROUNDS = 3
# A row or column with this fraction of outliers is dead as a whole.
_DEAD_LINE = 0.3
# Lines are banded if their offsets are this many times what the noise would give. The offsets are removed
# wherever |OTF|² is below the second figure.
_BANDED, _BANDING_STOP_BAND = 4.0, 0.1
# Offsets below this fraction of the noise do no harm.
_FAINT = 0.5


def stop_band(planes: Tensor, psf: Tensor, level: float = _STOP_BAND) -> tuple[Tensor, Tensor]:
    """What the PSF cannot have let through; and the fraction of a lone pixel's height that is in it."""
    (height, width), reach = planes.shape[2:], min(max(psf.shape), min(planes.shape[2:]) - 1)
    padded = functional.pad(planes.flatten(0, 1), (reach,) * 4, "reflect")
    more = [fast_size(n) - n for n in padded.shape[1:]]
    padded = functional.pad(padded, (0, more[1], 0, more[0]), "replicate")
    # Where opposite edges differ in level, the FFT sees a step, whose ringing would pass for banding.
    for axis, other in ((1, 2), (2, 1)):
        profile = padded.mean(other, keepdim=True)
        step = profile.narrow(axis, -1, 1) - profile.narrow(axis, 0, 1)
        ramp = torch.linspace(0, 1, padded.shape[axis], dtype=padded.dtype, device=padded.device)
        padded = padded - step * ramp.unsqueeze(other - 1)
    gain = power(transfer_function(psf[None], padded.shape[1:]))
    response = (1 - gain).relu() / (1 + (gain / level) ** 4)
    found = filtered(padded, response)[:, reach : reach + height, reach : reach + width]
    return found.unflatten(0, planes.shape[:2]), response.mean()


def find_outliers(planes: Tensor, valid: Tensor, psf: Tensor, stated: Tensor) -> tuple[Tensor, Tensor]:
    """True at the outliers under a 2-D PSF, and each sample's count of whole lines among them.

    `stated` is the noise's standard deviation at each pixel as far as the caller knows it, and otherwise 0.
    """
    found = torch.zeros_like(valid)
    centre = thinned(planes, valid).nanmedian(1).values.nan_to_num(0).reshape(-1, 1, 1, 1)
    planes = torch.where(valid, planes, centre)
    typical = median3(planes)
    planes = torch.where(valid, planes, _filled(typical, valid))
    deviation = sample_deviation(typical, valid)
    valid, deviation = valid & (deviation > 0), torch.where(deviation > 0, deviation, 1)
    planes = (planes - centre) / deviation
    # With mirrored edges, the outermost line is outvoted too.
    mirrored = median3(functional.pad(planes, (1,) * 4, "reflect"))[..., 1:-1, 1:-1]
    for axis in (2, 3):
        found |= _constant_lines(planes, mirrored, axis) & valid
    planes = torch.where(found, mirrored, planes)
    sharpest = _SHARPER * _peak_sharpness(psf)
    if psf.max() > _UNDERSAMPLED * psf.sum():
        sharpest = max(sharpest, _peak_sharpness((psf / psf.max()).relu() ** _NARROWED))
    least = torch.full_like(planes[0, :1], max(sharpest, _AT_EDGE))
    least[:, 1:-1, 1:-1] = sharpest
    # Beside a large hole, the hole's own filling has power in the stop band.
    hole = ~dilated(valid, 1)
    judged, model = valid & ~dilated(hole, 3), None
    for _ in range(_ROUNDS):
        median = median3(planes)
        height = planes - median
        if model is None:
            tamed = torch.where(height.abs() > _DEVIATIONS * robust_deviation(height, valid), median, planes)
            model = fit_model(details(tamed.flatten(1, 2), valid.flatten(1, 2).to(planes)))
            model = apply(lambda field: field[..., None], model)
        # Photon noise is judged at the pixel's own level, so that a few photons in the dark do not stand out.
        noise = model.variance(torch.maximum(planes, median)).sqrt().maximum(stated / deviation)
        new = judged & ~found & (height.abs() > (_DEVIATIONS * noise).clamp_min(_LEAST_HEIGHT))
        if not new.any():
            break
        forbidden, fraction = stop_band(planes, psf)
        if fraction < _LEAST_FRACTION:
            break
        usual = robust_deviation(forbidden, valid)
        usual = torch.maximum(usual, 1.25 * local_mean(forbidden.abs().clamp_max(5 * usual), 16))
        forbidden = forbidden * height.sign()
        new &= (forbidden > _DEVIATIONS * usual) & (forbidden > _LONE * fraction * height.abs())
        new &= torch.where(height > 0, _sharpness(planes, median), _sharpness(-planes, -median)) > least
        if not new.any():
            break
        found, planes = found | new, torch.where(new, median, planes)
    lines = [
        found.sum(axis, keepdim=True) > (_DEAD_LINE * valid.sum(axis, keepdim=True)).clamp_min(8)
        for axis in (2, 3)
    ]
    return valid & (found | lines[0] | lines[1]), (total(lines[0]) + total(lines[1])).flatten()


def _filled(planes: Tensor, valid: Tensor) -> Tensor:
    if valid.all():
        return planes
    return fill((planes * valid).flatten(0, 1), valid.flatten(0, 1).to(planes)).reshape(planes.shape)


def _constant_lines(planes: Tensor, median: Tensor, axis: int) -> Tensor:
    """Lines of one value that run through a scene which varies along them, as a grating does not."""
    constant, even = (
        one.amax(axis, keepdim=True) == one.amin(axis, keepdim=True) for one in (planes, median)
    )
    return constant & ~even & ((planes - median).abs().mean(axis, keepdim=True) > _LEAST_HEIGHT)


def _sharpness(planes: Tensor, median: Tensor) -> Tensor:
    """A pixel's height above its 3×3 median, against that median's above the lowest nearby."""
    return (planes - median) / (median + dilated(-median, 2)).clamp_min(1e-6)


def _peak_sharpness(psf: Tensor) -> float:
    around = functional.pad(psf[None], (2,) * 4)
    return float(_sharpness(around, median3(around)).flatten()[around.argmax()].clamp_max(10))


def find_banding(planes: Tensor, valid: Tensor, psf: Tensor) -> list[Tensor]:
    """The offsets of the rows and of the columns, as far as a restoration would amplify them; mostly zero."""
    planes, offsets = _filled(planes, valid), [torch.zeros_like(planes.narrow(axis, 0, 1)) for axis in (3, 2)]
    forbidden, fraction = stop_band(planes, psf)
    # Below this, the offsets are rounding errors of noise-free data.
    rounding = 2e-3 * sample_deviation(planes, valid)
    for axis in (3, 2) if fraction >= _LEAST_FRACTION and min(planes.shape[2:]) >= 32 else ():
        lines = _medians(forbidden, valid, axis)
        noise = robust_deviation(forbidden - lines, valid)
        least = torch.maximum(max(_BANDED * 1.25 / planes.shape[axis] ** 0.5, _FAINT) * noise, rounding)
        banded = robust_std(lines).view_as(least) > least
        if banded.any():
            offsets[3 - axis] = banded * _medians(stop_band(planes, psf, _BANDING_STOP_BAND)[0], valid, axis)
    return offsets


def _medians(values: Tensor, valid: Tensor, axis: int) -> Tensor:
    return torch.where(valid, values, torch.nan).nanmedian(axis, keepdim=True).values.nan_to_num(0)
