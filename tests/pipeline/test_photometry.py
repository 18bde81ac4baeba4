"""A target PSF, errors, planes of noise and several exposures, on simulated stars and on real fields."""

import numpy as np
import pytest
import torch

import torchdeblur as td
from benchmarks.astronomy import PSF, UNIT_FLUX, agreement, aperture, fluxes, hubble, m13, noisy, stars
from tests.scenes import photograph
from torchdeblur.cli import main

RATIOS = np.array([[10, 300], [300, 10]])
FIELD, PLACES = stars(RATIOS)
SKY = noisy(FIELD, 0)


@pytest.fixture
def fits():
    return pytest.importorskip("astropy.io.fits")


def test_stars_reach_the_target_and_keep_their_flux():
    # The mean of a draw and its negative has no noise, unless the method is biased.
    x = td.deblur(np.stack([SKY, 2 * FIELD - SKY]), PSF, target_fwhm=2.8).mean(0)
    np.testing.assert_allclose(fluxes(x, PLACES, 6), UNIT_FLUX * RATIOS.ravel(), rtol=0.01)
    bright = td.deblur(stars([[1e5]])[0], PSF, target_fwhm=2.8)
    np.testing.assert_allclose(td.psf.fwhm(bright), 2.8, rtol=0.05)
    assert bright.min() > -0.01 * bright.max()


def test_the_filter_is_the_ratio_of_the_transforms(device):
    y, psf = torch.rand(32, 32), td.psf.gaussian(1.0, 32)
    ratio = torch.fft.fft2(td.psf.gaussian(1.5, 32)) / torch.fft.fft2(psf)
    found = td.PSFMatching(fwhm=1.5 * 2.3548, boundary="periodic")(y.to(device), psf).cpu()
    torch.testing.assert_close(found, torch.fft.ifft2(torch.fft.fft2(y) * ratio).real, atol=5e-3, rtol=0)


@pytest.mark.parametrize("kind", [td.PSFMatching, td.CleanBeam])
def test_the_solvers_learn_their_width_and_are_saved(kind, tmp_path):
    solver, y = kind(iterations=3, fwhm=(3.0, 2.5), learnable=True), torch.tensor(SKY[16:48, 48:80])
    solver(y, td.psf.gaussian(1.7)).square().sum().backward()
    assert solver.widening.change.grad < 0
    td.save(solver, tmp_path / "a.safetensors")
    torch.testing.assert_close(td.load(tmp_path / "a.safetensors")(y, PSF), solver(y, PSF))


def test_the_default_makes_no_flux_of_noise_and_a_method_that_does_says_so():
    y = noisy(stars([[10, 100], [30, 10]])[0], 0)
    done = td.restore(y, PSF)
    assert done.method == "cleanbeam"
    assert done.image.data.sum() == pytest.approx(y.sum(), rel=0.03)
    with pytest.warns(td.DeblurWarning, match="more flux than the data"):
        td.restore(y, PSF, method="aalr")


def test_auto_is_narrower_for_brighter_stars_and_states_its_cost():
    faint, bright = (td.restore(noisy(gain * FIELD, 0), PSF, target_fwhm="auto") for gain in (0.1, 10))
    assert bright.target_fwhm < 0.9 * faint.target_fwhm <= 4
    (said,) = (note for note in bright.notes if note.startswith("Target"))
    measured = bright.image.data[5:18, 5:-5].std()
    assert float(said.split()[-1].rstrip(".")) == pytest.approx(measured, rel=0.2)


@pytest.mark.parametrize(
    ("psf", "width", "cause"), [("airy:5", 2, "too little detail"), ("gaussian:0.7", 1, "undersample")]
)
def test_a_target_that_the_data_cannot_support_gets_a_warning(psf, width, cause):
    with pytest.warns(td.DeblurWarning, match=f"cannot support.*{cause}"):
        td.restore(noisy(100 * FIELD, 0), psf, target_fwhm=width)


