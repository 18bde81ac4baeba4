"""The noise level that a restoration has to allow for, where a high-pass estimate would miss it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from statistics import median_low
from typing import NamedTuple

import numpy as np
import torch

from .._utils.batch import average
from .._utils.messages import each_image, note
from ..core.batch import Batch
from ..io.lazy import Box
from ..noise.spectrum import Spectrum, coloured_sigma, fit_spectrum
from ..tiling.job import Job, Sample
from .crops import looks
from .inspection import plain_kernel

# A sample is fitted on a crop of at most this many pixels, and not at all below the second count.
_FITTED_PIXELS, _LEAST_PIXELS = 2**18, 2**10
# Below this share of the image's standard deviation, the solvers' own floors already allow for it.
_NEGLIGIBLE = 0.015


class Fit(NamedTuple):
    """A crop of each of some samples, and the fit to their spectra."""

    samples: list[Sample]
    windows: list[Box]
    batch: Batch
    spectrum: Spectrum


@torch.no_grad()
def fit_samples(job: Job) -> list[Fit]:
    """The fits of the samples that are large enough."""
    fits = []
    for samples, windows, batch in looks(job, list(np.ndindex(*job.axes)), _FITTED_PIXELS, _LEAST_PIXELS):
        kernels = [plain_kernel(job, sample) for sample in (samples if job.psf.batch_shape else samples[:1])]
        batch = batch._replace(psf=torch.stack(kernels).to(batch.observed))
        fits.append(Fit(samples, windows, batch, fit_spectrum(batch.signal, batch.mask, batch.psf)))
    return fits


def fitted_sigmas(fits: Sequence[Fit]) -> dict[Sample, float]:
    """Each fitted sample's `Spectrum.sigma`."""
    pairs = (zip(fit.samples, fit.spectrum.sigma.tolist(), strict=True) for fit in fits)
    return dict(chain.from_iterable(pairs))


def with_effective_noise(job: Job, fits: Sequence[Fit]) -> Job:
    """The job with a `sigma` for each sample whose noise is not white, unless the noise was stated."""
    if job.sigma is not None or job.weighted:
        return job
    sigma = np.full(job.axes, np.nan)
    for samples, _, batch, spectrum in fits:
        spread = average((batch.signal - average(batch.signal, batch.mask)).abs(), batch.mask).flatten()
        fitted = coloured_sigma(spectrum, 0)
        for sample, level in zip(
            samples, fitted.where(fitted > _NEGLIGIBLE * spread, torch.nan).tolist(), strict=True
        ):
            sigma[sample] = level
    for image in each_image():
        levels = np.ravel(sigma[image])
        if found := levels[np.isfinite(levels)].tolist():
            which = "" if len(levels) == 1 else f" in {len(found)} of {len(levels)} samples"
            note(
                f"The noise is not white{which}, as after compression, resampling or under a PSF that is not "
                f"quite right; it is taken as sigma={median_low(found):.3g}"
            )
    return replace(job, sigma=torch.from_numpy(sigma)) if np.isfinite(sigma).any() else job
