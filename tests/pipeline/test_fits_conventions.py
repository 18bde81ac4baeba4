"""Quality planes by each instrument's convention, and headers that stay true on a finer grid."""

import warnings

import numpy as np
import pytest

import torchdeblur as td

fits = pytest.importorskip("astropy.io.fits")
WCS = pytest.importorskip("astropy.wcs").WCS

Y = np.random.default_rng(0).normal(100, 5, (32, 40)).astype("f4")
FLAGS = np.random.default_rng(1).choice([0, 0, 0, 0, 1, 2, 4, 32, 33], Y.shape).astype("i4")
PSF = td.psf.gaussian(1.0)
QUICK = {"method": "rl", "iterations": 2, "inspect": False}
LSST = {"MP_BAD": 0, "MP_SAT": 1, "MP_INTRP": 2, "HIERARCH MP_DETECTED": 5}


def extension(values, cards):
    return fits.ImageHDU(values, fits.Header(cards))


@pytest.mark.parametrize(
    ("primary", "cards", "bad"),
    [
        ({}, {"EXTNAME": "MASK", **LSST}, (1, 2, 33)),
        ({}, {"EXTTYPE": "MASK", **LSST}, (1, 2, 33)),
        ({"TELESCOP": "JWST"}, {"EXTNAME": "DQ"}, (1, 33)),
        ({"TELESCOP": "HST", "SDQFLAGS": 6}, {"EXTNAME": "DQ"}, (2, 4)),
    ],
)
def test_only_what_the_instrument_calls_bad_is_left_out(tmp_path, primary, cards, bad):
    first, flags = fits.PrimaryHDU(header=fits.Header(primary)), extension(FLAGS, cards)
    for name, hdus in {
        "all": [extension(Y, {}), flags],
        "image": [extension(Y, {})],
        "flags": [flags],
    }.items():
        fits.HDUList([first, *hdus]).writeto(tmp_path / f"{name}.fits")
    expected = td.deblur(Y, PSF, mask=~np.isin(FLAGS, bad), **QUICK)
    for name, mask in (("all", None), ("image", tmp_path / "flags.fits"), ("image", tmp_path / "all.fits")):
        np.testing.assert_allclose(
            td.deblur(tmp_path / f"{name}.fits", PSF, mask=mask, **QUICK), expected, rtol=1e-5
        )


@pytest.mark.parametrize(("name", "good"), [("DQ", FLAGS == 0), ("MASK", FLAGS != 0)])
def test_a_mask_file_is_read_by_its_name(tmp_path, name, good):
    fits.HDUList([fits.PrimaryHDU(), extension(np.sign(FLAGS), {"EXTNAME": name})]).writeto(
        tmp_path / "a.fits"
    )
    found = td.deblur(Y, PSF, mask=tmp_path / "a.fits", **QUICK)
    np.testing.assert_allclose(found, td.deblur(Y, PSF, mask=good, **QUICK), rtol=1e-5)


def test_a_real_hsc_frame_keeps_its_sources(data):
    done = td.restore(
        path := data / "field_files" / "HSC-0908120-056-small.fits", "gaussian:1.5", method="wiener"
    )
    sources = fits.getdata(path, 2) == 32
    assert done.image.data[sources].sum() / fits.getdata(path, 1)[sources].sum() == pytest.approx(1, abs=0.05)
    assert any("VARIANCE extension gives the noise" in note for note in done.notes)


def oversampled(folder, cards, *tables):
    fits.HDUList([fits.PrimaryHDU(Y, fits.Header(cards)), *tables]).writeto(folder / "a.fits")
    td.restore(folder / "a.fits", PSF, oversample=3, output=folder / "b.fits", **QUICK)
    return fits.getheader(folder / "a.fits"), fits.getheader(folder / "b.fits")


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 10, "CRPIX2": 20, "CRVAL1": 10, "CRVAL2": 20}
PLATE = {f"AMD{axis}{n}": {1: 67.2, 2: 0.2, 4: 1e-5}.get(n, 0.0) for axis in "XY" for n in range(1, 21)}
PLATE |= {"PLTRAH": 14, "PLTRAM": 37, "PLTRAS": 46.9, "PLTDECSN": "-", "PLTDECD": 60, "PLTDECM": 12}
PLATE |= {"PLTDECS": 59.0, "CNPIX1": 8860, "CNPIX2": 1708, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0}
PLATE |= {"PPO3": 176000.0, "PPO6": 177000.0}


@pytest.mark.parametrize(
    "cards",
    [
        SKY | {"CD1_1": -1e-4, "CD2_2": 1e-4, "PC1_2": 0.3, "CDELT1": -2e-4, "CDELT2": 2e-4},
        SKY | {"CD001001": -1e-4, "CD001002": 3e-5, "CD002002": 1e-4},
        SKY | {"CDELT1": -2e-4, "CDELT2": 1e-4, "CROTA2": 30},
        PLATE,
    ],
    ids=["CD and PC", "old CD", "CROTA", "plate"],
)
def test_a_finer_grid_keeps_its_place_on_the_sky(tmp_path, cards):
    coarse, fine = oversampled(tmp_path, cards)
    with warnings.catch_warnings(action="ignore"):
        before, after = WCS(coarse).pixel_to_world(30, 7), WCS(fine).pixel_to_world(91, 22)
    assert before.separation(after).arcsec < 1e-3


def test_a_finer_grid_keeps_its_flux_and_its_detector_pixels_and_drops_its_tables(tmp_path):
    units = pytest.importorskip("astropy.units")
    cards = {"BUNIT": "nJy", "PHOTFLAM": 9e-19, "MAGZERO": 25.0, "PIXAR_SR": 9e-14, "LTV1": -100}
    table = fits.BinTableHDU.from_columns([fits.Column("x", "J", array=[1])], name="ASDF")
    with pytest.warns(td.DeblurWarning, match=r"tables \(ASDF\)"):
        _, fine = oversampled(tmp_path, cards, table)
    total, expected = fits.getdata(tmp_path / "b.fits").sum(), pytest.approx(Y.sum(), rel=0.01)
    assert (total * units.Unit(fine["BUNIT"])).to_value("nJy") == expected
    assert total * fine["PHOTFLAM"] / 9e-19 == expected and total * fine["PIXAR_SR"] / 9e-14 == expected
    assert total * 10 ** (-0.4 * (fine["MAGZERO"] - 25)) == expected
    # The detector's column 101 was the first, whose middle is now the second.
    assert 101 * fine["LTM1_1"] + fine["LTV1"] == 2 and len(fits.info(tmp_path / "b.fits", False)) == 1


def test_a_surface_brightness_keeps_its_unit(tmp_path):
    assert oversampled(tmp_path, {"BUNIT": "MJy/sr"})[1]["BUNIT"] == "MJy/sr"
