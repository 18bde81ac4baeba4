"""A bright object digs no moat in its background, and a faint one keeps its flux."""

import numpy as np
import pytest
from scipy import ndimage

import torchdeblur as td

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")

FAINT = [(i, j) for i in range(12, 120, 24) for j in range(12, 120, 24) if (i, j) != (60, 60)]


def stars(sky):
    """Faint stars round a bright one, and the noise that was drawn."""
    scene = np.zeros((120, 120))
    scene[12::24, 12::24], scene[60, 60] = 3000, 1e6
    mean = ndimage.gaussian_filter(scene, 1.5) + sky
    y = np.random.default_rng(0).poisson(mean).astype("f4")
    return y, y - mean


@pytest.mark.parametrize(
    ("sky", "given"),
    [(1000, None), (1000, 1000), (1000, 400), (1000 + 1.2 * np.arange(120), None)],
    ids=["found", "given", "partly given", "sloping"],
)
def test_stars_have_no_moat_and_keep_their_flux(sky, given):
    y, noise = stars(sky)
    light = td.deblur(y, "gaussian:1.5", background=given, iterations=80) + (given or 0) - sky
    assert light.min() > -3 * 1000**0.5
    flux = np.mean([(light - noise)[i - 5 : i + 6, j - 5 : j + 6].sum() for i, j in FAINT])
    assert flux == pytest.approx(3000, rel=0.05)


@pytest.mark.parametrize(("shape", "size"), [((96, 96), 19), ((96, 96), 42), ((24, 40, 40), 8)])
def test_a_nucleus_has_no_moat(shape, size):
    radius = np.linalg.norm([at - n // 2 for at, n in zip(np.indices(shape), shape, strict=True)], axis=0)
    scene = 1000 + 20_000.0 * (radius < size)
    y = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 2)).astype("f4")
    x = td.deblur(y, td.psf.gaussian(2, spatial_dims=len(shape)), iterations=20)
    assert x.min() > 1000 - 3 * 1000**0.5
    assert x.sum() == pytest.approx(scene.sum(), rel=0.01)


def test_a_dark_spot_is_not_filled_up_to_the_background():
    y, _ = stars(1000)
    dip = np.zeros_like(y)
    dip[23:26, 23:26] = 900
    y -= ndimage.gaussian_filter(dip, 1.5)
    assert td.deblur(y, "gaussian:1.5", iterations=40)[24, 24] < y[24, 24] - 2 * 1000**0.5


def test_tiles_and_batches_get_the_floor_of_the_whole(tmp_path):
    images = {"a": stars(1000 + 1.2 * np.arange(120))[0], "b": stars(50)[0]}
    for name, y in images.items():
        np.save(tmp_path / f"{name}.npy", y)
    td.restore_files(tmp_path, "gaussian:1.5", iterations=10, output=tmp_path / "out")
    for name, y in images.items():
        whole = td.deblur(y, "gaussian:1.5", iterations=10)
        np.testing.assert_allclose(np.load(tmp_path / "out" / f"{name}.npy"), whole, rtol=1e-3, atol=0.5)
        tiled = td.deblur(y, "gaussian:1.5", iterations=10, tile=60)
        assert np.median(np.abs(tiled - whole)) < 0.1 * np.median(y) ** 0.5
