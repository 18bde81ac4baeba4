from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.scenes import G, close, observed
from torchdeblur.operators.canvas import fill

Y = torch.rand(2, 3, 12, 12)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: td.AALR(0), ValueError, "iterations must be at least 1, got 0"),
        (lambda: td.AALR(2.5), TypeError, "iterations.*2.5"),
        (lambda: td.AALR("many"), ValueError, "iterations.*many"),
        (lambda: td.AALR(boundary="wrap"), ValueError, "boundary.*'open', 'periodic'.*'wrap'"),
        (lambda: td.AALR(spatial_dims=4), ValueError, "spatial_dims"),
        (lambda: td.AALR(exponent=-1), ValueError, "exponent"),
        (lambda: td.MAPE(rho=100, offset=50), ValueError, "offset must be above rho"),
        (lambda: td.RichardsonLucy(acceleration="fast"), ValueError, "acceleration"),
        (lambda: td.BOA(prior="ggd", p=3), ValueError, "p must"),
        (lambda: td.BOA(prior="cauchy"), ValueError, "prior.*cauchy"),
        (lambda: td.Wiener(weight=0), ValueError, "weight"),
        (lambda: td.WaveletWiener(td.AALR), TypeError, "solver"),
        (lambda: td.psf.Grid(torch.ones(3, 5, 5)), ValueError, "grid"),
    ],
)
def test_wrong_settings(build, error, words):
    with pytest.raises(error, match=words):
        build()


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"y": Y.numpy()}, TypeError, "y must be a torch.Tensor.*td.deblur"),
        ({"y": Y + 0j}, TypeError, "y must be real"),
        ({"y": Y * torch.nan}, ValueError, "no valid pixel"),
        ({"psf": G + 0j}, TypeError, "psf must be real"),
        ({"psf": None}, TypeError, "psf"),
        ({"psf": torch.ones(3, 1, 5, 5)}, ValueError, r"\(3, 1, 5, 5\).*\(2, 3, 12, 12\)"),
        ({"psf": torch.ones(0, 5)}, ValueError, "empty"),
        ({"mask": torch.ones(5, 5)}, ValueError, r"mask of shape \(5, 5\)"),
        ({"background": torch.ones(5)}, ValueError, "background of shape"),
        ({"background": float("nan")}, ValueError, "background must be finite"),
        ({"sigma": -1}, ValueError, "sigma"),
        ({"sigma": torch.ones(5)}, ValueError, "sigma of shape"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
def test_wrong_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        td.AALR(2).solve(**{"y": Y, "psf": G} | arguments)


@pytest.mark.parametrize("shape", [(2,), (2, 1), (2, 1, 1, 1)])
def test_a_sigma_for_each_sample(shape):
    result = td.Wiener(3)(Y, G, sigma=torch.tensor([0.01, 0.2]).reshape(shape))
    close(result[1, 2], td.Wiener(3)(Y[1, 2], G, sigma=0.2), 1e-4)


def test_a_numpy_psf_in_the_other_byte_order():
    assert torch.equal(td.AALR(2)(Y, G.numpy().astype(np.dtype("f4").newbyteorder())), td.AALR(2)(Y, G))


def test_a_sample_with_no_valid_pixel_is_named_and_harms_no_other():
    y = Y.clone()
    y[0, 0] = torch.nan
    with pytest.warns(td.DeblurWarning, match="1 of 6"):
        result = td.AALR().solve(y, G).image
    assert not result[0, 0].any()
    close(result[1], td.AALR()(Y[1], G), 1e-4)


def test_a_large_batch_in_pieces_is_the_same_as_whole():
    y, psfs = torch.rand(5, 1, 300, 300), torch.rand(5, 1, 3, 3)
    close(td.AALR(3)(y, psfs), td.AALR(3).solve(y, psfs).image, 1e-5)


def test_a_calibration_makes_a_part_behave_as_the_whole():
    y, solver = observed(96, sigma=0.02)[1], td.RichardsonLucy()
    part = solver(y[:60, :60], G, calibration=solver.calibrate(y, G))
    close(part[:30, :30], solver(y, G)[:30, :30], 5e-3)


class State(NamedTuple):
    image: torch.Tensor


class Landweber(td.Solver[State]):
    def init(self, problem):
        return State(fill(problem.observed, problem.mask))

    def step(self, problem, state, index):
        return State(state.image + problem.blur.adjoint(problem.residual(state.image)))


def test_a_new_solver_needs_only_init_and_step():
    truth, y = observed(64)
    assert td.metrics.isnr(Landweber()(y, G), truth, y) > 1


def test_a_background_is_not_taken_off_the_pixels_that_are_missing():
    y, solver = observed(32, sigma=0.01)[1].double(), td.BOA(5)
    y[10:14, 10:14] = torch.nan
    close(solver(y + 3, G, sigma=0.01, background=3), solver(y, G, sigma=0.01), 1e-5)
