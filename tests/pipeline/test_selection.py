"""A piece of an image is restored as if it had been cut out, and keeps its own calibration."""

import numpy as np
import pytest
import torch

import torchdeblur as td
from torchdeblur.cli import main

QUICK = {"method": "rl", "iterations": 2, "inspect": False}
PIXELS = np.random.default_rng(0).poisson(100, (3, 3, 20, 24)).astype("u2")
IMAGE = td.io.Image(
    PIXELS, "TCYX", {"X": (0.1, "µm")}, ("DAPI", "GFP", "Cy5"), {"optics": ({"na": 1}, {}, {"na": 3})}
)


@pytest.mark.parametrize(
    "select", ["T=-1,C=Cy5,0,Y=4:,X=:10", {"T": 2, "C": [2, "DAPI"], "Y": slice(4, 99), "X": range(10)}]
)
def test_a_piece_is_what_numpy_cuts(select):
    mask, piece = np.random.default_rng(1).random((20, 24)) > 0.1, PIXELS[2:, [2, 0], 4:, :10]
    done = td.restore(IMAGE, "gaussian:1", select=select, mask=mask, **QUICK).image
    np.testing.assert_allclose(
        done.data, td.deblur(piece, "gaussian:1", mask=mask[4:, :10], **QUICK), rtol=1e-5
    )
    assert (done.axes, done.channels, done.spacing) == ("TCYX", ("Cy5", "DAPI"), IMAGE.spacing)
    assert done.metadata["optics"] == ({"na": 3}, {"na": 1})


def test_a_tensor_keeps_its_gradient():
    y = torch.rand(12, 12, generator=torch.Generator().manual_seed(0), requires_grad=True)
    td.deblur(y, "gaussian:1", select="Y=6:", **QUICK).square().sum().backward()
    assert y.grad[6:].all()
    assert not y.grad[:6].any()


def test_a_region_of_a_fits_file_keeps_its_place_on_the_sky_and_its_flags(tmp_path):
    fits, wcs = pytest.importorskip("astropy.io.fits"), pytest.importorskip("astropy.wcs")
    header = fits.Header(
        {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CRPIX1": 3,
            "CRPIX2": 7,
            "CDELT1": -1e-3,
            "CDELT2": 1e-3,
        }
    )
    pixels, flags = np.full((20, 24), 100, "f4"), np.zeros((20, 24), "i2")
    pixels[9, 15], flags[9, 15] = -5000, 1
    fits.HDUList([fits.PrimaryHDU(pixels, header), fits.ImageHDU(flags, name="DQ")]).writeto(
        tmp_path / "a.fits"
    )
    flags = "--psf gaussian:1 --select Y=5:18,X=8: --method rl --iterations 2"
    assert main(["deblur", str(tmp_path / "a.fits"), "-o", str(tmp_path / "b.fits"), *flags.split()]) == 0
    piece, own = fits.getdata(tmp_path / "b.fits", header=True)
    np.testing.assert_allclose(piece, np.full((13, 16), 100), rtol=1e-3)
    np.testing.assert_allclose(
        wcs.WCS(own).wcs_pix2world([[0, 0]], 0), wcs.WCS(header).wcs_pix2world([[8, 5]], 0)
    )


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ("Z=1", "the image has TCYX"),
        ("C=RFP", "no 'RFP' on the axis C, which has 0 to 2, 'DAPI'"),
        ("T=3", "which has 0 to 2"),
        ("Y=30:40", "which has 0 to 19"),
        ("T=0,2", "one unbroken range"),
        ("0:10", "name each axis once"),
        ("C=0,C=1", "name each axis once"),
    ],
)
def test_mistakes_are_named(select, message):
    with pytest.raises(ValueError, match=message):
        td.restore(IMAGE, "gaussian:1", select=select)
