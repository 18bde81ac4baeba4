import numpy as np
import pytest
import torch
from scipy import ndimage, optimize

import torchdeblur as td
from torchdeblur._utils.search import vertex
from torchdeblur.blind.single import prepare_images
from torchdeblur.core.call import Call
from torchdeblur.operators.centred import crop_circular
from torchdeblur.operators.fourier import from_spectrum, transfer_function
from torchdeblur.psf import kernels


@pytest.mark.parametrize("seed", range(4))
def test_simplex_projection_matches_a_root_finder(seed):
    values = np.random.default_rng(seed).normal(size=(4, 5)) * 3.0 ** (seed - 2)
    level = optimize.brentq(lambda t: np.maximum(values - t, 0).sum() - 1, -50, 50)
    found = kernels.project_simplex(torch.from_numpy(values)[None])[0]
    np.testing.assert_allclose(found, np.maximum(values - level, 0), atol=1e-9)


@pytest.mark.parametrize("shape", [(5,), (4, 7), (3, 2, 5)])
def test_cropping_undoes_the_transfer_function(shape):
    kernel, grid = torch.rand(2, *shape), [n + 5 for n in shape]
    back = crop_circular(from_spectrum(transfer_function(kernel, grid), grid), shape)
    torch.testing.assert_close(back, kernel)


def test_shift_and_centre_match_scipy():
    kernel = torch.zeros(1, 11, 11, dtype=torch.float64)
    kernel[0, 2:5, 6:9] = torch.rand(3, 3)
    moved = kernels.shifted(kernel, torch.tensor([[1.25, -2.5]], dtype=torch.float64))[0]
    np.testing.assert_allclose(moved, ndimage.shift(kernel[0].numpy(), (1.25, -2.5), order=1), atol=1e-12)
    assert np.abs(np.array(ndimage.center_of_mass(kernels.recentred(kernel)[0].numpy())) - 5).max() <= 0.5


def test_vertex_is_exact_on_a_parabola():
    peaks = torch.tensor([[2.3], [5.9]])
    torch.testing.assert_close(vertex(-((torch.arange(9.0) - peaks) ** 2)), peaks)


def test_channels_share_one_scale():
    y = torch.rand(2, 3, 12, 12) * torch.tensor([1.0, 10, 100])[:, None, None]
    images, _ = prepare_images(Call(y, background=0.5))
    torch.testing.assert_close(images.scale.flatten(), 2 * y.mean((1, 2, 3)))
    torch.testing.assert_close(images.observed * images.scale, y - 0.5)


@pytest.mark.parametrize("shape", [(9,), (1, 1, 1, 9, 9), (1, 0, 9, 9)])
def test_other_shapes_are_refused(shape):
    with pytest.raises(ValueError, match=r"\(B, C, H, W\)"):
        td.QML()(torch.rand(shape))
