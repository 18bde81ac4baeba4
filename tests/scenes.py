"""Small problems that need no outside data."""

import pywt.data
import torch

import torchdeblur as td

G = td.psf.gaussian(1.5, 9)
# No symmetry, so that a flipped or shifted kernel shows.
SKEWED = (
    torch.tensor([[0.0, 1, 0, 0, 0], [0, 4, 3, 0, 0], [0, 2, 6, 3, 0], [0, 0, 1, 4, 2], [0, 0, 0, 0, 1]]) / 27
)


def photograph(size=96):
    """A crop of the cameraman at half size, in [0, 1]."""
    image = torch.nn.functional.avg_pool2d(torch.from_numpy(pywt.data.camera() / 255).float()[None], 2)[0]
    return image[30 : 30 + size, 70 : 70 + size].clone()


def observed(size=96, psf=G, sigma=0.003, seed=0):
    """The truth and its noisy blur, with open borders."""
    scene = photograph(size + psf.shape[-1] - 1)
    noisy = td.simulate.gaussian_noise(td.simulate.blur(scene, psf), sigma=sigma, seed=seed)
    return td.simulate.visible(scene, psf), noisy


def close(actual, expected, tolerance):
    """Assert agreement to a share of the largest expected value."""
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * expected.abs().max().item())
