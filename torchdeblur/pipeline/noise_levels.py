"""The noise level that a restoration has to allow for, where a high-pass estimate would miss it."""

from collections.abc import Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.batch import average
from .._utils.messages import note
from ..core.batch import Batch
from ..io.lazy import Box
from ..noise.spectrum import Spectrum, coloured_sigma, fit_spectrum
from .observation import Observation
from .windows import busiest_windows

# A sample is fitted on a window of at most this many pixels, and not at all below the second count.
_FITTED_PIXELS, _LEAST_PIXELS = 2**18, 2**10
# Below this fraction of the image's mean absolute deviation, the solvers' own floors already allow for it.
_NEGLIGIBLE = 0.015


class NoiseFit(NamedTuple):
    """A window of some samples, and the fit to their spectra."""

    samples: np.ndarray
    window: Box
    batch: Batch
    spectrum: Spectrum


@torch.no_grad()
def fit_noise(observation: Observation) -> list[NoiseFit]:
    """The fits of the samples that are large enough."""
    fits, (kernels, owners) = [], observation.kernels()
    for samples, window, batch in busiest_windows(
        observation, observation.samples, _FITTED_PIXELS, _LEAST_PIXELS
    ):
        own = kernels if len(kernels) == 1 else kernels[owners[samples].tolist()]
        batch = batch._replace(psf=own.to(batch.observed))
        fits.append(NoiseFit(samples, window, batch, fit_spectrum(batch.signal, batch.mask, batch.psf)))
    return fits


def effective_sigma(observation: Observation, fits: Sequence[NoiseFit]) -> Tensor | None:
    """The stated `sigma`; or else one for each sample whose noise is not white, and NaN for the others."""
    if observation.sigma is not None or observation.is_weighted:
        return observation.sigma
    sigma = np.full(len(observation.samples), np.nan)
    for samples, _, batch, spectrum in fits:
        deviation = average((batch.signal - average(batch.signal, batch.mask)).abs(), batch.mask).flatten()
        fitted = coloured_sigma(spectrum, 0)
        sigma[samples] = fitted.where(fitted > _NEGLIGIBLE * deviation, torch.nan).tolist()
    for samples in observation.files():
        if len(coloured := samples[np.isfinite(sigma[samples])]):
            which = "" if len(samples) == 1 else f" in {len(coloured)} of {len(samples)} samples"
            note(
                f"The noise is not white{which}, as after compression, resampling or under a PSF that is not "
                f"quite right; it is taken as sigma={median_low(sigma[coloured]):.3g}",
                "noise",
                observation.indices(coloured),
            )
    return torch.from_numpy(sigma).reshape(observation.axes) if np.isfinite(sigma).any() else None
