"""Photometry: simulated stars on a subtracted sky, their errors, and real fields."""

import warnings

import numpy as np
import torch
from scipy import ndimage

import torchdeblur as td

from . import cases
from .measure import table

WIDTH, BETA, SPACING = 4.0, 3.0, 32
PSF = td.psf.moffat(WIDTH, BETA, 41)
# The flux of a star whose signal-to-noise ratio is 1 in PSF photometry, on a sky noise of 1.
UNIT_FLUX = float(PSF.square().sum() ** -0.5)


def stars(ratios, seed=0):
    """A sky without noise that has a star of each signal-to-noise ratio in a 2-D array, and their positions."""
    rows, columns = np.shape(ratios)
    offsets = np.random.default_rng(seed).random((rows * columns, 2))
    places = SPACING * (np.argwhere(np.ones((rows, columns))) + 1) + offsets
    y, x = np.indices((SPACING * (rows + 1), SPACING * (columns + 1)))
    field = np.zeros(y.shape)
    for (row, column), ratio in zip(places, np.ravel(ratios), strict=True):
        squared = ((y - row) ** 2 + (x - column) ** 2) / WIDTH**2
        field += ratio * UNIT_FLUX * float(PSF.max()) * (1 + 4 * (2 ** (1 / BETA) - 1) * squared) ** -BETA
    return field.astype("f4"), places


def noisy(field, seed, gain=0.0):
    """With a sky noise of 1, and the stars' own photon noise."""
    return (
        field + np.sqrt(1 + gain * field) * np.random.default_rng(seed).standard_normal(field.shape)
    ).astype("f4")


def aperture(shape, place, radius):
    return np.hypot(*(np.indices(shape) - np.reshape(place, (2, 1, 1)))) <= radius


def fluxes(image, places, radius):
    return np.array([image[aperture(image.shape, place, radius)].sum() for place in places])


