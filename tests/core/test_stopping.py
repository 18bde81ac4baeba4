import numpy as np
import pytest
import torch

import torchdeblur as td
from benchmarks import cases
from tests.scenes import G, close, observed, photograph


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
        assert solver.solve(observed(32, sigma=0)[1], G).iterations == 12
    assert caught[0].filename == __file__


def test_it_needs_values():
    with pytest.raises(ValueError, match="give iterations a number"):
        td.AALR()(torch.empty(8, 8, device="meta"), G)


def test_crops_of_a_large_image_find_its_one_object():
    scene = torch.full((660, 660), 0.05)
    scene[400:560, 100:260] += photograph(160) * torch.outer(*[torch.hann_window(160)] * 2)
    truth, y, _ = cases.observe(scene, G, photons=10000)
    count = int(td.AALR().calibrate(y, G).iterations)
    curve = cases.curve(td.AALR(3 * count), truth, y, G)
    assert curve.max() - curve[count - 1] < 0.3


@pytest.mark.usefixtures("data")
def test_the_automatic_stop_is_near_the_plain_iterations_best():
    losses = cases.stopping_losses([td.AALR(), td.RichardsonLucy(acceleration="auto")])
    assert (losses.mean(0) < 0.3).all()
    assert np.max(losses) < 0.8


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


@torch.no_grad()
def test_a_small_image_is_not_restored_twice():
    stages = set()
    with td.progress(lambda stage, *_: stages.add(stage)):
        td.AALR()(observed(32, sigma=0.03)[1], G)
    assert stages == {"AALR, finding when to stop"}


@torch.no_grad()
def test_a_subclass_that_changes_the_counts_gets_them():
    class Longer(td.AALR):
        def stop(self, batch, calibration):
            stop = super().stop(batch, calibration)
            return stop._replace(counts=stop.counts + 5, scores=None)

    y = observed(32, sigma=0.03)[1]
    close(Longer()(y, G), td.AALR(int(td.AALR().calibrate(y, G).iterations) + 5)(y, G), 1e-5)
