"""`variance`, weights, `start`, `Views` and `Oversampled` mean the same for every solver."""

import pytest
import torch

import torchdeblur as td
from tests.contract.rows import rows
from tests.contract.scores import CROSSED, FINE, noisy, uneven
from tests.contract.test_layers import slope_agrees
from tests.scenes import SKEWED, G, close, observed, photograph

pytestmark = pytest.mark.filterwarnings("ignore:.*reached its cap")

forms = pytest.mark.parametrize("psf", [td.psf.Views([SKEWED, SKEWED.T]), FINE], ids=["views", "fine"])


@rows()
def test_an_even_variance_is_sigma_and_even_weights_are_none(row):
    solver, y = row.make(4), observed(32, sigma=0.01)[1].double()
    expected = solver.double()(y, G, sigma=0.01)
    for variance in (1e-4, torch.full_like(y, 1e-4)):
        close(solver(y, G, variance=variance), expected, 1e-9)
    close(solver(y, G, sigma=0.01, mask=torch.full_like(y, 0.3)), expected, 1e-9)


@rows()
def test_weights_are_relative_to_the_largest_and_units_do_not_matter(row):
    solver, (_, y, variance) = row.make(4).double(), (value.double() for value in uneven(32))
    close(solver(y, G, mask=7 / variance), solver(y, G, mask=1e-6 / variance), 1e-7)
    close(solver(y * 1e9, G, variance=variance * 1e18) / 1e9, solver(y, G, variance=variance), 1e-7)


@rows()
def test_weights_help_as_a_variance_does(row):
    solver, (truth, y, variance) = row.make(), uneven()
    weighted, stated = solver(y, G, mask=1 / variance), solver(y, G, variance=variance)
    assert td.metrics.isnr(weighted, truth, stated).abs() < 0.5


@rows()
def test_a_huge_or_missing_variance_masks_its_pixel(row):
    solver, (truth, y) = row.make(row.steps), observed(48, sigma=0.005)
    variance = torch.full_like(y, 0.005**2)
    y[10, 10], y[20, 30], y[30, 20] = 1e4, -1e4, 1e4
    variance[10, 10], variance[20, 30], variance[30, 20] = 1e14, torch.inf, torch.nan
    masked = solver(y, G, sigma=0.005, mask=y.abs() < 10)
    assert td.metrics.isnr(solver(y, G, variance=variance), truth, masked).abs() < 0.1


@rows(poisson=True)
def test_a_variance_that_is_the_photon_noise_changes_nothing(row):
    y = td.simulate.poisson_noise(300 * observed(32, sigma=0)[1], photons=1, seed=0).double()
    solver = row.make(5)
    close(solver(y, G, variance=y), solver(y, G), 0.02)


@rows()
def test_a_start_is_used_or_refused(row):
    (truth, y), solver = observed(48), row.make(1)
    if not row.start:
        with pytest.raises(ValueError, match="takes no start"):
            solver(y, G, start=truth)
        return
    assert td.metrics.isnr(solver(y, G, start=truth), truth, solver(y, G)) > 1
    assert solver(y, G, start=torch.zeros_like(y)).isfinite().all()
    with pytest.raises(ValueError, match=r"start must be shaped like the result, \(48, 48\)"):
        solver(y, G, start=truth[:5])


@rows()
def test_one_view_and_a_factor_of_one_are_the_plain_psf(row):
    # With less noise, conjugate gradients amplify rounding errors to near the tolerance.
    solver, y = row.make(3).double(), observed(24, SKEWED, sigma=0.04)[1].double()
    expected = solver(y, SKEWED)
    close(solver(y[None], td.psf.Views(SKEWED[None])), expected, 1e-6)
    close(solver(y, td.psf.Oversampled(SKEWED, 1)), expected, 1e-6)


@rows()
@forms
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_constant_keeps_its_level_above_its_background(row, psf, boundary):
    y = torch.full((*psf.view_shape, 18, 21), 0.8)
    expected = torch.full(psf.scene_shape((18, 21)), 0.5)
    close(row.make(4, boundary=boundary)(y, psf, background=0.3), expected, 2e-3)


@rows()
@forms
def test_samples_of_a_batch_are_each_as_if_alone(row, psf):
    y = torch.stack([noisy(photograph(40), psf, 0.01), 50 * noisy(photograph(40).T, psf, 0.04)]).double()
    y[1, ..., 5, 5] = torch.nan
    solver = row.make(row.repeatable_count).double()
    together = solver.solve(y[:, None], psf)
    assert together.image.shape == (2, 1, *psf.scene_shape(y.shape[-2:]))
    assert type(together.psf) is type(psf)
    close(together.image[1, 0], solver(y[1], psf), 1e-6)
    assert solver(y[:0], psf).shape == (0, *together.image.shape[2:])


@rows()
def test_a_view_that_is_said_to_be_noisy_counts_for_less(row):
    scene, solver = photograph(56), row.make(row.steps)
    truth, ys = td.simulate.visible(scene, CROSSED), noisy(scene, CROSSED)
    ys[1] += 0.1 * torch.randn_like(ys[1])
    weighted = solver(ys, CROSSED, sigma=torch.tensor([0.003, 0.1]))
    assert td.metrics.isnr(weighted, truth, solver(ys, CROSSED, sigma=0.003)) > 1


@rows()
@forms
def test_gradients_reach_every_argument(row, psf):
    y, solver = noisy(photograph(18), psf, 0.02).double(), row.make(2, learnable=True).double()
    shape = psf.scene_shape(y.shape[-2:])
    given = {"y": y, "kernels": psf.psfs.double() + 0.01, "variance": 1e-3 * (1 + 9 * torch.rand_like(y))}
    given |= {"mask": 0.2 + torch.rand_like(y)} | (
        {"start": 0.2 + torch.rand(shape).double()} if row.start else {}
    )
    weights = torch.randn(shape)

    def loss(y, kernels, **keywords):
        return (solver(y, psf.replace(kernels), **keywords) * weights).sum()

    for name, value in given.items():
        # A step of the central difference is small against each argument.
        unit = value.abs().mean()
        slope_agrees(lambda value, name=name, unit=unit: loss(**given | {name: value * unit}), value / unit)


@rows()
@forms
def test_no_value_is_read(row, psf):
    y = torch.empty(2, *psf.view_shape, 12, 14, device="meta")
    start = {"start": torch.empty(psf.scene_shape((12, 14)), device="meta")} if row.start else {}
    result = row.make(2).to("meta")(y, psf, variance=y, mask=y, **start)
    assert result.shape == (2, *psf.scene_shape((12, 14)))


@rows()
@forms
def test_tiles_agree_with_the_whole(row, psf):
    scene, solver = photograph(100), row.make(5)
    truth, y = td.simulate.visible(scene, psf), noisy(scene, psf, 0.01)
    variance = torch.linspace(0.5e-4, 2e-4, y.shape[-1]).expand_as(y)
    keywords = {"variance": variance, "mask": 5 * torch.linspace(0.5, 1, y.shape[-2])[:, None]}
    keywords |= {"start": truth.roll(1, 0)} if row.start else {}
    whole, tiled = solver(y, psf, **keywords), td.tiled(solver, y, psf, y.shape[-1] // 2 + 1, **keywords)
    assert td.metrics.isnr(tiled, truth, whole).abs() < 0.3
    assert td.metrics.snr(tiled, whole) > 25
