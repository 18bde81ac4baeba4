"""`auto` takes the file's optics, else its points, else a fitted width; and says which."""

import numpy as np
import pytest
from scipy import ndimage

import torchdeblur as td
from tests.psf.fields import spots, star_field
from tests.scenes import close

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")

QUICK = {"iterations": 1, "inspect": False}
VOXEL = {"Z": (0.25, "µm"), "Y": (0.1, "µm"), "X": (0.1, "µm")}
LENS = {"na": 1.4, "emission": 520, "index": 1.515}


def cells(sigma, shape=(128, 128)):
    """Blobs with sharp edges, and their image."""
    rng = np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), 4)
    scene = 20 + 2000.0 * (smooth > smooth.std())
    return scene, rng.poisson(ndimage.gaussian_filter(scene, sigma)).astype("u2")


@pytest.mark.parametrize(
    ("optics", "model"), [(LENS, "widefield"), (LENS | {"pinhole": 1, "excitation": 488}, "confocal")]
)
def test_the_files_optics_come_first(optics, model):
    image = td.io.Image(np.ones((4, 16, 16), "u2"), "ZYX", VOXEL, metadata={"optics": (optics,)})
    done = td.restore(image, **QUICK)
    assert f"the {model} model" in done.notes[0]
    close(done.psf, td.restore(image, model, **QUICK).psf, 1e-6)


def test_the_model_follows_the_acquisition_mode_with_no_warning():
    stated = {"optics": (LENS,), "modes": ("confocal",)}
    image = td.io.Image(np.ones((4, 16, 16), "u2"), "ZYX", VOXEL, metadata=stated)
    done = td.restore(image, **QUICK)
    close(done.psf, td.restore(image, "confocal:pinhole=1,excitation=520", **QUICK).psf, 1e-6)
    assert "the confocal model" in done.notes[1]
    assert not any(note.is_warning for note in done.notes)


def test_a_time_lapse_gets_the_focal_plane_and_half_stated_optics_a_fitted_width():
    frames = np.stack([cells(1.5)[1]] * 2)
    done = td.restore(td.io.Image(frames, "TYX", VOXEL, metadata={"optics": (LENS,)}), **QUICK)
    np.testing.assert_allclose(td.psf.fwhm(done.psf), 0.51 * 5.2 / 1.4, rtol=0.1)
    done = td.restore(td.io.Image(frames, "TYX", VOXEL, metadata={"optics": ({"na": 1.4},)}), **QUICK)
    assert "fitted" in done.notes[0]


def test_stars_come_next():
    done = td.restore(star_field((160, 160), 15, (1.5, 2.2)), "auto", **QUICK)
    assert "stars or beads" in done.notes[0]
    np.testing.assert_allclose(td.psf.fwhm(done.psf), 2.355 * np.array([1.5, 2.2]), rtol=0.05)


@pytest.mark.parametrize("sigma", [1.0, 2.5])
def test_a_measurement_with_no_psf_gains_from_a_width_on_the_narrow_side(sigma):
    scene, y = cells(sigma)
    done = td.restore(y)
    assert "fitted" in done.notes[0]
    assert 0.7 < td.psf.fwhm(done.psf)[0] / (2.355 * sigma) < 1.05
    assert 20 * np.log10(np.std(y - scene) / np.std(done.image.data - scene)) > 1.5


def test_a_volume_has_an_axial_width_of_its_own():
    image = td.io.Image(cells((2.4, 1.2, 1.2), (32, 48, 48))[1], "ZYX")
    depth, *sides = td.psf.fwhm(td.restore(image, **QUICK).psf)
    assert 0.6 < depth / (2.355 * 2.4) < 1.1
    assert 0.6 < sides[0] / (2.355 * 1.2) < 1.1


def test_nuclei_of_one_size_are_not_taken_for_beads():
    centres = np.zeros((200, 200))
    centres[30::45, 30::45] = 1
    scene = 3000.0 * (ndimage.distance_transform_edt(1 - centres) < 6)
    y = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1.2) + 50).astype("u2")
    assert max(td.psf.fwhm(td.restore(y, "auto", **QUICK).psf)) < 1.2 * 2.355 * 1.2
    assert any("finer detail" in note for note in td.restore(y, "stars", **QUICK).notes)


def test_a_named_method_still_searches_for_shake_and_a_line_is_refused():
    assert td.choose(cells(1)[1], method="blindmotion").method == "blindmotion"
    with pytest.raises(ValueError, match="needs 16 rows and columns"):
        td.restore(np.arange(100), "auto")


def test_an_empty_batch_stays_empty():
    assert td.deblur(np.zeros((0, 32, 32), "u2")).shape == (0, 32, 32)


def test_the_report_marks_the_stars_that_were_used(tmp_path, monkeypatch):
    figures, places = [], np.array([(20, 20), (20, 70), (70, 45), (70, 95), (110, 20)])
    monkeypatch.setattr(
        "torchdeblur.pipeline.outputs.save_figure", lambda _, figure, __: figures.append(figure)
    )
    field = spots((128, 128), places, [5e4] * 5, lambda centre: 2.5 if centre[0] == 70 else 1.3)
    td.restore(np.random.default_rng(0).poisson(field + 100), "stars", report=tmp_path / "a.png", **QUICK)
    (panel,) = (axes for axes in figures[0].axes if "3 sources" in axes.get_title())
    others, used = (sorted(marks.get_offsets()[:, ::-1].tolist()) for marks in panel.collections)
    assert (used, others) == (places[[0, 1, 4]].tolist(), places[2:4].tolist())
