import numpy as np
import pytest
import torch

import torchdeblur as td
from benchmarks import cases
from tests.scenes import G, close, observed, photograph
from torchdeblur.core import build_problem, measure, prepare_inputs
from torchdeblur.core.fit import Fit
from torchdeblur.core.stop_rule import accumulated


def test_each_sample_stops_for_itself_and_its_history_then_repeats():
    y = torch.stack([observed(48, sigma=sigma)[1] for sigma in (0.05, 0.005, 0.02)])
    steps = []
    result = td.AALR().solve(y, G, callback=lambda step, _: steps.append(step))
    early, late, middle = result.iterations.tolist()
    assert early < middle < late
    assert steps == list(range(1, late + 1))
    for curve in result.history.values():
        assert curve.shape == (late, 3)
        assert (curve[early:, 0] == curve[early - 1, 0]).all()
    close(result.image[0], td.AALR(early)(y[0], G), 1e-5)


def test_the_count_is_a_constant_to_autograd():
    y = torch.stack([observed(32, sigma=sigma)[1] for sigma in (0.05, 0.01)]).requires_grad_()
    result = td.AALR().solve(y, G)
    (automatic,) = torch.autograd.grad(result.image.square().sum(), y)
    (fixed,) = torch.autograd.grad(td.AALR(int(result.iterations[0]))(y[0], G).square().sum(), y)
    close(automatic[0], fixed[0], 1e-4)


def test_it_says_when_it_hits_its_cap():
    solver = td.AALR()
    solver.cap = 12
    with pytest.warns(td.DeblurWarning, match="cap of 12") as caught:
        assert solver.solve(observed(32, sigma=0)[1], G, sigma=1e-4).iterations == 12
    assert caught[0].filename == __file__


def test_it_needs_values():
    with pytest.raises(ValueError, match="give iterations a number"):
        td.AALR()(torch.empty(8, 8, device="meta"), G)


def test_crops_of_a_large_image_find_its_one_object():
    scene = torch.full((760, 760), 0.05)
    scene[400:560, 100:260] += photograph(160) * torch.outer(*[torch.hann_window(160)] * 2)
    truth, y, _ = cases.observe(scene, G, photons=10000)
    count = int(td.AALR().calibrate(y, G).iterations)
    curve = cases.curve(td.AALR(3 * count), truth, y, G)
    assert curve.max() - curve[count - 1] < 0.3


@pytest.mark.usefixtures("data")
def test_the_automatic_stop_is_near_the_plain_iterations_best():
    losses = cases.stopping_losses([td.AALR(), td.RichardsonLucy(acceleration="auto")])
    assert (losses.mean(0) < 0.2).all()
    assert np.max(losses) < 0.7


@pytest.mark.parametrize("photons", [10, 30])
def test_the_stop_is_near_the_best_on_a_dim_volume(photons):
    psf = td.psf.gaussian((2.0, 1.2, 1.2))
    truth, y, _ = cases.observe(cases.filaments(1), psf, photons=photons)
    solver = td.RichardsonLucy(acceleration="auto")
    found = td.metrics.snr(solver(y, psf), truth, spatial_dims=3)
    assert cases.best_count(truth, y, psf)[1] - found < 0.5


def test_the_stop_is_near_the_best_at_ten_photons_under_a_psf_with_a_sharp_edge():
    truth, y, psf = cases.observe(photograph(128), td.psf.disk(3), photons=10)
    best = cases.curve(td.RichardsonLucy(30), truth, y, psf).max()
    assert best - td.metrics.snr(td.RichardsonLucy()(y, psf), truth) < 0.3


@pytest.mark.parametrize("make", [td.RichardsonLucy, td.AALR, td.WaveletWiener])
@torch.no_grad()
def test_the_pilot_run_gives_the_image_of_a_fixed_run(make):
    y = torch.stack([observed(32, sigma=sigma)[1] for sigma in (0.01, 0.1, 0.03)])
    result = make().solve(y, G, history=False)
    assert len(result.iterations.unique()) > 1
    for image, one, count in zip(result.image, y, result.iterations, strict=True):
        close(image, make(iterations=int(count))(one, G), 1e-4)


