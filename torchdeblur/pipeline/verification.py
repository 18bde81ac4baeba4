"""Whether a result can be believed, with no truth at hand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._utils.batch import average, highest, largest, total
from .._utils.errors import option
from ..noise.spectrum import frequencies, is_coloured, periodogram
from ..operators.fourier import filtered, power, transfer_function
from .noise_levels import NoiseFit
from .observation import Observation

# A result may hold this many times the power that the fit expects of the scene, since that is a power law.
_ALLOWED_POWER = 3.0
# It fails if its power beyond that is this fraction of the error that the fit expects of the input.
_EXCESS = 0.5
# It may pass the input's range by this many times what a point source of the input's height would.
_ALLOWED_RANGE = 3.0
# Where the noise is not white, a result may dip below zero by this fraction of the input's range.
_UNDERSHOOT = 0.4
# Blurred again, it may miss the data by this fraction of their standard deviation, beyond their noise.
_ALLOWED_RESIDUAL = 0.3
# It fails if its flux grows by over 5% when over 12% of the input is negative: noise was clipped.
_ALLOWED_FLUX, _NEGATIVE = 0.05, 0.12

_SYMPTOMS = {
    "range": "its values run far beyond the input's, as when the PSF is too wide or bad pixels are left",
    "ringing": "it rings far below zero, as when the PSF is too wide",
    "noise": "it holds much more fine detail than the data support, as when the PSF is too wide or the run "
    "too long",
    "residual": "blurred again it does not match the data, as when the PSF or the background is wrong",
    "flux": "it holds more flux than the data, since noise below the sky or background was clipped",
}


def described(symptom: str) -> str:
    """A symptom with its likely causes."""
    advice = f"; to measure it, give {option('target_fwhm', 'auto')}, or {option('method', 'cleanbeam')}"
    return _SYMPTOMS[symptom] + (advice if symptom == "flux" else "")


@torch.no_grad()
def symptoms(result: Any, observation: Observation, fits: Sequence[NoiseFit]) -> dict[int, str]:
    """The gravest symptom of each sample whose result fails a check."""
    found, restored = {}, replace(observation, y=result)
    for fit in fits:
        x = restored.read(fit.samples, fit.window)["y"].to(fit.batch.observed)
        checks = _checks(x, fit, uniform=not observation.psf.varies)
        failures = torch.stack([failed.flatten() for failed in checks.values()], 1).tolist()
        for sample, failed in zip(fit.samples, failures, strict=True):
            if any(failed):
                found[sample] = list(checks)[failed.index(True)]
    return found


def _checks(x: Tensor, fit: NoiseFit, uniform: bool) -> dict[str, Tensor]:
    """For each symptom, the gravest first, whether each sample shows it."""
    batch, spectrum = fit.batch, fit.spectrum
    mask, y = batch.mask, batch.signal
    mean, finite = average(y, mask), total(~x.isfinite()) == 0
    unit = largest(((y - mean) * mask).abs())
    varied = unit > 1e-5 * mean.abs()
    wild = largest(((x - mean) * mask).abs()) > _ALLOWED_RANGE * unit / largest(batch.psf)
    high, low, lowest = highest(y, mask), -highest(-y, mask), -highest(-x, mask)
    ringing = is_coloured(spectrum).view_as(low) & (low.clamp_max(0) - lowest > _UNDERSHOOT * (high - low))

    frequency, transfer = frequencies(y), transfer_function(batch.psf, y.shape[1:])
    scene, noise = spectrum.scene(frequency) / unit**2, spectrum.noise(frequency) / unit**2
    before, after = (periodogram(values / unit, mask) for values in (y, x))
    # The periodogram is smoothed first, or its own scatter would count as excess.
    for axis in range(1, y.ndim):
        before, after = (
            torch.stack([p.roll(by, axis) for by in range(-2, 3)]).mean(0) for p in (before, after)
        )
    excess = total((after - _ALLOWED_POWER * torch.maximum(scene, before)).relu())
    checks = {
        "range": ~finite | (varied & wild),
        "ringing": varied & ringing,
        "noise": varied & (excess > _EXCESS * total(power(1 - transfer) * scene + noise)),
    }
    if y.ndim == 3:
        gained, allowed = total((x - y) * mask), _ALLOWED_FLUX * total(y).abs()
        clipped = (average((y < 0).to(y), mask) > _NEGATIVE) & (
            gained > total(mask).sqrt() * spectrum.white.view_as(low)
        )
        checks["flux"] = varied & clipped & (gained > allowed)
    if not uniform:
        return checks

    # Only pixels whose light all comes from inside the crop, and from valid ones, can be predicted.
    inner = mask
    for axis, size in enumerate(batch.psf.shape[1:], start=1):
        places = torch.arange(y.shape[axis], device=y.device)
        inside = (places >= size // 2) & (places < y.shape[axis] - size // 2)
        inner = inner * inside.reshape(-1, *[1] * (y.ndim - 1 - axis))
    # A short run fits loosely, but better than the input does when it is taken for the scene.
    misfit, undone = (average(((filtered(v, transfer) - y) / unit).square(), inner) for v in (x, y))
    variance = average(((y - mean) / unit).square(), mask)
    allowed = 2 * total(noise) / noise[0].numel() + _ALLOWED_RESIDUAL**2 * variance
    return checks | {"residual": varied & (misfit > torch.maximum(allowed, undone))}
