"""LPA-ICI and the local Laplacian denoiser."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.func import functional_call

import torchdeblur as td
from tests.contract.test_layers import slope_agrees
from tests.scenes import close, photograph
from torchdeblur.priors import LPAICI, LocalLaplaceDenoiser

both = pytest.mark.parametrize("kind", [LPAICI, LocalLaplaceDenoiser])


def best_gaussian(noisy, clean):
    return max(td.metrics.psnr(ndimage.gaussian_filter(noisy, s), clean) for s in np.arange(0.4, 2.1, 0.2))


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_lpa_ici_keeps_the_edges_that_a_linear_filter_blurs(sigma):
    clean = td.psf.disk(14, 48)
    clean = (clean > clean.max() / 2).float()
    noisy = td.simulate.gaussian_noise(clean, sigma=0.1, seed=0)
    assert td.metrics.psnr(LPAICI()(noisy, sigma), clean) > best_gaussian(noisy, clean) + 4


def test_lpa_ici_with_wide_intervals_is_the_mean_over_a_star():
    image, star = torch.rand(9, 9, dtype=torch.float64), np.zeros((5, 5))
    star[2] = star[:, 2] = star[range(5), range(5)] = star[range(5), range(4, -1, -1)] = 1
    star[2, 2] = 8
    expected = torch.from_numpy(ndimage.convolve(image.numpy(), star / star.sum()))
    close(LPAICI(lengths=(1, 3))(image, 100.0)[2:-2, 2:-2], expected[2:-2, 2:-2], 1e-9)


@pytest.mark.parametrize("sigma", [None, 0.06])
def test_local_laplace_beats_a_linear_filter_on_a_photograph(sigma):
    clean = photograph(101)
    noisy = td.simulate.gaussian_noise(clean, sigma=0.06, seed=0)
    assert td.metrics.psnr(LocalLaplaceDenoiser()(noisy, sigma), clean) > best_gaussian(noisy, clean) + 1.5


@both
def test_without_noise_nothing_changes(kind):
    image = torch.rand(2, 19, 26)
    close(kind()(image, 0.0), image, 1e-4)


@both
def test_samples_are_independent_and_keep_their_units(kind):
    images = torch.rand(2, 24, 24, dtype=torch.float64)
    factors = torch.tensor([1e-12, 1e9], dtype=torch.float64)[:, None, None]
    close(kind()(images * factors) / factors, torch.stack([kind()(image) for image in images]), 1e-7)


@both
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (3, 2, 5, 4), (0, 8, 8)])
def test_a_constant_of_any_shape_stays_and_has_a_finite_gradient(kind, shape):
    image = torch.full(shape, 0.5, requires_grad=True)
    result = kind()(image)
    torch.testing.assert_close(result, image)
    assert torch.autograd.grad(result.sum(), image)[0].isfinite().all()


@both
def test_gradients_agree_with_finite_differences(kind):
    image = td.simulate.gaussian_noise(photograph(16).double(), sigma=0.05, seed=0)
    denoiser, weights = kind(learnable=True).double(), torch.randn(16, 16)
    slope_agrees(lambda image: (denoiser(image) * weights).sum(), image)
    ((name, value),) = denoiser.named_parameters()
    slope_agrees(lambda value: (functional_call(denoiser, {name: value}, image) * weights).sum(), value)


@both
def test_missing_pixels_and_half_precision(kind, device):
    image = photograph(24).half().to(device)
    image[3, 3] = torch.nan
    result = kind()(image)
    assert result.dtype == torch.float16 and result.isfinite().all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: LPAICI(lengths=(3, 2)), "lengths"),
        (lambda: LPAICI(0), "threshold"),
        (lambda: LocalLaplaceDenoiser(window=4), "window"),
        (lambda: LPAICI()(torch.rand(5)), r"\(5,\)"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
