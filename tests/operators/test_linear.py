"""Operators of the caller's, and the forms of PSF combined."""

from functools import partial

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.contract.rows import rows
from tests.scenes import G, close, photograph
from torchdeblur.operators import Linear

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")
SCENE = photograph(40)[None, None].float()


def convolution(boundary="periodic", psf=G):
    return Linear(partial(td.simulate.blur, psf=psf, boundary=boundary), SCENE.shape[-2:])


def noisy(y, sigma=0.01):
    return td.simulate.gaussian_noise(y, sigma=sigma, seed=0)


@rows()
@torch.no_grad()
def test_a_convolution_as_an_operator_scores_as_its_psf(row):
    solver, y = row.make(boundary="periodic"), noisy(convolution()(SCENE), min(0.01, row.noise))
    as_psf, as_operator = (td.metrics.psnr(solver(y, one), SCENE) for one in (G, convolution()))
    assert as_operator > as_psf - 0.3


def test_wiener_under_a_dense_matrix_solves_its_normal_equations():
    matrix, x = torch.randn(20, 12).double(), torch.rand(1, 1, 12).double()
    y, solver = x @ matrix.T, td.Wiener(60, weight=1e-4, boundary="periodic")
    close(solver(y, Linear(lambda x: x @ matrix.T, (12,)), sigma=1e-3), x, 0.01)


def test_data_may_have_other_axes_than_the_scene():
    matrix, x = torch.randn(200, 144), SCENE[..., 8:20, 8:20]
    sensing = Linear(lambda x: x.flatten(2) @ matrix.T, (12, 12))
    assert td.metrics.psnr(td.TotalVariation()(sensing(x), sensing, sigma=0.01), x) > 30


@pytest.mark.parametrize("factor", [1e-3, 50.0])
def test_the_operators_scale_does_not_matter(factor):
    y, scaled = noisy(convolution()(SCENE)), Linear(lambda x: factor * convolution()(x), (40, 40))
    for solver in (td.TotalVariation(5), td.AALR(5)):
        close(solver(factor * y, scaled, start=y), solver(y, convolution(), start=y), 1e-3)


def test_a_mask_marks_missing_pixels():
    mask = torch.rand(40, 40) > 0.4
    y = noisy(SCENE) * mask
    expected = td.metrics.psnr(td.TotalVariation()(y, torch.ones(1, 1), mask=mask, sigma=0.01), SCENE)
    found = td.TotalVariation()(y, Linear(lambda x: x * mask, (1, 40, 40)), sigma=0.01)
    assert td.metrics.psnr(found, SCENE) > expected - 0.5


@torch.no_grad()
def test_each_image_has_its_own_operator_and_its_own_count():
    psfs = torch.stack([td.psf.gaussian(width, 9) for width in (0.8, 1.6)])[:, None]
    blur = convolution(psf=psfs)
    y = noisy(blur(SCENE.expand(2, -1, -1, -1)), torch.tensor([0.03, 0.004]))
    found = td.AALR(boundary="periodic").solve(y, blur)
    assert found.iterations[0] < found.iterations[1]
    for image, one, psf, count in zip(found.image, y, psfs, found.iterations, strict=True):
        close(image, td.AALR(int(count), boundary="periodic")(one, psf[0]), 1e-3)


@pytest.mark.parametrize("make", [td.Wiener, td.AALR, td.TotalVariation])
def test_gradients_reach_the_operators_parameters(make):
    y = torch.rand(1, 1, 6).double() + 0.5

    def restored(taps):
        blur = Linear(lambda x: torch.nn.functional.conv1d(x, taps[None, None]), (8,))
        return make(2)(y, blur, sigma=0.05)

    assert torch.autograd.gradcheck(
        restored, torch.tensor([0.2, 0.6, 0.3]).double().requires_grad_(), atol=1e-4
    )


def test_a_layer_trains_a_module_that_is_its_operator():
    blur = torch.nn.Conv2d(1, 1, 3, bias=False)
    layer = td.Deconvolution(td.Wiener(2), Linear(blur, (12, 12)))
    layer(torch.rand(2, 1, 10, 10)).square().sum().backward()
    assert [one.grad.abs().sum() > 0 for one in layer.parameters()] == [True]


def test_a_deepinverse_physics_needs_no_adapter():
    physics = pytest.importorskip("deepinv.physics").Downsampling((1, 40, 40), G[None, None], factor=2)
    y, solver = noisy(physics.A(SCENE), 0.005), td.TotalVariation(boundary="periodic")
    expected = solver(y, td.psf.Oversampled(G, 2, sampling="point"))
    assert td.metrics.psnr(solver(y, physics), expected) > 35


