import math

import numpy as np
import pytest
import torch
from scipy import ndimage

from torchdeblur.metrics.ultrasound import contrast_to_noise, speckle_width


def smoothed_noise(down, across):
    return ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((400, 400)), (down, across))


def test_the_width_of_smoothed_noise_is_known():
    # A Gaussian filter of σ leaves an autocorrelation that is a Gaussian of √2 σ.
    expected = 4 * math.sqrt(math.log(2)) * torch.tensor([1.5, 3.0], dtype=torch.float64)
    width = speckle_width(smoothed_noise(1.5, 3), smoothing=None)
    torch.testing.assert_close(width, expected, rtol=0.05, atol=0)


def test_the_width_ignores_anatomy_and_units():
    speckle = smoothed_noise(1, 2)
    images = np.stack([speckle, 1e-9 * (speckle + np.sin(np.arange(400) / 40))])
    widths = speckle_width(images)
    torch.testing.assert_close(widths[1], widths[0], rtol=0.02, atol=0)


def test_a_flat_patch_has_no_width():
    assert speckle_width(torch.full((8, 8), 0.3)).isnan().all()


def test_contrast_to_noise_by_hand():
    image = torch.tensor([[1.0, 7.0], [10.0, 18.0]])
    top = torch.tensor([[True, True], [False, False]])
    assert contrast_to_noise(image, top, ~top) == pytest.approx(10 / 5)
    assert contrast_to_noise(torch.stack([image, -3 * image]), np.s_[:1, :], np.s_[1:, :]).tolist() == [2, 2]


@pytest.mark.parametrize("region", [np.s_[5:, :], torch.ones(3, 3)])
def test_a_bad_region_is_named(region):
    with pytest.raises(ValueError, match="target"):
        contrast_to_noise(torch.rand(4, 4), region, np.s_[:2, :])
