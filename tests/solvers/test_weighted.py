"""Weights, views and binning against dense matrices, and short margins against full ones."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import optimize

import torchdeblur as td
from benchmarks import cases
from tests.dense import blur_matrix, difference_matrices
from tests.scenes import SKEWED, G, close, observed, photograph
from torchdeblur.core import build_problem, data_prox, measure, prepare_inputs

SHAPE, PSF = (8, 8), SKEWED.double()
BINNING = np.kron(*[np.kron(np.eye(4), np.full((1, 2), 0.5))] * 2)


@pytest.fixture(params=["plain", "views", "oversampled"])
def dense(request):
    """A PSF, data in normalised units, their weights, and the operator as a matrix with a norm of 1."""
    blur = blur_matrix(PSF, SHAPE)
    psf, shape, matrix = {
        "plain": (PSF, SHAPE, blur),
        "views": (td.psf.Views([PSF, PSF.T]), (2, *SHAPE), np.vstack([blur, blur_matrix(PSF.T, SHAPE)])),
        "oversampled": (td.psf.Oversampled(PSF, 2), (4, 4), BINNING @ blur),
    }[request.param]
    y, weight = torch.rand(2, *shape).double() + 0.1
    weight[..., 1, 2] = 0
    y, gain = y / (2 * y[weight > 0].mean()), 1 / np.linalg.norm(matrix, 2)
    return psf, y, weight, (weight / weight.max()).numpy().ravel(), gain * matrix, gain * y.numpy().ravel()


def test_wiener_solves_its_normal_equations(dense):
    psf, y, mask, weight, blur, data = dense
    penalty = 0.05 * (sum(d.T @ d for d in difference_matrices(SHAPE)) + 0.01 * np.eye(64))
    mean = np.full(64, np.average(y.ravel(), weights=weight))
    expected = mean + np.linalg.solve(
        blur.T * weight @ blur + penalty, blur.T * weight @ (data - blur @ mean)
    )
    found = td.Wiener(weight=0.05, boundary="periodic")(y, psf, mask=mask)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6)


def test_total_variation_finds_the_minimum(dense):
    (psf, y, mask, weight, blur, data), (down, across) = dense, difference_matrices(SHAPE)

    def objective(x):
        return (
            weight @ (blur @ x - data) ** 2 / 2
            + 0.01 * np.sqrt((down @ x) ** 2 + (across @ x) ** 2 + 1e-12).sum()
        )

    found = td.TotalVariation(800, weight=0.01, boundary="periodic")(y, psf, mask=mask)
    best = optimize.minimize(objective, 0.5 + 0.01 * np.arange(64), method="BFGS").fun
    assert objective(found.numpy().ravel()) <= best + 1e-5


def test_the_proximal_step_solves_its_normal_equations(dense):
    psf, y, mask, weight, blur, data = dense
    batch, image = prepare_inputs(y, psf, None, mask=mask)[0], torch.rand(1, *SHAPE).double()
    target = blur.T * weight @ data + 0.1 * image.numpy().ravel()
    expected = np.linalg.solve(blur.T * weight @ blur + 0.1 * np.eye(64), target)
    found = data_prox(build_problem(batch, measure(batch, 1), "periodic"), image, y.new_tensor(0.1), 1.0, 40)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6)


def test_richardson_lucy_follows_its_formula_from_a_start(dense):
    psf, y, mask, weight, blur, data = dense
    start = torch.rand(SHAPE).double() + 0.1
    x = start.numpy().ravel()
    for _ in range(4):
        x = x * (blur.T @ (weight * data / (blur @ x))) / (blur.T @ weight)
    found = td.RichardsonLucy(4, boundary="periodic")(y, psf, mask=mask, start=start)
    np.testing.assert_allclose(found.ravel(), x, rtol=1e-8)


def test_a_run_goes_on_from_its_own_result():
    y, five = observed(24)[1].double(), td.RichardsonLucy(5, boundary="periodic")
    close(five(y, G, start=five(y, G)), td.RichardsonLucy(10, boundary="periodic")(y, G), 1e-9)


@pytest.mark.parametrize("solver", [td.AALR(), td.RichardsonLucy(acceleration="auto"), td.TotalVariation()])
def test_a_variance_helps_where_a_whole_region_is_noisy(solver):
    truth, y = observed(96, sigma=0)
    deviation = torch.where(torch.arange(96) < 30, 0.1, 0.005)
    y = y + deviation * torch.randn_like(y)
    assert td.metrics.isnr(solver(y, G, variance=deviation.square()), truth, solver(y, G)) > 0.1


@pytest.mark.parametrize("psf", [td.psf.gaussian(3.0, 25, spatial_dims=3), td.psf.box((15, 21, 21))])
def test_short_margins_cost_nothing_on_a_sample_that_goes_on_outside(psf):
    scene = torch.stack([photograph(60).roll(3 * plane, 0) for plane in range(38)])
    truth, y, _ = cases.observe(scene, psf, photons=3000)
    short, full = td.RichardsonLucy(20), td.RichardsonLucy(20)
    full.short_margins = False
    assert not torch.equal(short(y, psf), full(y, psf))
    assert td.metrics.isnr(short(y, psf), truth, full(y, psf), spatial_dims=3) > -0.15
    close(
        td.RichardsonLucy(5, acceleration="auto")(torch.full_like(y, 0.5), psf), torch.full_like(y, 0.5), 1e-4
    )


def test_gradients_pass_through_short_margins():
    y, psf = torch.rand(3, 4, 5).double() + 1, torch.rand(13, 15, 15).double()
    inputs, solver = (y.requires_grad_(), psf.requires_grad_()), td.RichardsonLucy(2, acceleration="momentum")
    assert torch.autograd.gradcheck(solver, inputs, fast_mode=True)
    close(torch.func.vmap(solver, (0, None))(torch.stack([y, 2 * y]), psf)[1], 2 * solver(y, psf), 1e-9)


@pytest.mark.parametrize(("name", "least"), [("micro_phantom", 0.935), ("micro_bars", 0.705)])
def test_the_widefield_volumes(data, name, least):
    y, psf, truth = (
        torch.from_numpy(tifffile.imread(data / name / f"{part}.tif")).float()
        for part in ("data", "kernel", "actual")
    )
    result = td.RichardsonLucy(50, acceleration="momentum")(y, psf)
    assert np.corrcoef(result.ravel(), truth.ravel())[0, 1] > least
