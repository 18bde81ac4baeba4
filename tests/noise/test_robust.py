import numpy as np
import torch
from scipy import stats

from torchdeblur.noise.robust import robust_std


def test_against_scipy():
    values = torch.randn(2, 103) * torch.tensor([[1.0], [30]])
    values[0, :2], values[1, :4] = torch.nan, 1e9
    expected = stats.median_abs_deviation(values.numpy(), 1, scale="normal", nan_policy="omit")
    np.testing.assert_allclose(robust_std(values - values.nanmedian(1, keepdim=True).values), expected, 1e-4)
