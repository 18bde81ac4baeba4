import numpy as np
import pytest
import torch
from scipy import signal

import torchdeblur as td
from benchmarks import sparsifiers
from tests.scenes import close, photograph
from torchdeblur.blind.qml import reweighted
from torchdeblur.blind.qml.family import fitted_blur


def test_the_patch_products_are_a_dense_matrixs_whole_or_in_strips(monkeypatch):
    values, weight = torch.randn(1, 1, 1, 9, 11).double(), torch.rand(1, 1, 1, 7, 9).double()
    columns = [signal.convolve2d(values[0, 0, 0], tap.reshape(3, 3), "valid").ravel() for tap in np.eye(9)]
    dense, kernel = torch.tensor(np.array(columns)), torch.randn(1, 3, 3).double()
    close(reweighted._filtered(values, kernel).flatten(), kernel.flatten() @ dense, 1e-12)
    for strip in (2**22, 200):
        monkeypatch.setattr(reweighted, "_STRIP", strip)
        close(reweighted._patch_products(values, weight, 3)[0, 0], dense * weight.flatten() @ dense.T, 1e-12)


def test_the_grey_level_is_found_in_any_units():
    image = (255 * photograph(40)).round()[None, None] / 255
    assert reweighted._rounding_step(3 * image, torch.ones_like(image)) == pytest.approx(3 / 255, rel=1e-3)


@pytest.mark.parametrize("width", [0.3, 0.6, 0.9])
def test_the_best_small_inverse_gives_its_own_width_back(width):
    blur = td.psf.lorentzian(width).double()
    dense = np.array([signal.convolve2d(blur, tap.reshape(3, 3)).ravel() for tap in np.eye(9)]).T
    best = np.linalg.lstsq(dense, np.arange(len(dense)) == len(dense) // 2, rcond=None)[0]
    close(fitted_blur(torch.tensor(best).reshape(1, 3, 3), "lorentzian", 31, 3)[0], blur, 0.02)


@torch.no_grad()
def test_the_shipped_photographs_checkpoint_on_an_unseen_8_bit_picture():
    scene, psf = photograph(180), td.psf.lorentzian(0.6)
    y, truth = sparsifiers.rounded(scene, psf), td.simulate.visible(scene, psf)
    corner = td.QML(sparsifier=td.Sparsifier(smoothing=0.15))
    before, after = (td.metrics.sir(psf, one.solve(y).filter) for one in (corner, td.load("qml-photographs")))
    assert after > before + 3
    assert td.metrics.isnr(td.deblur(y, method="qml-photographs", family="lorentzian"), truth, y) > 6


@torch.no_grad()
def test_a_black_surround_changes_little():
    scene, psf, solver = photograph(120), td.psf.lorentzian(0.6), td.load("qml-photographs")
    narrow, wide = (sparsifiers.rounded(torch.nn.functional.pad(scene, (n,) * 4), psf) for n in (40, 140))
    close(solver.solve(wide).filter, solver.solve(narrow).filter, 0.01)


@pytest.mark.usefixtures("data")
@torch.no_grad()
def test_set12_reaches_18_decibels():
    found = sparsifiers.sirs(
        td.load("qml-photographs"), sparsifiers.held_out("photographs"), td.psf.lorentzian(0.6)
    )
    assert found.mean() > 18


def test_a_family_can_be_added_to_a_learnable_checkpoint(tmp_path):
    td.save(td.QML(newton="reweighted", learnable=True), tmp_path / "mine.safetensors")
    assert isinstance(td.load(tmp_path / "mine.safetensors", family="moffat").solver, td.TotalVariation)


@pytest.mark.parametrize("newton", ["fast", "block", "full"])
def test_the_papers_form_runs_each_image_until_it_has_converged(newton):
    scenes = torch.zeros(2, 1, 110, 110)
    for scene in scenes:
        for top, left, height, width in (torch.rand(40, 4) * torch.tensor([95, 95, 40, 40])).long() + 3:
            scene[0, top : top + height, left : left + width] = torch.rand(())
    # Newton's steps amplify rounding errors, which on some processors differ between a batch and one image.
    y, steps = td.simulate.blur(scenes, td.psf.lorentzian(0.6)).double(), []
    result = td.QML(newton=newton).solve(y, callback=lambda step, _: steps.append(step))
    assert result.reason == "converged"
    assert steps == list(range(1, int(result.iterations.max()) + 1))
    longer = td.QML(100, newton=newton).solve(y).history["objective"][-1]
    assert (result.history["objective"][-1] < longer + 0.005).all()
    close(td.QML(newton=newton)(y[1]), result.image[1], 1e-3)
