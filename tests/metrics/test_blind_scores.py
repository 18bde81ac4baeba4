import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage.metrics import peak_signal_noise_ratio

import torchdeblur as td


def test_sir_matches_a_direct_convolution():
    psf, kernels = torch.rand(5, 4), torch.randn(3, 1, 3, 3)
    for kernel, *found in zip(
        kernels, td.metrics.sir(psf, kernels), td.metrics.sir_inf(psf, kernels), strict=True
    ):
        *rest, peak = np.sort(signal.convolve2d(psf, kernel[0]).ravel() ** 2)
        assert [float(value) for value in found] == pytest.approx(
            10 * np.log10([peak / sum(rest), peak / rest[-1]]), abs=1e-3
        )


def test_psir_ignores_scale_and_shift():
    truth = torch.rand(40, 40)
    noisy = truth + 0.01 * torch.randn(40, 40)
    expected = peak_signal_noise_ratio(truth.numpy()[2:-2, 2:-2], noisy.numpy()[2:-2, 2:-2], data_range=1)
    assert float(td.metrics.psir(-7 * noisy.roll((1, -2), (0, 1)), truth)) == pytest.approx(
        expected, abs=0.05
    )


def test_aligned_psnr_matches_an_exhaustive_search():
    truth = ndimage.gaussian_filter(np.random.default_rng(0).random((40, 44)), 1.5)
    estimate = ndimage.shift(truth, (1.3, -0.7), mode="nearest")
    shifts = np.arange(-2, 2.1, 0.25)
    moved = [
        ndimage.shift(estimate, (row, column), order=1)[6:-6, 6:-6] for row in shifts for column in shifts
    ]
    expected = max(peak_signal_noise_ratio(truth[6:-6, 6:-6], each, data_range=1) for each in moved)
    assert float(td.metrics.aligned_psnr(estimate, truth, margin=6)) == pytest.approx(expected)


def test_margins_that_leave_nothing_are_refused():
    with pytest.raises(ValueError, match="margin"):
        td.metrics.aligned_psnr(torch.rand(20, 20), torch.rand(20, 20))
    with pytest.raises(ValueError, match="max_shift"):
        td.metrics.psir(torch.rand(4, 4), torch.rand(4, 4))