def test_the_errors_of_a_linear_solver_are_those_of_its_impulse_response():
    keywords = {"target_fwhm": 3.0, "boundary": "periodic", "inspect": False}
    variance, impulse = 1 + 0.05 * FIELD[16:80, 16:80], np.zeros((64, 64), "f4")
    impulse[0, 0] = 1
    response = np.fft.fft2(td.PSFMatching(fwhm=3.0, boundary="periodic")(torch.tensor(impulse), PSF))
    done = td.restore(SKY[16:80, 16:80], PSF, variance=variance, errors=True, iterations=1, **keywords)
    expected = np.fft.ifft2(np.fft.fft2(np.fft.ifft2(response).real ** 2) * np.fft.fft2(variance)).real ** 0.5
    assert np.median(np.abs(done.errors.data / expected - 1)) < 0.05
    circle = aperture((64, 64), PLACES[1] - 16, 4)
    weights = np.fft.ifft2(response.conj() * np.fft.fft2(circle)).real
    assert done.aperture_error(circle) == pytest.approx((weights**2 * variance).sum() ** 0.5, rel=0.15)


def test_the_errors_of_a_nonlinear_solver_match_its_scatter():
    field, keywords = FIELD[16:64, 40:88] + 50, {"method": "aalr", "iterations": 8, "inspect": False}
    scatter = td.deblur(np.stack([noisy(field, seed) for seed in range(1, 61)]), PSF, **keywords).std(0)
    done = td.restore(noisy(field, 0), PSF, errors=True, error_draws=30, **keywords)
    assert np.median(done.errors.data / scatter) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("name", "power"), [("ERR", 0.5), ("VAR", 1), ("IVAR", -1), ("WHT", -1)])
def test_a_files_planes_weigh_and_mask_its_pixels(name, power, fits, tmp_path):
    y, plane, flags = SKY.copy(), np.full(SKY.shape, 1.0) ** power, np.zeros(SKY.shape, "i2")
    plane[:, 48:] = 4.0**power
    y[10:14, 10:14], plane[10:14, 10:14], y[80:84, 10:14], flags[80:84, 10:14] = 1e3, 0, 1e3, 4
    extensions = (
        fits.ImageHDU(values, name=key) for key, values in {"SCI": y, name: plane, "DQ": flags}.items()
    )
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto(tmp_path / "a.fits")
    done = td.restore(
        tmp_path / "a.fits", PSF, target_fwhm=4, errors=True, error_draws=10, iterations=10, inspect=False
    )
    assert done.image.data[:, :20].max() < 10
    assert done.errors.data[20:70, 60:90].mean() / done.errors.data[20:70, 5:35].mean() == pytest.approx(
        2, rel=0.1
    )


@pytest.mark.parametrize(
    ("variance", "message"), [(np.ones((5, 5)), "var.npy has shape"), (-FIELD, "var.npy is negative")]
)
def test_a_bad_variance_file_is_named(variance, message, tmp_path):
    np.save(tmp_path / "var.npy", variance)
    with pytest.raises(ValueError, match=message):
        td.restore(SKY, PSF, variance=tmp_path / "var.npy")


