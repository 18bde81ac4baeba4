"""A stage-scanned light sheet, drawn from a formula on its own slanted grid."""

import math

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.psf.fields import moments, spots
from tests.scenes import close

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")

STEP, PIXEL, ANGLE, PLANES = 0.3, 0.1, 31.8, 28
SHIFT, DEPTH = STEP * math.cos(math.radians(ANGLE)) / PIXEL, STEP * math.sin(math.radians(ANGLE))
SIGMA, BEADS = (1.8, 1.5, 1.5), [(9.3, 52.6, 10.2), (17.8, 71.1, 21.5)]
MODEL = f"gaussian:{SIGMA[0] * DEPTH},0.15,0.15um"


def scanned(shape, beads, shift):
    """Each plane sees the upright beads from `shift` pixels further on."""
    moved = [[(z - k, y - k * shift, x) for z, y, x in beads] for k in range(shape[0])]
    return np.concatenate([spots((1, *shape[1:]), seen, [2e5] * len(seen), SIGMA) for seen in moved])


def stack(shift=SHIFT, rows=56, step=STEP):
    counts = np.random.default_rng(0).poisson(scanned((PLANES, rows, 32), BEADS, shift) + 20)
    return td.io.Image(
        counts.astype("u2"), "ZYX", {"Z": (step, "µm"), "Y": (PIXEL, "µm"), "X": (PIXEL, "µm")}
    )


def measured(volume):
    """Each bead's place, widths and flux."""
    found = []
    for bead in np.round(BEADS).astype(int):
        cut = volume[tuple(slice(at - 4, at + 5) for at in bead)] - 20
        centre, widths = moments(cut.clip(0))
        found.append((bead + centre, widths, cut.sum()))
    return map(np.array, zip(*found, strict=True))


@pytest.fixture(scope="module")
def result():
    return td.restore(stack(), MODEL, skew=ANGLE, iterations=10)


def test_beads_are_where_and_as_wide_as_in_an_upright_scan(result):
    places, widths, flux = measured(result.image.data)
    _, upright, _ = measured(td.deblur(stack(0, 96, DEPTH), MODEL, iterations=10))
    np.testing.assert_allclose(places, BEADS, atol=0.1)
    np.testing.assert_allclose(widths, upright, rtol=0.15)
    np.testing.assert_allclose(flux, 2e5, rtol=0.02)
    assert result.image.shape == (PLANES, 56 + math.ceil((PLANES - 1) * SHIFT), 32)
    assert result.image.spacing["Z"].size == pytest.approx(DEPTH)
    assert result.image.data.min() == 0


def test_a_negative_angle_and_the_other_axis_mirror_the_result(result):
    turned = stack().with_data(stack().data[::-1].transpose(0, 2, 1).copy())
    other = td.restore(turned, MODEL, skew=-ANGLE, skew_axis="X", iterations=10).image.data
    places = next(measured(other[::-1].transpose(0, 2, 1)))
    np.testing.assert_allclose(places, BEADS, atol=0.1)


def test_a_recorded_psf_may_be_upright_or_skewed(result):
    upright = td.psf.gaussian(SIGMA, (15, 13, 13))
    skewed = scanned((15, 49, 13), [(7, 24 + 7 * SHIFT, 6)], SHIFT)
    truth = torch.tensor(skewed / skewed.sum()).float()
    for psf in (upright, skewed, td.io.Image(upright, "ZYX"), td.io.Image(skewed, "ZYX", stack().spacing)):
        used = td.restore(stack(), psf, skew=ANGLE, iterations=1, inspect=False).psf
        close(torch.tensor(td.psf.support.resized(used.numpy(), truth.shape)), truth, 0.01)
    with pytest.raises(ValueError, match="leans the other way"):
        td.restore(stack(), skewed, skew=-ANGLE)


def test_a_file_is_deskewed_as_it_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr("torchdeblur.io.lazy.BLOCK_BYTES", 2**12)
    monkeypatch.setattr("torchdeblur.pipeline.execution._STORED_FRACTION", 0)
    td.io.write(tmp_path / "raw.ome.tif", stack())
    keywords = {"skew": ANGLE, "iterations": 3, "tile": (28, 28, 32)}
    td.restore(tmp_path / "raw.ome.tif", MODEL, output=tmp_path / "out.ome.tif", **keywords)
    written = td.io.read(tmp_path / "out.ome.tif")
    np.testing.assert_allclose(written.data, td.deblur(stack(), MODEL, **keywords), atol=0.01)
    assert written.spacing["Z"].size == pytest.approx(DEPTH)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"skew": 30}, "needs a stack with its voxel size"),
        ({"skew": 0}, "must be an angle"),
        ({"skew_axis": "X"}, "goes with skew"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        td.restore(np.ones((8, 16, 16)), "gaussian:1,1,1", **keywords)
