import numpy as np
import pytest
import torch
from skimage import metrics

import torchdeblur as td


@pytest.mark.parametrize("shape", [(40,), (20, 24), (12, 13, 14)])
def test_against_scikit_image(shape):
    truth = np.random.default_rng(0).random(shape) * 200
    estimate, options = truth + np.random.default_rng(1).normal(0, 20, shape), {"spatial_dims": len(shape)}
    expected = metrics.structural_similarity(
        truth, estimate, data_range=255, gaussian_weights=True, use_sample_covariance=False
    )
    assert td.metrics.ssim(estimate, truth, data_range=255, **options) == pytest.approx(expected)
    expected = metrics.peak_signal_noise_ratio(truth, estimate, data_range=255)
    assert td.metrics.psnr(estimate, truth, data_range=255, **options) == pytest.approx(expected)
    assert td.metrics.rmse(estimate, truth, **options) ** 2 == pytest.approx(
        metrics.mean_squared_error(truth, estimate)
    )


def test_ratios_for_each_sample():
    truth = torch.full((2, 4, 4), 10.0)
    estimate = truth + torch.tensor([1.0, 0.1])[:, None, None]
    torch.testing.assert_close(td.metrics.snr(estimate, truth), torch.tensor([20.0, 40]))
    torch.testing.assert_close(td.metrics.isnr(estimate, truth, 2 * truth), torch.tensor([20.0, 40]))


def test_integers_do_not_wrap_and_shapes_must_agree():
    assert td.metrics.rmse(np.zeros((3, 3), np.uint8), np.full((3, 3), 200, np.uint8)) == 200
    with pytest.raises(ValueError, match=r"\(3, 3\) and \(3, 4\)"):
        td.metrics.snr(torch.ones(3, 3), torch.ones(3, 4))
