"""Fit a microscope's model to the image of a bead: a PSF without noise, and its aberrations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._utils.checks import whole_number
from .._utils.errors import InputError
from .optics import Sampling, microscope, voxel_of
from .spots import as_array, centre_of, peak_of, shell
from .zernike import NAMES

# Astigmatism, coma, trefoil and spherical aberration. Tilt and defocus are the bead's position.
TERMS = (5, 6, 7, 8, 9, 10, 11)
# The fit sees the model's default size round the bead, but no more voxels than this along an axis.
_MOST_SIDE = 49
_MOST_EVALUATIONS = 25


class PupilFit(NamedTuple):
    """What `fit_pupil` finds.

    Attributes:
        zernike: The aberrations in radians RMS, by Noll's index; `td.psf.widefield` takes them as they are.
        blur: The σ of the Gaussian that widens the bead's image beyond the model, in the unit of the voxels.
        misfit: The fraction of the image's energy, above its noise, that the model leaves unexplained.

    Examples:
        >>> PupilFit({11: 0.3}, 0.02, 0.01).describe()
        'spherical (11) +0.30'
    """

    zernike: dict[int, float]
    blur: float
    misfit: float

    def describe(self) -> str:
        """Name the aberrations.

        Returns:
            Each term's name, index and size.
        """
        return ", ".join(
            f"{NAMES.get(index, 'term')} ({index}) {size:+.2f}" for index, size in self.zernike.items()
        )


def fit_pupil(
    bead: Any,
    na: float,
    wavelength: float,
    refractive_index: float,
    voxel_size: Sequence[float],
    *,
    terms: Sequence[int] = TERMS,
    vectorial: bool = False,
    **optics: Any,
) -> PupilFit:
    """Find the Zernike terms that explain a stack of one bead, by weighted least squares.

    The bead's position, brightness and background are fitted too, and so is a Gaussian blur for its own size.
    The search starts from a perfect lens, and can fail beyond about 1 radian in all; `misfit` then shows it.

    Args:
        bead: A stack with one bead in it, or the average of several from `from_points`.
        na: Numerical aperture of the objective.
        wavelength: Emission wavelength, in the unit of `voxel_size`.
        refractive_index: Index of the immersion medium.
        voxel_size: Depth, height and width of a voxel.
        terms: The terms to fit, by Noll's index from 5.
        vectorial: As for `widefield`.
        **optics: `sample_index` and `depth`; and `excitation` with `pinhole` for a confocal microscope, or
            `thickness` for a light sheet. They are not fitted.

    Returns:
        The aberrations, and how well they explain the bead. No gradient passes through.

    Raises:
        ValueError: `bead` is no finite stack with a peak, or the optics are impossible.

    Shape:
        - bead: `(D, H, W)`.

    References:
        [Hanser et al. (2004)](https://doi.org/10.1111/j.0022-2720.2004.01393.x)

    Examples:
        >>> import torchdeblur as td
        >>> lens = (1.2, 0.52, 1.33, (0.25, 0.1))
        >>> bead = td.psf.widefield(*lens, 13, zernike={11: 0.3})
        >>> round(fit_pupil(bead, *lens, terms=[11]).zernike[11], 2)
        0.3
    """
    from scipy import ndimage, optimize

    pixels, voxel = as_array("bead", bead)[0], np.array(voxel_of(voxel_size))
    if pixels.ndim != 3 or min(pixels.shape) < 5 or not np.isfinite(pixels).all() or not np.ptp(pixels):
        raise InputError(
            f"bead must be a finite stack with a peak, 5 voxels a side or more; got {pixels.shape}"
        )
    terms = [whole_number("terms", index, 5) for index in terms]
    lens = microscope(voxel.tolist(), na, wavelength, refractive_index, vectorial=vectorial, **optics)
    like = lens.pupil.na

    smooth = ndimage.gaussian_filter(pixels, 0.7)
    peak, half = peak_of(smooth), np.minimum(lens.shape(voxel.tolist()), _MOST_SIDE) // 2
    box = tuple(slice(max(at - reach, 0), at + reach + 1) for at, reach in zip(peak, half, strict=True))
    level = np.median(pixels[shell(pixels.shape, 0.8)])
    height = smooth[peak] - level
    data = (pixels[box] - level) / height
    centre = centre_of(smooth - level, peak) - [span.start for span in box] - np.array(data.shape) // 2
    at = Sampling.of(data.shape, voxel.tolist(), like)
    # Photon noise grows with the light, and the faint rings out of focus hold most of what is known of the
    # phase.
    weights = 1 / np.sqrt(((smooth[box] - level) / height).clip(0) + 0.02)
    unit = wavelength / na
    frequencies = np.meshgrid(*map(np.fft.fftfreq, data.shape[1:], voxel[1:] / unit), indexing="ij")
    damping = 2 * np.pi**2 * (frequencies[0] ** 2 + frequencies[1] ** 2)

    def model(values: np.ndarray) -> np.ndarray:
        """The bead's image, for its offset in voxels, the variance of its own size, and the terms."""
        z, y, x = (axis - shift for axis, shift in zip(at[:3], values[:3] * voxel, strict=True))
        sizes: dict[int, Tensor] = dict(zip(terms, like.new_tensor(values[4:]), strict=True))
        kernel = lens._replace(pupil=lens.pupil._replace(terms=sizes)).kernel(at._replace(z=z, y=y, x=x))
        image = np.fft.ifft2(np.fft.fft2(kernel.numpy()) * np.exp(-damping * values[3] / 100)).real
        basis = np.stack([image / image.max(), np.ones_like(image)], -1)
        return (
            basis
            @ np.linalg.lstsq(
                (basis * weights[..., None]).reshape(-1, 2), (data * weights).ravel(), rcond=None
            )[0]
        )

    start = np.r_[centre, 0.1, np.full(len(terms), 0.01)]
    limits = np.r_[np.full(3, np.inf), 10, np.full(len(terms), 3.0)]
    found = optimize.least_squares(
        lambda values: (weights * (model(values) - data)).ravel(),
        start,
        bounds=(np.where(np.arange(len(start)) == 3, 0, -limits), limits),
        ftol=1e-4,
        max_nfev=_MOST_EVALUATIONS,
    ).x
    # Products of neighbours, in which white noise cancels.
    left, whole = ((one[1:] * one[:-1]).sum() for one in (model(found) - data, data))
    sizes = dict(zip(terms, found[4:].tolist(), strict=True))
    return PupilFit(
        sizes, float(unit * np.sqrt(found[3] / 100)), float(np.clip(left / max(whole, 1e-12), 0, 1))
    )
