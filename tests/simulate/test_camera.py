import numpy as np
import pytest
import torch
from scipy import signal

import torchdeblur as td
from tests.scenes import photograph


@pytest.mark.parametrize("size", [(3, 5), (4, 2)])
def test_an_open_blur_is_the_valid_convolution_over_the_visible_scene(size):
    scene, psf, impulse = torch.rand(13, 11).double(), torch.rand(size).double(), torch.zeros(size)
    np.testing.assert_allclose(td.simulate.blur(scene, psf), signal.convolve(scene, psf / psf.sum(), "valid"))
    impulse[size[0] // 2, size[1] // 2] = 1
    torch.testing.assert_close(td.simulate.blur(scene, impulse), td.simulate.visible(scene, impulse))


@pytest.mark.parametrize("add", [td.simulate.gaussian_noise, td.simulate.poisson_noise])
def test_noise_has_the_blurred_snr_asked_for_and_repeats(add):
    images = torch.stack([photograph(128), 100 * photograph(128) ** 2])
    noisy = add(images, bsnr=25, seed=3)
    torch.testing.assert_close(td.metrics.bsnr(noisy, images), torch.full((2,), 25.0), atol=0.2, rtol=0)
    assert torch.equal(noisy, add(images, bsnr=25, seed=3))
    with pytest.raises(ValueError, match="either"):
        add(images)


def test_photon_noise_has_the_variance_of_its_mean():
    assert td.simulate.poisson_noise(torch.full((200, 200), 0.5), photons=100, seed=0).var() == pytest.approx(
        0.005, rel=0.03
    )
