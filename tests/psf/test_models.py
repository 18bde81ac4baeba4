import numpy as np
import pytest
import torch
from scipy import ndimage, special

from torchdeblur import psf

WIDTH_MODELS = [psf.gaussian, psf.lorentzian, psf.moffat, psf.airy, psf.disk, psf.motion]


@pytest.mark.parametrize("model", WIDTH_MODELS)
@pytest.mark.parametrize("size", [None, 8, (7, 10)])
def test_sums_to_one_and_peaks_at_the_stated_centre(model, size):
    for width in np.random.default_rng(0).uniform(0.3, 3, 5):
        kernel = model(width, size=size)
        assert kernel.dtype == torch.float32
        assert kernel.min() >= 0
        assert kernel.sum() == pytest.approx(1, abs=1e-5)
        assert kernel[kernel.shape[0] // 2, kernel.shape[1] // 2] == kernel.max()


@pytest.mark.parametrize("model", WIDTH_MODELS)
def test_differentiable_in_the_width(model):
    width = torch.tensor(2.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: model(w, size=7), width)


@pytest.mark.parametrize("model", WIDTH_MODELS)
def test_reads_nothing_back_when_the_size_is_given(model):
    kernel = model(torch.ones((), device="meta"), size=5)
    assert (kernel.shape, kernel.device.type) == ((5, 5), "meta")


@pytest.mark.parametrize("model", WIDTH_MODELS)
def test_a_batch_of_widths_gives_a_batch_of_psfs(model):
    batch = model(torch.tensor([[1.5], [2.5]]), size=9)
    torch.testing.assert_close(batch, torch.stack([model(1.5, size=9), model(2.5, size=9)]))


@pytest.mark.parametrize("model", WIDTH_MODELS)
@pytest.mark.parametrize("width", [0, -1, float("nan"), 1e9])
def test_refuses_an_impossible_width(model, width):
    with pytest.raises(ValueError, match=r"positive|check its unit"):
        model(width)


def test_gaussian_matches_scipy():
    kernel = psf.gaussian((2.0, 1.0, 1.5), dtype=torch.float64)
    point = np.zeros(kernel.shape)
    point[8, 4, 6] = 1
    np.testing.assert_allclose(kernel, ndimage.gaussian_filter(point, (2, 1, 1.5), mode="constant"))


def test_airy_matches_the_bessel_function():
    nodes, weights = special.roots_legendre(12)
    x = (np.arange(-20, 21)[:, None] + nodes / 2).ravel()
    v = special.jn_zeros(1, 1)[0] * np.hypot(x[:, None], x) / 2.0
    expected = weights @ (((special.j1(v) / v) ** 2).reshape(41, 12, 41, 12) @ weights)
    np.testing.assert_allclose(psf.airy(2.0, 41, dtype=torch.float64), expected / expected.sum(), atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "half_width"),
    [
        (psf.moffat(6, 2.5), 3),
        (psf.moffat(6, 4.7), 3),
        (psf.lorentzian(2), 2),
        (psf.airy(12 / 0.4218, 25), 12),
    ],
)
def test_falls_to_half_at_the_textbook_width(kernel, half_width):
    centre = len(kernel) // 2
    assert kernel[centre, centre + half_width] / kernel[centre, centre] == pytest.approx(0.5, abs=1e-3)


def test_disk_has_the_area_of_a_circle():
    assert 1 / psf.disk(7.3).max() == pytest.approx(np.pi * 7.3**2, rel=0.01)


def test_motion_runs_anticlockwise_from_the_horizontal():
    np.testing.assert_allclose(psf.motion(5, size=5)[2], 0.2, rtol=1e-6)
    assert psf.motion(9, 45, 9)[2, 6] > 0 == psf.motion(9, 45, 9)[2, 2]


def test_default_shapes():
    assert psf.lorentzian(0.6).shape == (31, 31)
    assert psf.box((3, 5)).shape == (3, 5)
    assert psf.box(4, spatial_dims=1).tolist() == [0.25] * 4
    assert psf.disk(2, spatial_dims=3).shape == (5, 5, 5)
