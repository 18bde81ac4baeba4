import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage, spatial

import torchdeblur as td


def isolated_stars(light):
    """Unsaturated stars whose neighbours within 10 pixels add up to less than 5% of their peak."""
    peaks = np.argwhere((light == ndimage.maximum_filter(light, 3)) & (light > 3))
    heights = light[tuple(peaks.T)]
    crowd = np.array([heights[near].sum() for near in spatial.KDTree(peaks).query_ball_point(peaks, 10)])
    inside = ((peaks > 20) & (peaks < np.array(light.shape) - 20)).all(1)
    return peaks[inside & (heights > 100) & (heights < 3000) & (crowd < 1.05 * heights)]


def test_the_spitzer_mosaic_keeps_its_flux_and_coordinates_and_its_stars_narrow(command, data):
    image, psf = (
        data / "astro_spitzer" / name for name in ("spitzer_example_image.fits", "irac_ch2_flight.fits")
    )
    assert "resampled" in command("deblur -o out.fits", image, "--psf", psf).out
    (before, header), (after, kept) = (fits.getdata(path, header=True) for path in (image, "out.fits"))
    assert after.sum() == pytest.approx(np.nansum(before), rel=0.002)
    assert WCS(kept).wcs.compare(WCS(header).wcs) and kept["BUNIT"] == header["BUNIT"]

    # An aperture of 6 pixels holds all of a restored star, but only this share of a blurred one.
    share = fits.getdata(psf)[np.hypot(*np.mgrid[-40:41, -40:41]) <= 6 * 1.2 / 0.30325].sum()
    aperture = np.hypot(*np.mgrid[-6:7, -6:7]) <= 6
    sky = np.nanmedian(before)
    stars = isolated_stars(np.nan_to_num(before - sky))
    assert len(stars) > 15
    for row, column in stars:
        blurred, sharp = (
            values[row - 6 : row + 7, column - 6 : column + 7] - sky for values in (before, after)
        )
        assert sharp[aperture].sum() == pytest.approx(blurred[aperture].sum() / share, rel=0.02)
        assert np.mean(td.psf.fwhm(sharp)) < np.mean(td.psf.fwhm(blurred))
