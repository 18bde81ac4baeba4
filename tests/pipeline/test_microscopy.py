"""A microscope's model in the pipeline: its numbers, its size, and what it does to real stacks."""

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.scenes import close
from torchdeblur.cli import main
from torchdeblur.report.residual import residual_of

VOXEL = {"Z": (0.25, "µm"), "Y": (0.1, "µm"), "X": (0.1, "µm")}
QUICK = {"iterations": 1, "inspect": False}


def stack(*optics, axes="CZYX"):
    shape = [{"C": max(len(optics), 1), "Z": 6, "Y": 24, "X": 20}[axis] for axis in axes]
    return td.io.Image(np.ones(shape, "f4"), axes, VOXEL, ("DAPI", "GFP")[: len(optics)], {"optics": optics})


def volumes(folder, *names):
    return [torch.from_numpy(td.io.read(folder / f"{name}.tif").data.astype("f4")) for name in names]


def test_each_channel_takes_from_the_file_what_is_not_given():
    image = stack({"na": 1.3, "emission": 460}, {"na": 1.3, "emission": 520})
    done = td.restore(image, "widefield:na=1.4,index=1.515", **QUICK)
    assert done.notes[1] == "From the file for channel GFP: emission 520 nm."
    assert done.psf.shape[1] == 11
    for found, emission in zip(done.psf, (0.46, 0.52), strict=True):
        close(found, td.psf.widefield(1.4, emission, 1.515, (0.25, 0.1), found.shape), 1e-4)
    with pytest.raises(ValueError, match=r"immersion index for channel DAPI.*psf=.widefield:index=1.515"):
        td.restore(image, "widefield")


def test_a_beads_flux_does_not_depend_on_the_crop():
    bead = td.psf.widefield(1.2, 0.52, 1.33, (0.25, 0.1), (13, 65, 65)).numpy()[3:10]
    y, fluxes = np.random.default_rng(0).poisson(1e6 * bead + 5), []
    for half in (10, 30):
        crop = td.io.Image(y[:, 32 - half : 33 + half, 32 - half : 33 + half], "ZYX", VOXEL)
        x = td.deblur(crop, "widefield:1.2,520,1.33", background=5, iterations=40)
        fluxes.append(x[1:6, half - 4 : half + 5, half - 4 : half + 5].sum())
    np.testing.assert_allclose(fluxes, 1e6, rtol=0.05)


def test_a_single_plane_gets_the_focal_plane():
    found = td.restore(stack(axes="YX"), "widefield:1.4,520,1.515", psf_size=15, **QUICK).psf
    close(found, td.psf.airy(0.6098 * 5.2 / 1.4, 15), 5e-3)


def test_a_range_of_depths_gives_a_grid_that_follows_the_stacks_direction():
    grid = td.restore(
        stack(), "widefield:1.4,520,1.515", sample_index=1.38, depth=(12, 4), psf_size=7, **QUICK
    ).psf
    first = td.psf.widefield(1.4, 0.52, 1.515, (0.25, 0.1), 7, sample_index=1.38, depth=11)
    close(grid.psfs[0, 0, 0], first.flip(0), 1e-3)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("gaussian:fwhm=4.7096", td.psf.gaussian(2.0)),
        ("gaussian:0.5,0.15,0.15um", td.psf.gaussian((2.0, 1.5, 1.5))),
        ("moffat:300nm,3", td.psf.moffat(3.0, 3)),
        ("disk:FWHM=0.4µm", td.psf.disk(2.0)),
    ],
)
def test_a_width_may_be_a_fwhm_and_have_a_unit(text, expected):
    close(td.restore(stack(), text, psf_size=expected.shape, **QUICK).psf.squeeze(), expected, 1e-4)


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("gaussian:1arcsec", {}, "pixels are 0.1 µm"),
        ("gaussian:1furlong", {}, "no unit"),
        ("gaussian:2", {"sample_index": 1.4}, "go with a widefield"),
        ("widefield:1.4,520,1.515", {"depth": 5}, "needs sample_index"),
        ("widefield:pinhole=1", {}, "must be written"),
        ("confocal:1.4,488,520,1.515,50um", {}, "pinhole cannot be in um"),
    ],
)
def test_mistakes_are_named(text, keywords, message):
    with pytest.raises(ValueError, match=message):
        td.restore(stack(), text, **keywords)


def test_the_command_fits_a_model_to_beads(tmp_path, capsys):
    bead = td.psf.widefield(1.2, 0.52, 1.33, (0.25, 0.1), (17, 41, 41), zernike={6: 0.3})
    counts = np.random.default_rng(0).poisson(100 + 5000 * bead / bead.max()).astype("u2")
    td.io.write(tmp_path / "bead.tif", td.io.Image(counts, "ZYX", VOXEL))
    line = ["psf", "measure", tmp_path / "bead.tif", "--fit", "widefield:1.2,520,1.33", "--size", "17,41,41"]
    assert main([*map(str, line), "-o", str(tmp_path / "psf.tif")]) == 0
    assert "astigmatism (6) +0." in capsys.readouterr().out
    close(*volumes(tmp_path, "psf"), bead, 0.05)


def test_the_phantom_keeps_its_flux_under_a_model(data):
    y, truth = volumes(data / "micro_phantom", "data", "actual")
    # The phantom was blurred by a PSF that is cut to this size.
    optics = {"voxel_size": (0.25, 0.1, 0.1), "psf_size": (47, 63, 63)}
    x = td.deblur(y, "widefield:1.4,520,1.515", iterations=80, **optics)
    assert float(x.sum() / truth.sum()) == pytest.approx(1, abs=0.05)
    assert np.corrcoef(x.ravel(), truth.ravel())[0, 1] > 0.94


def test_the_truths_residual_is_its_photon_noise(data):
    y, truth, kernel = volumes(data / "micro_phantom", "data", "actual", "kernel")
    right, wrong = (float((residual_of(y[None], x[None], kernel).square() / y).mean()) for x in (truth, y))
    assert right == pytest.approx(1, abs=0.1)
    assert wrong > 10


def test_real_lines_are_resolved_and_do_not_break_into_beads(data):
    folder = data / "field_files"
    plane = td.deblur(folder / "DeconvolutionSampleVerticalGrid1AU-crop.tif", folder / "bead_psf.tif")[10]
    along, across = plane[:, 108:115].sum(1), plane.mean(0)
    assert along.std() < 0.16 * along.mean()
    assert across[74:79].min() < 0.6 * min(across[67:74].max(), across[79:86].max())


def test_a_real_bead_comes_out_hollow(data):
    done = td.restore(data / "micro_bead" / "data.tif", data / "micro_bead" / "kernel.tif", background=200)
    side = done.image.data[:, 31]
    assert done.reason == "cross-validation"
    assert side[25, 31] < 0.3 * side[25].max()
    # On the diagonals of the cone of light.
    assert max(side[z, x] for z in (17, 33) for x in (21, 42)) < 0.01 * side.max()


def test_a_nikon_file_needs_no_numbers_and_gives_ome(data, tmp_path):
    pytest.importorskip("nd2")
    td.restore(data / "formats_vendor" / "cluster.nd2", "confocal", output=tmp_path / "sharp.tif", **QUICK)
    result = td.io.read(tmp_path / "sharp.tif")
    assert (result.metadata["flavour"], result.axes, result.channels[1]) == (
        "ome",
        "TZCYX",
        "FM 4-64/2% CHAPS",
    )
    assert result.metadata["optics"][0]["emission"] == 525
