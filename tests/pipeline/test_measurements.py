"""What is no picture gets no network and no negative light, and what was never recorded is not invented."""

import numpy as np
import PIL.ExifTags
import PIL.Image
import pytest
import tifffile
import torch
from scipy import ndimage

import torchdeblur as td
from tests.scenes import G, observed
from torchdeblur.pipeline import windows

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")


def unit():
    return observed(64, sigma=0.01)[1].clamp(0, 1).numpy()


def is_network(choice):
    return any(isinstance(part, td.UnrolledNet) for part in choice.solver.modules())


@pytest.mark.parametrize("psf", [G, None], ids=["a PSF", "blind"])
@pytest.mark.parametrize(
    ("scale", "dtype", "suffix", "picture"),
    [
        (1, "f4", None, True),
        (255, "u1", None, True),
        (255, "f4", None, False),
        (1e-6, "f8", None, False),
        (4000, "u2", None, False),
        (1, "f4", "npy", True),
        (255, "u1", "npy", True),
        (4000, "f4", "npy", False),
        (255, "u1", "png", True),
        (65535, "u2", "png", True),
        (255, "u1", "jpg", True),
        (1, "f4", "tif", True),
        (255, "u1", "tif", False),
        (4000, "f4", "tif", False),
        (1, "f4", "fits", False),
    ],
)
def test_only_pictures_get_the_network(scale, dtype, suffix, picture, psf, tmp_path):
    y = (scale * unit()).astype(dtype)
    if suffix:
        td.io.write(path := tmp_path / f"y.{suffix}", y)
    assert is_network(td.choose(path if suffix else y, psf)) == picture


def test_a_tiff_is_a_picture_if_it_was_taken_through_a_lens(tmp_path):
    picture, exif = PIL.Image.fromarray((255 * unit()).astype("u1")), PIL.Image.Exif()
    exif[PIL.ExifTags.Base.Make] = "A maker of cameras and microscopes"
    picture.save(tmp_path / "microscope.tif", exif=exif.tobytes())
    exif[PIL.ExifTags.IFD.Exif] = {PIL.ExifTags.Base.FNumber: 2.8}
    picture.save(tmp_path / "camera.tif", exif=exif.tobytes())
    assert is_network(td.choose(tmp_path / "camera.tif", G))
    assert not is_network(td.choose(tmp_path / "microscope.tif", G))


def test_each_sample_is_judged_by_its_own_range():
    assert td.restore(np.stack([unit(), 1000 * unit()]), G).method == "unrolled, boa"


def test_counts_stay_non_negative_unless_a_method_is_named():
    scene = np.kron(np.random.default_rng(0).random((8, 8)) < 0.6, np.full((10, 10), 900.0))
    y = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1.5)).astype("u2")
    done = td.restore(y, "gaussian:1.5")
    raw = td.deblur(y, "gaussian:1.5", method=done.method)
    assert raw.min() < 0
    np.testing.assert_allclose(done.image.data, raw.clip(0), atol=0.01)


@pytest.mark.parametrize("keywords", [{}, {"oversample": 2}, {"tile": 24}, {"max_memory": "1MB"}])
def test_a_wide_gap_stays_missing_and_a_narrow_one_is_filled(keywords, tmp_path):
    y, wide = unit(), np.zeros((64, 64), bool)
    wide[:, 50:] = wide[20:35, 10:25] = True
    y[wide] = y[5:8, 5:8] = y[:, 38] = np.nan
    tifffile.imwrite(tmp_path / "y.tif", y)
    x = td.restore(tmp_path / "y.tif", G, method="rl", output=tmp_path / "x.tif", **keywords).image
    np.testing.assert_array_equal(np.isnan(x), np.kron(wide, np.ones([keywords.get("oversample", 1)] * 2)))


def test_gaps_are_kept_in_a_batch_of_files_and_a_saturated_region_is_none(tmp_path):
    holed, bright = unit(), unit()
    holed[:20], bright[:20] = np.nan, 2
    for name, y in {"a": holed, "b": bright}.items():
        np.save(tmp_path / f"{name}.npy", y)
    td.restore_files(tmp_path, G, method="rl", saturation=2, output=tmp_path / "out")
    np.testing.assert_array_equal(np.isnan(np.load(tmp_path / "out" / "a.npy")), np.isnan(holed))
    assert np.isfinite(np.load(tmp_path / "out" / "b.npy")).all()


def stack(level, rng):
    """Beads on a level background, and their image."""
    scene = level + 3000.0 * (rng.random((20, 32, 32)) < 0.002)
    return scene, rng.poisson(ndimage.gaussian_filter(scene, 1.5)).astype("u2")


@pytest.mark.parametrize("block", [windows.BLOCK_PIXELS, 2**12], ids=["one block", "many blocks"])
@pytest.mark.parametrize("blank", [[9], range(12, 20)], ids=["dropped", "stopped early"])
def test_planes_that_were_never_recorded_take_no_light_from_the_rest(blank, block, monkeypatch):
    monkeypatch.setattr(windows, "BLOCK_PIXELS", block)
    scene, y = stack(100, np.random.default_rng(0))
    kept = np.setdiff1d(range(20), blank)
    y[blank] = 0
    x = td.deblur(y, "gaussian:1.5,1.5,1.5", iterations=20)
    np.testing.assert_allclose(x[kept].mean((1, 2)), scene[kept].mean((1, 2)), rtol=0.1)
    assert x[blank].mean() == pytest.approx(scene[blank].mean() if len(blank) == 1 else 0, rel=0.1)


@pytest.mark.parametrize("noisy", [True, False])
def test_the_dark_ends_of_a_stack_were_recorded(noisy):
    scene = np.zeros((31, 32, 32))
    scene[15, 8::8, 8::8] = 20_000
    y = ndimage.gaussian_filter(scene, 1.5)
    y = np.random.default_rng(0).poisson(y) if noisy else y
    assert not y[0].any()
    done = td.restore(torch.tensor(y), "gaussian:1.5,1.5,1.5", iterations=5)
    assert not any("never recorded" in one for one in done.notes)
