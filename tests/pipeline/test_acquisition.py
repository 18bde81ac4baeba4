"""The microscope's model follows how each channel was recorded, and the output says what was used."""

import numpy as np
import pytest
import tifffile

import torchdeblur as td
from tests.scenes import close

VOXEL = {"Z": (0.25, "µm"), "Y": (0.1, "µm"), "X": (0.1, "µm")}
LENS = {"na": 1.2, "index": 1.333}
GREEN = LENS | {"excitation": 488, "emission": 520, "pinhole": 2}
QUICK = {"method": "rl", "iterations": 2, "inspect": False, "psf_size": 9}


def stack(*channels):
    optics, modes = zip(*channels, strict=True)
    counts = np.random.default_rng(0).poisson(50, (len(optics), 6, 16, 16)).astype("f4")
    return td.io.Image(counts, "CZYX", VOXEL, metadata={"optics": optics, "modes": modes})


def test_two_photons_give_the_widths_of_zipfel_williams_and_webb():
    na, wavelength, index = 0.6, 0.9, 1.333
    deep, _, wide = td.psf.fwhm(td.psf.multiphoton(na, wavelength, index, (0.2, 0.05), (61, 31, 31)))
    # Their 1/e radii, as full widths at half maximum.
    across = 0.320 * wavelength / (2**0.5 * na)
    along = 0.532 * wavelength / 2**0.5 / (index - (index**2 - na**2) ** 0.5)
    np.testing.assert_allclose(
        [0.05 * wide, 0.2 * deep], 2 * np.log(2) ** 0.5 * np.array([across, along]), rtol=0.05
    )


@pytest.mark.parametrize(
    ("asked", "optics", "mode", "model"),
    [
        (
            "widefield",
            GREEN,
            "confocal",
            lambda: td.psf.confocal(1.2, 0.488, 0.52, 1.333, (0.25, 0.1), 9, pinhole=2),
        ),
        (
            "widefield",
            LENS | {"emission": 520},
            "deconvolved",
            lambda: td.psf.confocal(1.2, 0.52, 0.52, 1.333, (0.25, 0.1), 9),
        ),
        (
            "confocal",
            GREEN | {"excitation": 920},
            "",
            lambda: td.psf.multiphoton(1.2, 0.92, 1.333, (0.25, 0.1), 9),
        ),
    ],
)
def test_the_model_follows_the_mode(asked, optics, mode, model):
    with pytest.warns(td.DeblurWarning, match="in place of|deconvolved already"):
        close(td.restore(stack((optics, mode)), asked, **QUICK).psf, model(), 1e-4)


def test_transmitted_light_passes_and_the_output_records_the_optics(tmp_path):
    image = stack((GREEN, "confocal"), (LENS, "transmitted"))
    done = td.restore(image, "confocal:pinhole=1", output=tmp_path / "a.ome.tif", **QUICK)
    np.testing.assert_allclose(done.image.data[1], image.data[1], rtol=1e-3)
    assert np.abs(done.image.data[0] - image.data[0]).max() > 1
    assert any("taken to be the immersion's, 1.333" in note for note in done.notes)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        assert "confocal:na=1.2,excitation=488,emission=520,index=1.333,pinhole=1 none" in file.ome_metadata


def test_the_advice_for_one_channel_leaves_the_others_their_numbers():
    image = stack((GREEN, "confocal"), (LENS | {"excitation": 561, "pinhole": 1}, "confocal"))
    with pytest.raises(
        td.InputError, match=r"emission for channel 2.*psf=.confocal., then psf=.confocal:emission=520."
    ):
        td.restore(image, "confocal", **QUICK)


@pytest.mark.parametrize("depth", [(2, 4), (4, 2)])
def test_the_focus_of_an_even_size_is_its_middle_in_either_direction(depth):
    keywords = QUICK | {"psf_size": (8, 7, 7), "sample_index": 1.35, "depth": depth}
    assert td.restore(stack((GREEN, "")), "widefield", **keywords).psf.psfs[0, 0, 0, :, 3, 3].argmax() == 4