@pytest.mark.parametrize("matrix", ["CD", "PC"])
def test_the_command_records_its_target_and_refines_the_coordinates(matrix, fits, tmp_path, monkeypatch):
    from astropy.wcs import WCS

    header = fits.Header({"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRPIX1": 20, "CRPIX2": 70.0})
    header.update({"CRVAL1": 150, "CRVAL2": 2, "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4, "B_1_1": 2e-4})
    header.update(
        {
            f"{matrix}{key}": value / 36000
            for key, value in {"1_1": -0.6, "1_2": 0.8, "2_1": 0.8, "2_2": 0.6}.items()
        }
    )
    monkeypatch.chdir(tmp_path)
    fits.writeto("a.fits", FIELD, header)
    options = (
        "--psf moffat:4,3 --target-fwhm 0.3arcsec --oversample 2 --sigma 1 --errors e.fits --error-draws 10"
    )
    assert main(["deblur", "a.fits", "-o", "b.fits", *options.split()]) == 0
    pixels, result = fits.getdata("b.fits", header=True)
    assert result["TARGFWHM"] == pytest.approx(6)
    assert "aperture factors" in str(fits.getheader("e.fits")["HISTORY"])
    star = pixels * aperture(pixels.shape, 2 * PLACES[1], 12)
    centroid = (np.indices(star.shape) * star).sum((1, 2)) / star.sum()
    found, expected = (
        WCS(result).all_pix2world([centroid[::-1]], 0),
        WCS(header).all_pix2world([PLACES[1][::-1]], 0),
    )
    np.testing.assert_allclose(found, expected, atol=0.02 / 36000, rtol=0)


def test_exposures_are_registered_weighted_and_cleaned(tmp_path):
    from scipy import ndimage

    field, places = stars(np.full((3, 3), 200))
    shifts, noises, skies = [(0, 0), (3.3, -5.6), (-7.5, 2.2), (1.4, 6.8)], (1, 1, 1, 6), (100, 130, 90, 100)
    for index, (shift, noise, sky) in enumerate(zip(shifts, noises, skies, strict=True)):
        frame = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(field), shift)).real
        frame = sky + frame + noise * noisy(0 * field, index)
        frame[50, 45] += 5000 * (index == 1)
        np.save(tmp_path / f"{index}.npy", frame)
    x = td.fuse(tmp_path).image.data - 100
    np.testing.assert_allclose(fluxes(x, places, 14).mean(), fluxes(field, places, 14).mean(), rtol=0.03)
    exact = td.fuse(tmp_path, "moffat:4,3", target_fwhm=3.0).image.data - 100
    ideal, alone = (td.deblur(y, PSF, target_fwhm=3.0) for y in (field, noisy(field, 0)))
    assert (exact - ideal)[12:-12, 12:-12].std() < 0.7 * (alone - ideal)[12:-12, 12:-12].std()
    np.save(tmp_path / "4.npy", noisy(0 * field, 9))
    with pytest.raises(ValueError, match=r"no stars of .*4.npy match"):
        td.fuse(tmp_path, "moffat:4,3")


def test_fits_frames_of_an_extended_scene_are_still_a_burst(fits, tmp_path):
    fits.writeto(
        tmp_path / "a.fits", td.simulate.blur(photograph(48).expand(2, -1, -1), td.psf.gaussian(1)).numpy()
    )
    assert td.fuse(tmp_path / "a.fits", psf_size=5, iterations=1).method == "multiframeblind"


def test_tiles_give_the_whole_result():
    whole, tiled = (td.deblur(SKY, PSF, target_fwhm=3.0, tile=tile) for tile in (None, 48))
    assert (whole - tiled)[8:-8, 8:-8].std() < 0.05 * whole[5:18, 8:-8].std()


@pytest.mark.filterwarnings("ignore")
def test_a_galaxy_gets_no_ring_and_a_field_comes_nearer_to_hubble(data, fits):
    cosmos = np.load(data / "astro_hst_hsc" / "hsc_cosmos_35.npz")
    x = td.deblur(cosmos["images"][2], cosmos["psfs"][2])
    radius = np.hypot(*(np.indices(x.shape) - np.reshape((36, 31), (2, 1, 1)))).round()
    assert (np.diff([x[radius == ring].mean() for ring in range(9)]) < 0).all()
    y, psf, truth = hubble(data / "astro_hst_hsc", "1")
    assert agreement(td.deblur(y, psf), truth) > 0.96


@pytest.mark.filterwarnings("ignore:no star is bright")
def test_faint_real_exposures_keep_their_photometry(data, fits):
    _, flux, width = m13(data / "astro_m13_frames")
    assert flux == pytest.approx(1, abs=0.05)
    assert width < 1
