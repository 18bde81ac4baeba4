import numpy as np
import pytest
import torch
from scipy import ndimage

from torchdeblur.operators.morphology import dilated, eroded


@pytest.mark.parametrize("reach", [0, 1, 6])
def test_against_scipy(reach):
    planes, size = torch.randn(2, 3, 5, 17), (1, 1, 2 * reach + 1, 2 * reach + 1)
    for values in (planes, planes > 1.5):
        np.testing.assert_array_equal(dilated(values, reach), ndimage.maximum_filter(values.numpy(), size))
    np.testing.assert_array_equal(eroded(planes, reach), ndimage.minimum_filter(planes.numpy(), size))
