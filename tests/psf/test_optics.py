import numpy as np
import pytest

from torchdeblur import psf


@pytest.mark.parametrize(("na", "index"), [(0.3, 1.0), (0.8, 1.0), (1.2, 1.33), (1.4, 1.515)])
def test_widths_are_the_textbook_ones(na, index):
    across, deep = 0.51 * 0.52 / na, 0.88 * 0.52 / (index - np.sqrt(index**2 - na**2))
    kernel = psf.widefield(na, 0.52, index, (deep / 8, across / 8, across / 6), 31)
    np.testing.assert_allclose(psf.fwhm(kernel), [8, 8, 6], rtol=0.04)


def test_the_focal_plane_at_low_aperture_is_the_airy_pattern():
    plane = psf.widefield(0.1, 0.5, 1.0, (1, 0.5), (1, 31, 31))[0]
    np.testing.assert_allclose(plane, psf.airy(0.6098 * 0.5 / 0.1 / 0.5, 31), atol=5e-5)


@pytest.mark.parametrize("pixel", [0.08, 0.3])
def test_every_plane_holds_the_same_light(pixel):
    light = psf.widefield(1.2, 0.52, 1.33, (0.3, pixel)).sum((1, 2))
    np.testing.assert_allclose(light, light.mean(), rtol=0.04)


def test_impossible_optics_are_named():
    with pytest.raises(ValueError, match="below the refractive index"):
        psf.widefield(1.4, 0.5, 1.0, (0.2, 0.1))
    with pytest.raises(ValueError, match="same unit"):
        psf.widefield(1.4, 520, 1.515, (0.2, 0.1))
