"""Axes, units, types, masks and results mean the same for every solver."""

import pytest
import torch

import torchdeblur as td
from tests.contract.rows import FLOORS, ROWS, rows
from tests.contract.scores import CASES, applies
from tests.scenes import SKEWED, G, close, observed, photograph


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("case", CASES)
def test_quality_is_above_the_rows_own_floor(name, case):
    row, floor = ROWS[name], dict(zip(CASES, FLOORS[name], strict=True))[case]
    if applies(case, row):
        assert CASES[case](row) > floor
    else:
        with pytest.raises(ValueError, match="2-D"):
            CASES[case](row)


@rows()
def test_a_psf_for_each_sample_or_channel(row):
    y = torch.stack([observed(24, seed=seed)[1] for seed in range(4)]).reshape(2, 2, 24, 24).double()
    psfs, solver = torch.stack([SKEWED, SKEWED.T]).double(), row.make(3).double()
    close(solver(y, psfs[:, None])[1, 0], solver(y[1, 0], psfs[1]), 1e-6)
    close(solver(y, psfs[None])[0, 1], solver(y[0, 1], psfs[1]), 1e-6)
    close(row.make(3, spatial_dims=2).double()(y, psfs), solver(y, psfs[None]), 1e-6)


@rows()
def test_masked_values_do_not_matter(row):
    _, y = observed(32)
    mask = torch.rand(32, 32) > 0.05
    solver = row.make(3)
    assert torch.equal(solver(y, G, mask=mask), solver(y.where(mask, 1e6), G, mask=mask))


@rows()
@pytest.mark.parametrize("sloped", [False, True])
def test_background_is_not_in_the_result(row, sloped):
    truth, y = observed(48, sigma=row.noise)
    background = torch.linspace(0.2, 0.6, 48) if sloped else 0.4
    result = row.make(row.steps)(y + background, G, background=background)
    assert abs(result.mean() - truth.mean()) < 0.01
    assert td.metrics.isnr(result, truth, y) > 0.5


@rows()
def test_solve_agrees_with_forward_and_reports_each_step(row):
    y = 100 * torch.stack([observed(24, seed=seed)[1] for seed in range(2)])[:, None]
    solver, seen = row.make(4), []
    result = solver.solve(y, 7 * G, callback=lambda step, image: seen.append((step, image)))
    assert [step for step, _ in seen] == [1, 2, 3, 4]
    assert torch.equal(seen[-1][1], result.image)
    close(result.image, solver(y, G), 1e-3)
    close(result.psf, G, 1e-6)
    assert (result.iterations.tolist(), result.reason) == ([[4], [4]], "iterations")
    assert all(curve.shape == (4, 2, 1) for curve in result.history.values())


@rows()
def test_keeps_no_state_and_leaves_its_input_and_the_generator_alone(row):
    _, y = observed(24)
    kept, random = y.clone(), torch.get_rng_state()
    solver = row.make()
    first = solver(y, G)
    solver(y.T * 2, SKEWED)
    assert torch.equal(solver(y, G), first)
    assert torch.equal(y, kept)
    assert torch.equal(torch.get_rng_state(), random)


@rows()
def test_a_grid_of_psfs(row):
    grid = td.psf.Grid(torch.stack([td.psf.gaussian(sigma, 13) for sigma in (0.8, 1.4, 2.0)])[None])
    truth, y = td.simulate.visible(photograph(76), grid), td.simulate.blur(photograph(76), grid)
    y, solver = td.simulate.gaussian_noise(y, sigma=0.003, seed=0), row.make(row.steps)
    assert td.metrics.psnr(solver(y, grid), truth) > td.metrics.psnr(solver(y, grid.psfs[0, 1]), truth) + 0.3


@rows(adapts=True)
@pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")
@pytest.mark.parametrize("sigma", [0, 0.3])
def test_no_noise_and_heavy_noise(row, sigma):
    truth, y = observed(48, sigma=sigma)
    assert td.metrics.isnr(row.make()(y, G), truth, y) > 1
    assert row.make(3)(y, G, sigma=0).isfinite().all()