@pytest.mark.parametrize(
    ("operator", "words"),
    [
        (Linear(lambda x: x[..., ::2], (40, 40)), r"to real values of shape \(2, 1, 40, 40\)"),
        (Linear(lambda x: x.reshape(7, -1), (40, 40)), "fails on a batch of shape"),
        (Linear(lambda x: x.roll(1, -1), (40, 40), lambda y: y.roll(1, -1)), "not its adjoint"),
        (Linear(lambda x: x, (40, 40), lambda y: 2 * y), "not its adjoint"),
        (Linear(lambda x: x.relu(), (40, 40)), "not linear"),
        (Linear(lambda x: x.flip(0), (40, 40)), "mixes images"),
        (Linear(lambda x: 0 * x, (40, 40)), "only zeros"),
        (Linear(lambda x: 2 * x - x.roll(1, -1), (40, 40)), "no negative entry"),
    ],
)
def test_a_wrong_operator_is_named(operator, words):
    with pytest.raises(td.InputError, match=words):
        td.AALR(2)(SCENE.expand(2, -1, -1, -1), operator)


def test_the_pipeline_sends_an_operator_to_the_solvers():
    with pytest.raises(TypeError, match="goes to a solver itself"):
        td.deblur(SCENE, convolution())


def widening(first, second):
    return td.psf.Grid(torch.stack([td.psf.gaussian(width, 9) for width in (first, second)])[None])


COMBINED = {
    "grid": widening(0.8, 1.6),
    "views of grids": td.psf.Views([widening(0.8, 1.8), widening(1.8, 0.8)]),
    "oversampled grid": td.psf.Oversampled(widening(0.8, 1.4), 2),
    "oversampled views": td.psf.Oversampled(td.psf.Views([td.psf.motion(5, 0), td.psf.motion(5, 90)]), 2),
    "all three": td.psf.Oversampled(td.psf.Views([widening(0.8, 1.6), G]), 2, sampling="point"),
}


@pytest.mark.parametrize("psf", COMBINED.values(), ids=COMBINED)
@pytest.mark.parametrize("make", [td.Wiener, td.TotalVariation, td.BOA, td.AALR])
@torch.no_grad()
def test_combined_forms_restore(make, psf):
    scene = photograph(56).float()
    y, truth = noisy(td.simulate.blur(scene, psf), 0.003), td.simulate.visible(scene, psf)
    plain = torch.nn.functional.interpolate(y.reshape(1, -1, *y.shape[-2:]), truth.shape).mean(1)[0]
    assert td.metrics.isnr(make()(y, psf), truth, plain) > 1


@pytest.mark.parametrize("psf", COMBINED.values(), ids=COMBINED)
def test_a_layer_with_a_combined_form_is_saved(psf, tmp_path):
    layer, y = td.Deconvolution(td.AALR(2), psf), td.simulate.blur(SCENE[0, 0], psf)
    td.save(layer, tmp_path / "layer.safetensors")
    close(td.load(tmp_path / "layer.safetensors")(y), layer(y), 1e-5)


@torch.no_grad()
def test_combined_forms_go_through_the_pipeline_in_tiles():
    scene, psf = photograph(104).float(), COMBINED["all three"]
    y, settings = noisy(td.simulate.blur(scene, psf), 0.003), {"method": "aalr", "iterations": 6}
    assert td.metrics.psnr(td.deblur(y, psf, tile=24, **settings), td.deblur(y, psf, **settings)) > 40


def test_point_sampling_is_every_second_pixel_of_the_blurred_scene():
    found = td.simulate.blur(SCENE, td.psf.Oversampled(G, 2, sampling="point"), boundary="periodic")
    np.testing.assert_allclose(found, convolution()(SCENE)[..., ::2, ::2], atol=1e-6)


@pytest.mark.parametrize("make", [td.Wiener, td.TotalVariation, partial(td.PlugAndPlay, None)])
def test_a_weight_for_each_image_is_that_setting_with_a_gradient(make):
    y, weights = (
        noisy(convolution()(SCENE)).expand(2, -1, -1, -1),
        torch.tensor([0.002, 0.05], requires_grad=True),
    )
    found = make(3)(y, G, weight=weights)
    for image, weight in zip(found, weights.tolist(), strict=True):
        close(image, make(3, weight=weight)(y[0], G), 1e-4)
    assert torch.autograd.grad(found.square().sum(), weights)[0].ne(0).all()


def test_a_solver_without_a_weight_refuses_one():
    with pytest.raises(td.InputError, match="takes no weight"):
        td.AALR(2)(SCENE, G, weight=1.0)
