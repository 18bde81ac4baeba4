import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import torchdeblur as td
from torchdeblur.operators import Blur, Gradient
from torchdeblur.operators.canvas import Canvas, fill
from torchdeblur.operators.fourier import fast_size, filtered, laplacian_response, spectrum
from torchdeblur.operators.iterative import conjugate_gradients


def random_sizes(seed):
    """A frame and a kernel, of one to three axes, odd and even."""
    generator = np.random.default_rng(seed)
    dims = seed % 3 + 1
    return generator.integers(6, 14, dims).tolist(), generator.integers(1, 7, dims).tolist()


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


@pytest.mark.parametrize("seed", range(9))
def test_periodic_blur_is_scipys_convolution(seed):
    frame, kernel = random_sizes(seed)
    x, psf = rand(*frame), rand(*kernel)
    expected = ndimage.convolve(x, psf, mode="wrap")
    np.testing.assert_allclose(Blur.of(psf[None], frame).forward(x[None])[0], expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(9))
def test_an_open_canvas_gives_the_valid_convolution(seed):
    frame, kernel = random_sizes(seed)
    canvas, psf = Canvas.around(frame, kernel, "open", seed % 2), rand(*kernel)
    x = rand(*canvas.shape)
    seen = tuple(
        slice(o - (k - 1) // 2, o + n + k // 2) for o, n, k in zip(canvas.offset, frame, kernel, strict=True)
    )
    blurred = canvas.crop(Blur.of(psf[None], canvas.shape).forward(x[None]))[0]
    np.testing.assert_allclose(blurred, signal.convolve(x[seen], psf, "valid"), atol=1e-12)


def test_a_kernel_larger_than_the_grid_wraps_round_it():
    x, psf = rand(5), rand(13)
    expected = sum(psf[i] * x.roll(i - 6) for i in range(13))
    torch.testing.assert_close(Blur.of(psf[None], [5]).forward(x[None])[0], expected)


def test_a_varying_blur_blends_its_nodes_linearly():
    psfs, x = rand(3, 2, 5, 4), rand(30, 20)
    psfs /= psfs.sum((2, 3), keepdim=True)
    rows = [np.interp(np.arange(30), [4.5, 14.5, 24.5], weights) for weights in np.eye(3)]
    columns = [np.interp(np.arange(20), [4.5, 14.5], weights) for weights in np.eye(2)]
    expected = sum(
        ndimage.convolve(np.outer(rows[i], columns[j]) * x.numpy(), psfs[i, j], mode="wrap")
        for i in range(3)
        for j in range(2)
    )
    np.testing.assert_allclose(
        td.simulate.blur(x, td.psf.Grid(psfs), boundary="periodic"), expected, atol=1e-12
    )


def test_the_hand_written_backward_pass():
    response, x = spectrum(rand(2, 5, 7)), rand(1, 5, 7).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: filtered(x, response), x, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(lambda x: filtered(x, response), x)


def test_the_laplacians_response():
    x = rand(1, 6, 5, 7)
    torch.testing.assert_close(filtered(x, laplacian_response(x)), Gradient.adjoint(Gradient.forward(x)))


def test_fast_sizes_are_smooth_and_near():
    for least in range(3, 3000, 7):
        size = fast_size(least)
        assert least <= size <= 1.2 * least + 2
        assert (2 * 3 * 5 * 7) ** 12 % size == 0


def test_fill_keeps_valid_pixels_and_follows_their_neighbours():
    ramp, mask = torch.linspace(0, 1, 40).expand(1, 40, 40), torch.ones(1, 40, 40)
    mask[:, 10:14, 18:22] = 0
    filled = fill(ramp * mask, mask)
    assert torch.equal(filled * mask, ramp * mask)
    assert (filled - ramp).abs().max() < 0.04


def test_conjugate_gradients_solve_a_dense_system_and_then_stay():
    root, target = rand(2, 6, 6), rand(2, 6)
    matrix = root @ root.mT + torch.eye(6)
    found = conjugate_gradients(lambda v: (matrix @ v[..., None])[..., 0], target, None, 40, lambda v: v / 2)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, target))


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("limit", ["_LARGE_VOLUME", "_LARGE_BATCH"])
@pytest.mark.parametrize("shape", [(9, 14, 11), (1, 12, 8), (12, 1, 7)])
def test_a_large_volume_or_batch_is_filtered_alike_in_slabs(shape, limit, shared, monkeypatch):
    monkeypatch.setattr(f"torchdeblur.operators.fourier.{limit}", 10)
    monkeypatch.setattr("torchdeblur.operators.fourier._SLAB", 200)
    rng = np.random.default_rng(0)
    volume, kernel = rng.random((3, *shape)), rng.random((1 if shared else 3, *shape))
    expected = np.fft.ifftn(
        np.fft.fftn(volume, axes=(1, 2, 3)) * np.fft.fftn(kernel, axes=(1, 2, 3)), axes=(1, 2, 3)
    )
    x, response = torch.from_numpy(volume).requires_grad_(), spectrum(torch.from_numpy(kernel))
    np.testing.assert_allclose(filtered(x.detach(), response), expected.real, atol=1e-10)
    filtered(x, response).sum().backward()
    np.testing.assert_allclose(x.grad, np.broadcast_to(kernel.sum((1, 2, 3), keepdims=True), x.shape))
