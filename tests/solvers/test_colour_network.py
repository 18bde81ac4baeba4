"""`UnrolledNet` in colour and in linear light."""

import pytest
import torch

import torchdeblur as td
from tests.scenes import G, close, photograph
from torchdeblur._utils import srgb
from torchdeblur.core import build_problem, measure, prepare_inputs
from torchdeblur.core.proximal import scaled_data_prox
from torchdeblur.solvers.square_root import SquareRoot

SCENE = 0.1 + 0.8 * photograph(64).clamp(0, 1) ** torch.tensor([0.8, 1.0, 1.5])[:, None, None]


def test_the_scaled_data_step_solves_its_normal_equations():
    generator = torch.Generator().manual_seed(0)
    y, image, freedom = (0.2 + torch.rand(12, generator=generator).double() for _ in range(3))
    psf = torch.tensor([0.2, 0.5, 0.3]).double()
    batch, _ = prepare_inputs(y, psf, None)
    problem = build_problem(batch, measure(batch, steps=1), "periodic")
    blur = sum(
        weight * torch.eye(12).double().roll(shift, 0) for shift, weight in zip((-1, 0, 1), psf, strict=True)
    )
    data, prior = (1 / (blur @ freedom)).diag(), (0.1 / freedom).diag()
    expected = torch.linalg.solve(
        blur.T @ data @ blur + prior, blur.T @ data @ problem.observed[0] + prior @ image
    )
    found = scaled_data_prox(problem, image[None], torch.tensor(0.1).double(), freedom[None], 14)
    close(found[0], expected, 1e-6)


def test_the_square_root_is_inverted_and_its_spread_is_its_slope():
    curve, light = (
        SquareRoot(torch.tensor(0.5).double()),
        torch.linspace(-0.3, 4, 40).double().requires_grad_(),
    )
    (slope,) = torch.autograd.grad(curve.encode(light).sum(), light)
    close(curve.decode(curve.encode(light)), light, 1e-12)
    close(curve.variance_gain(light), slope**-2, 1e-12)


def test_without_its_second_network_a_colour_denoiser_changes_only_the_luma():
    grey, image = td.priors.Denoiser((8, 16)), torch.rand(1, 3, 24, 24)
    both, axis = td.priors.ColourDenoiser(grey), image.sum(1, keepdim=True) / 3**0.5
    both.colour.tail.weight.data.zero_()
    close(both(image, 0.1), image + (grey(axis, 0.1) - axis) / 3**0.5, 1e-5)
    close(both(image[:, :2], 0.1), grey(image[:, :2], 0.1), 1e-6)
    with pytest.raises(ValueError, match="colour must be a"):
        td.priors.ColourDenoiser(grey, grey)


def test_three_channels_gain_from_each_other_unless_they_are_kept_apart():
    y, truth = td.simulate.blur(SCENE, G), td.simulate.visible(SCENE, G)
    y = td.simulate.gaussian_noise(y, sigma=0.03, seed=0)
    together, apart = (td.load("unrolled", colour=colour)(y, G).detach() for colour in (True, False))
    close(apart[1], td.load("unrolled")(y[1], G), 1e-3)
    assert td.metrics.psnr(together, truth).mean() > td.metrics.psnr(apart, truth).mean() + 0.5


@pytest.mark.parametrize("noise", ["gaussian", "camera"])
def test_pictures_are_independent_and_units_are_kept(noise, device):
    network = td.load("unrolled-colour", noise=noise, iterations=2).requires_grad_(False).to(device)
    y = td.simulate.gaussian_noise(td.simulate.blur(SCENE[:, :40, :40], G), sigma=0.01, seed=0).to(device)
    both = network(torch.stack([1e6 * y, y.flip(0)]), G)
    close(both[0].cpu() / 1e6, network(y, G).cpu(), 1e-3)


def test_a_cameras_noise_is_best_restored_as_such():
    truth, psf = td.simulate.visible(SCENE, td.psf.motion(9, 30)), td.psf.motion(9, 30)
    y = td.simulate.photograph(SCENE, psf, photons=1000, quality=100, seed=0)
    linear = srgb.encode(td.load("unrolled-colour", noise="camera")(srgb.decode(y), psf)).detach()
    before, encoded, after = (
        td.metrics.psnr(x, truth).mean() for x in (y, td.load("unrolled")(y, psf).detach(), linear)
    )
    assert after > max(before + 3, encoded + 0.5)


def test_gradients_in_linear_light_are_finite_on_black_and_missing_pixels():
    y = torch.stack([SCENE[:, :32, :32], torch.zeros(3, 32, 32)])
    y[0, 1, 5, 5], y[0, 2, 20:] = torch.nan, 0
    network = td.load("unrolled-colour", noise="camera", iterations=2)
    network(y.requires_grad_(), G).square().sum().backward()
    assert all(value.grad.isfinite().all() for value in (y, *network.denoiser.parameters()))
