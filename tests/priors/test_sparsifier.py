import numpy as np
import pytest
import torch
from scipy import signal

import torchdeblur as td
from benchmarks import qml
from torchdeblur.core.settings import settings


def sparse_under(kernel, count=2):
    """Images that `kernel` turns into sparse noise."""
    sources = td.simulate.gauss_bernoulli((count, 1, 64, 64), 0.1, seed=0)
    return torch.fft.ifft2(torch.fft.fft2(sources) / torch.fft.fft2(kernel, (64, 64))).real


def test_named_kernels_match_numpy():
    x = torch.rand(9, 11)
    down, across = np.diff(x, axis=0)[:, 1:], np.diff(x, axis=1)[1:]
    corner = np.diff(np.diff(x, axis=0), axis=1)
    np.testing.assert_allclose(td.Sparsifier("corner")(x), corner, atol=1e-6)
    np.testing.assert_allclose(td.Sparsifier("tv")(x), across + 1j * down, atol=1e-6)
    np.testing.assert_allclose(td.Sparsifier("identity")(x), x)
    smooth = signal.convolve2d(corner, np.outer(*[[0.15, 1, 0.15]] * 2), "valid")
    np.testing.assert_allclose(td.Sparsifier(smoothing=0.15)(x), smooth, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_loss_is_equation_14(dtype):
    kernel, images = (
        torch.randn(3, 3, dtype=dtype),
        torch.rand(2, 1, 16, 16) * torch.tensor([1, 50.0])[:, None, None, None],
    )
    terms = []
    for image in images[:, 0].numpy():
        size = np.abs(
            signal.convolve2d(image / np.abs(np.diff(np.diff(image).T)).mean(), kernel.numpy(), "valid")
        )
        terms.append(np.mean(size - 0.01 * np.log1p(size / 0.01)))
    expected = np.mean(terms) - np.log(np.abs(np.fft.fft2(kernel.numpy(), (64, 64)))).mean()
    assert float(td.Sparsifier.from_kernel(kernel).loss(images)) == pytest.approx(expected, rel=1e-4)


def test_fit_recovers_the_kernel_that_sparsifies():
    kernel = torch.outer(torch.tensor([1, -0.6]), torch.tensor([1, -0.4]))
    images = sparse_under(kernel)
    with torch.inference_mode():
        fitted = td.Sparsifier.fit(images, size=3)
    assert torch.cosine_similarity(fitted.kernel[0, 1:, 1:].flatten(), kernel.flatten(), 0) > 0.999
    again = td.Sparsifier(**settings(fitted) | {"learnable": True})
    again.load_state_dict(fitted.state_dict())
    again.loss(images).backward()
    assert again.kernel.grad.abs().max() < 0.01


def test_expected_noise_makes_the_kernel_smoother():
    images = qml.blocks()[None, None, :96, :96]
    kernels = [td.Sparsifier.fit(images, size=3, sigma=sigma).kernel[0] for sigma in (None, 0.05)]
    clean, noisy = (torch.fft.fft2(k, (8, 8)).abs()[4, 4] / k.norm() for k in kernels)
    assert noisy < 0.9 * clean


def test_a_learnable_kernel_trains_by_gradient():
    images, sparsifier = (
        sparse_under(torch.tensor([[1, -0.5], [-0.5, 0.25]])),
        td.Sparsifier(size=3, learnable=True),
    )
    first, optimiser = sparsifier.loss(images).item(), torch.optim.Adam(sparsifier.parameters(), 0.03)
    for _ in range(60):
        optimiser.zero_grad()
        sparsifier.loss(images).backward()
        optimiser.step()
    assert sparsifier.loss(images) < first - 0.3


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        (torch.ones(2, 1, 16, 16), "no corners"),
        (torch.rand(16, 16), r"\(N, C, H, W\)"),
        (torch.rand(1, 1, 4, 4), "no smaller"),
        (torch.full((1, 1, 16, 16), torch.nan), "finite"),
    ],
)
def test_fit_refuses_what_it_cannot_learn_from(images, cause):
    with pytest.raises(ValueError, match=cause):
        td.Sparsifier.fit(images)


def test_one_book(data):
    training, unseen = qml.book()
    fitted = qml.mean_sir([unseen], sparsifier=td.Sparsifier.fit(training))
    assert fitted >= max(15.5, qml.mean_sir([unseen]) + 8)