def _photometry(draws=12):
    ratios = np.resize([5, 10, 300], (6, 6))
    field, places = stars(ratios)
    settings = {"To 0.7 of the PSF's width": {"target_fwhm": 0.7 * WIDTH}, "No settings": {}}
    settings["`RichardsonLucy`"] = {"method": "richardsonlucy", "acceleration": "auto"}
    for name, keywords in settings.items():
        measured, totals = [], []
        # Each draw comes with its negative, which cancels the noise of the mean and leaves the bias.
        for index in range(draws):
            y = field + (-1) ** index * (noisy(field, index // 2) - field)
            x = td.deblur(y, PSF, **keywords)
            measured.append(fluxes(x, places, 5) / (UNIT_FLUX * ratios.ravel()))
            totals.append(x.sum() / y.sum())
        shares = [np.mean(measured, 0)[ratios.ravel() == ratio].mean() for ratio in (5, 10, 300)]
        yield name, *(f"{share - 1:+.1%}" for share in (*shares, np.mean(totals)))


def _shape():
    field, _ = stars([[1e5]])
    x = td.deblur(noisy(field, 0), PSF, target_fwhm=0.7 * WIDTH)
    return np.mean(td.psf.fwhm(x)) / (0.7 * WIDTH), -x.min() / x.max()


def _errors(draws=200):
    field, places = stars([[10, 300], [30, 100]])
    circles = [aperture(field.shape, place, 5) for place in (*places, (48, 48))]
    cases = {
        "To a target": {"target_fwhm": 0.7 * WIDTH},
        "`AALR(20)`": {"method": "aalr", "iterations": 20},
        "`CleanBeam(iterations=30)`": {"method": "cleanbeam", "iterations": 30},
    }
    for name, keywords in cases.items():
        results = td.deblur(
            np.stack([noisy(field, seed, 0.01) for seed in range(1, draws + 1)]),
            PSF,
            inspect=False,
            **keywords,
        )
        done = td.restore(noisy(field, 0, 0.01), PSF, errors=True, **keywords)
        ratio = done.errors.data / results.std(0)
        sums = [done.aperture_error(circle) / results[:, circle].sum(1).std() for circle in circles]
        cores = np.mean([ratio[aperture(field.shape, place, 1.5)].mean() for place in places])
        yield (
            name,
            f"{np.median(ratio):.2f}",
            f"{cores:.2f}",
            f"{np.mean(sums):.2f} ({min(sums):.2f} to {max(sums):.2f})",
        )


def hubble(folder, suffix):
    """The i band of an HSC cut-out, its PSF, and Hubble's image averaged over the same pixels."""
    from astropy.wcs import WCS

    ground, space = (td.io.read(folder / f"Cut_{name}{suffix}.fits") for name in ("HSC", "HST"))
    own, other = (WCS(one.metadata["fits_header"], naxis=2) for one in (ground, space))
    fine = (np.arange(25, 225) + 0.5) / 5 - 0.5
    across, down = other.world_to_pixel(own.pixel_to_world(*np.meshgrid(fine, fine)))
    truth = ndimage.map_coordinates(space.data, [down, across], order=1).reshape(40, 5, 40, 5).mean((1, 3))
    return ground.data[2], td.io.read(folder / "PSF_HSC.fits").data[2], truth


def agreement(image, truth):
    """The correlation with Hubble, at the best shift of up to 0.4 pixel, since their coordinates differ."""
    shifts = np.arange(-2, 3) / 5
    moved = (ndimage.shift(np.asarray(image, float), (a, b))[5:-5, 5:-5] for a in shifts for b in shifts)
    return max(np.corrcoef(one.ravel(), truth.ravel())[0, 1] for one in moved)


def _hubble():
    fields = [hubble(cases.data() / "astro_hst_hsc", suffix) for suffix in ("", "1")]
    yield "Input", *(f"{agreement(y, truth):.3f}" for y, _, truth in fields)
    settings = {"`RichardsonLucy`, accelerated": {"method": "richardsonlucy", "acceleration": "auto"}}
    for name, keywords in (
        settings | {"No settings": {}, '`target_fwhm="auto"`': {"target_fwhm": "auto"}}
    ).items():
        yield name, *(f"{agreement(td.deblur(y, psf, **keywords), truth):.3f}" for y, psf, truth in fields)


def m13(folder):
    """For the isolated stars, `fuse` against shift-and-add: the ratios of their fluxes, and of their width."""
    paths, drift = sorted(folder.glob("*.fits")), -np.array([(0, 0), (1, -12), (3, -25), (3, -35), (3, -46)])
    frames = [td.io.read(path).data.astype(float) for path in paths]
    added = np.mean([np.roll(frame, shift, (0, 1)) for frame, shift in zip(frames, drift, strict=True)], 0)
    detail = ndimage.gaussian_filter(added, 3) - ndimage.uniform_filter(added, 41)
    peaks = np.argwhere((detail == ndimage.maximum_filter(detail, 41)) & (detail > 7))
    # Outside the cluster's core, and where all frames reach.
    peaks = peaks[(peaks > (25, 70)).all(1) & (peaks < 485).all(1) & (np.hypot(*(peaks - (250, 270)).T) > 80)]
    radius, images = np.hypot(*np.mgrid[-22:23, -22:23]), (added, td.fuse(paths).image.data)
    stamps = np.array([[one[r - 22 : r + 23, c - 22 : c + 23] for r, c in peaks] for one in images])
    stamps = stamps - stamps[..., radius > 16].mean(-1)[..., None, None]
    before, after = stamps[..., radius <= 12].sum(-1)
    # The radius that holds half the light, since these stars are out of focus and have flat tops.
    order = np.argsort(radius[radius <= 12])
    growth = stamps.mean(1)[:, radius <= 12][:, order].cumsum(1)
    wide, narrow = (np.argmax(curve > curve[-1] / 2) ** 0.5 for curve in growth)
    return after / before, after.sum() / before.sum(), narrow / wide


@torch.no_grad()
def run(device):
    with warnings.catch_warnings(action="ignore"):
        (width, ring), (each, together, narrower) = _shape(), m13(cases.data() / "astro_m13_frames")
        return f"""\
Moffat stars of FWHM {WIDTH:g} pixels on a subtracted sky with white noise. The bias of the flux within 5 pixels, by the star's
signal-to-noise ratio in PSF photometry, and of the whole field's:

{table(("Result", "S/N 5", "10", "300", "Total"), list(_photometry()))}

To that target, a bright star has {width:.3f} of the width that was asked for, and its deepest ring is {ring:.2%} of its peak.

Errors from one image, with its noise estimated, over the scatter of 200 results. The apertures are four stars and the sky.

{table(("Result", "Median pixel", "Stars' cores", "Apertures"), list(_errors()))}

`astro_hst_hsc`: the correlation of HSC's i band with Hubble's image on the same pixels. The default beam's width was chosen on
these fields and the galaxy of `hsc_cosmos_35`.

{table(("Result", "Field 1", "Field 2"), list(_hubble()))}

`astro_m13_frames`: with no settings, `fuse` gives {len(each)} isolated stars {together:.3f} of the flux that shift-and-add does
(each {each.min():.2f} to {each.max():.2f}), at {narrower:.2f} of the half-light radius.
"""
