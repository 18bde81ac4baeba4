import warnings

import numpy as np
import pytest

from tests.psf.fields import moments, spots, star_field
from torchdeblur import DeblurWarning, psf

FWHM = 2.3548


@pytest.mark.parametrize(
    ("shape", "count", "sigma", "flux"),
    [
        ((256, 256), 40, 1.5, (3e3, 1e5)),
        ((256, 256), 150, 1.5, (1e3, 1e5)),
        ((256, 256), 40, 0.8, (3e3, 1e5)),
        ((256, 256), 25, (2, 3.5), (1e4, 1e5)),
        ((40, 96, 96), 10, (2.5, 1.3, 1.3), (3e4, 2e5)),
    ],
)
def test_width_is_within_five_per_cent(shape, count, sigma, flux):
    measured = psf.from_points(star_field(shape, count, sigma, flux=flux))
    centre, widths = moments(measured)
    np.testing.assert_allclose(widths, sigma, rtol=0.05)
    np.testing.assert_allclose(centre, 0, atol=0.05)
    assert measured.min() >= 0
    assert measured.sum() == pytest.approx(1, abs=1e-5)


def test_galaxies_hot_pixels_gaps_saturation_and_a_sloping_sky_do_not_count():
    rng = np.random.default_rng(1)
    field = star_field((256, 256), 50, 1.8, flux=(5e3, 4e5))
    field += spots(field.shape, rng.uniform(0, 256, (6, 2)), [3e5] * 6, 5) + np.arange(256) / 4
    field[tuple(rng.integers(0, 256, (2, 80)))] = 5000
    field[:, 100] = np.nan
    measured = psf.from_points(field.clip(None, 6000), size=21)
    assert measured.shape == (21, 21)
    np.testing.assert_allclose(psf.fwhm(measured), FWHM * 1.8, rtol=0.05)


def test_one_noise_free_point_is_enough():
    np.testing.assert_allclose(
        moments(psf.from_points(spots((40, 40), [[17.3, 21.6]], [1], 2)))[1], 2, rtol=0.02
    )


def test_a_grid_follows_a_blur_that_grows_across_the_field():
    field = star_field((256, 384), 90, lambda centre: 1.2 + centre[1] / 384, flux=(2e4, 1e5))
    grid = psf.from_points(field, grid=(2, 3))
    widths = [[moments(kernel)[1].mean() for kernel in row] for row in grid.psfs]
    np.testing.assert_allclose(widths, [1.2 + np.array([1, 3, 5]) / 6] * 2, rtol=0.05)
    with pytest.raises(ValueError, match="fewer cells"):
        psf.from_points(field, grid=12)


@pytest.mark.parametrize("image", [np.ones((50, 50)), np.random.default_rng(0).normal(size=(99, 99))])
def test_no_points_is_an_error(image):
    with pytest.raises(ValueError, match="no star or bead"):
        psf.from_points(image)


def test_a_resolved_bead_gets_a_warning_and_points_get_none():
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    shell = spots((96, 96), 48 + 3 * np.stack([np.sin(angles), np.cos(angles)], 1), [1e4] * 24, 1.5)
    with pytest.warns(DeblurWarning, match="dip in its middle"):
        psf.from_points(np.random.default_rng(0).poisson(shell + 100))
    with warnings.catch_warnings(action="error"):
        psf.from_points(star_field((256, 256), 40, 1.5))


@pytest.mark.parametrize("brightness", [0.3, 10])
def test_the_stars_are_found_among_four_times_as_many_knots_and_cosmic_rays(brightness):
    rng = np.random.default_rng(2)
    places = np.mgrid[20:250:35, 20:250:35].reshape(2, -1).T + rng.uniform(-3, 3, (49, 2))
    field = spots((256, 256), places[::5], [4e4] * 10, 1.3)
    knots = np.delete(places, np.s_[::5], 0)
    field += spots(field.shape, knots, [4e4 * brightness] * 39, lambda _: rng.uniform(1.6, 2.6))
    for row, column in np.mgrid[37:250:70, 37:250:35].reshape(2, -1).T:
        field[row, column : column + 3] = 3000
    np.testing.assert_allclose(psf.fwhm(psf.from_points(rng.poisson(field + 100))), FWHM * 1.3, rtol=0.03)


def test_stars_that_are_rings_give_the_ring():
    def rings(shape, centres, flux):
        radii = [np.hypot(*(np.indices(shape) - centre[:, None, None])) for centre in centres]
        return flux * sum(np.exp(-((radius - 6) ** 2) / 3) for radius in radii)

    rng = np.random.default_rng(0)
    field = rings((200, 200), np.mgrid[40:200:60, 40:200:60].reshape(2, -1).T + rng.random((9, 2)), 1000)
    with pytest.warns(DeblurWarning, match="dip in its middle"):
        measured = psf.from_points(rng.poisson(field + 200), 31).numpy()
    truth = rings((31, 31), np.array([[15, 15]]), 1)
    assert np.abs(measured - truth / truth.sum()).sum() < 0.03


@pytest.mark.parametrize("function", [psf.from_points, psf.prepare])
def test_a_background_that_fades_from_plane_to_plane_is_no_part_of_the_psf(function):
    fading = 100 + 300 * np.exp(-np.arange(31) / 12)[:, None, None]
    stack = np.random.default_rng(0).poisson(
        spots((31, 48, 48), [(15.3, 22, 25)], [3e5], (2.5, 1.4, 1.4)) + fading
    )
    centre, widths = moments(function(stack))
    np.testing.assert_allclose(widths, (2.5, 1.4, 1.4), rtol=0.05)
    np.testing.assert_allclose(centre, 0, atol=0.1)