@pytest.mark.parametrize("gradient", [False, True])
def test_the_stop_takes_no_step_and_no_blur_beyond_those_of_its_count(gradient, monkeypatch):
    y, blurs, forward = observed(32, sigma=0.03)[1].requires_grad_(gradient), [], td.operators.Blur.forward
    monkeypatch.setattr(td.operators.Blur, "forward", lambda *given: blurs.append(1) or forward(*given))
    result = td.AALR().solve(y, G)
    assert len(blurs) == result.iterations == len(result.history["q"])
    assert result.image.requires_grad == gradient


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_the_degrees_of_freedom_of_a_linear_filter_are_the_mean_of_its_response(dims):
    shape, psf = (round(30_000 ** (1 / dims)),) * dims, td.psf.gaussian(0.7, spatial_dims=dims)
    y = td.simulate.blur(1 + torch.rand(shape), psf, boundary="periodic") + 0.05 * torch.randn(shape)
    batch = prepare_inputs(y, psf, dims)[0]
    problem = build_problem(batch, measure(batch, 1), "periodic")
    fit = Fit.of(problem, torch.ones_like(problem.sigma), 1)
    measures = fit.of_prediction(problem, problem.blur.forward(problem.observed))[0]
    # The trace of a convolution, over the pixels, is its central tap.
    assert float(measures[1]) == pytest.approx(float(psf.max()), rel=0.1)


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_a_white_residual_has_no_excess_at_coarser_scales_and_an_offset_has_that_of_its_blocks(dims):
    y = 1 + 0.05 * torch.randn((2 ** (18 // dims),) * dims)
    batch = prepare_inputs(y, torch.ones([1] * dims), dims)[0]
    problem = build_problem(batch, measure(batch, 1), "periodic")
    fit = Fit.of(problem, torch.ones_like(problem.sigma), 1)
    white = fit.of_prediction(problem, problem.mean)[0]
    assert white[[0, 2, 3]].tolist() == pytest.approx([0, 0, 0], abs=0.1)
    offset = fit.of_prediction(problem, problem.observed + 1)[0]
    assert offset[2:].exp().tolist() == pytest.approx([2 ** (dims * k) for k in (1, 2, 3, 4)], rel=1e-2)


def test_points_that_go_on_sharpening_reach_the_cap_without_a_warning():
    truth, y, _ = cases.star_field(G, sky=20.0, size=64)
    solver = td.RichardsonLucy(acceleration="auto")
    solver.cap = 60
    assert solver.solve(y, G, background=20.0).reason == "cap"
    assert (
        cases.curve(td.RichardsonLucy(120, acceleration="auto"), truth, y, G, background=20.0).argmax() > 60
    )


@torch.no_grad()
def test_a_device_masks_the_samples_that_a_cpu_drops(device):
    y = torch.stack([observed(32, sigma=sigma)[1] for sigma in (0.01, 0.1, 0.03)])
    expected, found = td.AALR().solve(y, G), td.AALR().solve(y.to(device), G)
    assert found.iterations.tolist() == expected.iterations.tolist()
    close(found.image.cpu(), expected.image, 1e-3)
    close(found.history["q"].cpu(), expected.history["q"], 1e-3)


@pytest.mark.parametrize("offset", [0, 5])
def test_noise_that_was_smoothed_stops_it_sooner_once_its_level_is_stated(offset):
    truth, clean, _ = cases.observe(photograph(96) + offset, G, sigma=0.003)
    noise = td.simulate.blur(torch.randn_like(clean), G, boundary="periodic")
    y, solver = clean + 0.02 * noise / noise.std(), td.AALR()
    told, misled = (solver.solve(y, G, sigma=sigma) for sigma in (0.05, 0.003))
    assert told.iterations < misled.iterations
    assert td.metrics.snr(told.image, truth) > td.metrics.snr(misled.image, truth)


@torch.no_grad()
def test_a_subclass_that_changes_the_counts_gets_them():
    class Longer(td.AALR):
        def stop(self, batch, calibration):
            stop = super().stop(batch, calibration)
            return stop._replace(counts=stop.counts + 5, scores=None)

    y = observed(32, sigma=0.03)[1]
    close(Longer()(y, G), td.AALR(int(td.AALR().calibrate(y, G).iterations) + 5)(y, G), 1e-5)


def test_the_score_is_the_log_odds_of_having_stopped_at_any_step_so_far():
    odds, score = torch.randn(6, 3, 2, 1, dtype=torch.float64), None
    for one in odds:
        score = accumulated(score, one)
    torch.testing.assert_close(score.sigmoid(), 1 - (1 - odds.mean(1).sigmoid()).prod(0))
