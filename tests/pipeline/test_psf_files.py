"""A PSF file is put in the right place and the right way round; and may be the result's target."""

import numpy as np
import PIL.Image
import pytest
import torch
from scipy import ndimage, signal

import torchdeblur as td
from tests.psf.fields import moments, spots

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")

QUICK = {"method": "rl", "iterations": 1, "inspect": False}


def used(y, psf):
    return td.restore(y, psf, **QUICK).psf.numpy()


@pytest.mark.parametrize(
    ("x", "light", "mean"),
    [
        (np.arange(120), lambda x: np.exp(-x / 10), 9.5),
        (np.arange(0, 120, 0.5), lambda x: x * np.exp(-x / 5), 10),
        (np.arange(119, -1, -1), lambda x: np.exp(-x / 10), 9.5),
        (np.arange(-10.5, 40), lambda x: np.exp(-((x - 3) ** 2) / 8), 3),
        (np.arange(41), lambda x: np.exp(-((x - 20) ** 2) / 8), 0),
    ],
    ids=["a decay", "finer", "falling x", "both signs", "only a count"],
)
def test_a_tables_zero_is_the_psfs_origin(x, light, mean, tmp_path):
    np.savetxt(tmp_path / "psf.txt", np.c_[0.1 * x, light(x)])
    np.savetxt(tmp_path / "y.txt", np.c_[0.1 * np.arange(300), np.ones(300)])
    assert moments(used(tmp_path / "y.txt", tmp_path / "psf.txt"))[0] == pytest.approx(mean, abs=0.1)


@pytest.mark.parametrize("quality", [60, 90])
def test_a_kernel_saved_as_jpeg_is_cleared_and_not_moved(quality, tmp_path):
    kernel = np.zeros((25, 25))
    kernel[6, 5:16], kernel[6:18, 15] = np.linspace(0.4, 1, 11), np.linspace(1, 0.3, 12)
    kernel = ndimage.gaussian_filter(kernel, 0.6)
    PIL.Image.fromarray((255 * kernel / kernel.max()).astype("u1")).save(tmp_path / "k.jpg", quality=quality)
    found = td.psf.support.resized(used(np.ones((40, 40)), tmp_path / "k.jpg"), kernel.shape)
    seen = np.asarray(PIL.Image.open(tmp_path / "k.jpg"), float)
    np.testing.assert_allclose(moments(found)[0], moments(kernel)[0], atol=0.2)
    assert found[kernel == 0].sum() < 0.3 * seen[kernel == 0].sum() / seen.sum()


@pytest.mark.parametrize(("degrees", "parity"), [(90, 1), (30, 1), (30, -1)])
def test_a_psf_is_turned_as_its_coordinates_say(degrees, parity, tmp_path):
    fits = pytest.importorskip("astropy.io.fits")

    def star(name, degrees, parity):
        """A lopsided star that is fixed on the sky, as a camera at this angle sees it."""
        c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        matrix = np.array([[-c * parity, s], [s * parity, c]])
        east, north = np.tensordot(matrix, np.mgrid[-15:16, -15:16][::-1], 1)
        image = np.exp(-(east**2) / 12 - north**2 / 4) + np.exp(-((east - 4) ** 2 + (north - 3) ** 2) / 4) / 2
        cards = {f"CD{i + 1}_{j + 1}": 1e-4 * matrix[i, j] for i, j in np.ndindex(2, 2)}
        fits.writeto(
            tmp_path / name, image, fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", **cards})
        )
        return image / image.sum()

    truth, _ = star("y.fits", -10, 1), star("psf.fits", degrees, parity)
    found = td.psf.support.resized(used(tmp_path / "y.fits", tmp_path / "psf.fits"), truth.shape)
    np.testing.assert_allclose(found, truth, atol=0.01 * truth.max())


def moffat(fwhm, shape=(61, 61), centre=(30, 30)):
    radius = np.hypot(*(at - middle for at, middle in zip(np.indices(shape), centre, strict=True)))
    profile = (1 + (2 ** (1 / 3) - 1) * (2 * radius / fwhm) ** 2) ** -3
    return profile / profile.sum()


@pytest.mark.parametrize("tile", [None, 48])
def test_one_moffat_is_matched_to_a_wider_one(tile):
    scene = np.zeros((96, 96))
    scene[40, 50] = 1e7
    y = np.random.default_rng(0).poisson(signal.fftconvolve(scene, moffat(3), "same").clip(0) + 100)
    done = td.restore(y, moffat(3), target_psf="moffat:4.5,3", psf_size=61, tile=tile)
    x, truth = done.image.data - 100, 1e7 * moffat(4.5, scene.shape, (40, 50))
    assert np.abs(x - truth).max() < 0.01 * truth.max()
    assert x.sum() == pytest.approx(1e7, rel=0.005)
    assert not any(note.is_warning for note in done.notes)


def test_a_lopsided_target_is_resampled_from_its_file_and_lowers_the_errors(tmp_path):
    def lopsided(shape, centre, zoom):
        return spots(shape, [centre, np.add(centre, [0, 8 * zoom])], [2, 1], 2.0 * zoom) / 3

    td.io.write(
        tmp_path / "t.tif", td.io.Image(lopsided((81, 81), (40, 40), 2), "YX", dict.fromkeys("YX", (1, "µm")))
    )
    y = np.random.default_rng(0).normal(spots((48, 48), [(24, 20)], [1e5], 1.2), 1)
    image = td.io.Image(y, "YX", dict.fromkeys("YX", (2, "µm")))
    done = td.restore(image, "gaussian:1.2", target_psf=tmp_path / "t.tif", errors=True, error_draws=10)
    truth = 1e5 * lopsided(y.shape, (24, 20), 1)
    assert np.abs(done.image.data - truth).max() < 0.03 * truth.max()
    assert np.median(done.errors.data) == pytest.approx(1 / np.sqrt(4 * np.pi * (4 - 1.44)), rel=0.3)


def test_a_target_that_is_too_narrow_or_of_the_wrong_kind_is_named():
    y = np.random.default_rng(0).normal(spots((48, 48), [(24, 24)], [1e4], 3), 1)
    notes = td.restore(y, "gaussian:3", target_psf="gaussian:1").notes
    assert any(note.is_warning and "narrower than the data allow" in note for note in notes)
    for keywords, message in [
        ({"target_psf": torch.ones(3, 3, 3)}, "one 2-D kernel"),
        ({"target_psf": "stars"}, "a file, a model or a kernel"),
        ({"target_psf": "gaussian:4", "method": "aalr"}, "needs the method psfmatching"),
        ({"target_psf": torch.ones(3, 3), "target_fwhm": 3}, "cannot go together"),
    ]:
        with pytest.raises(ValueError, match=message):
            td.restore(y, "gaussian:3", **keywords)
