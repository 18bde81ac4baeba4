import numpy as np
import pytest
import torch

from torchdeblur.operators.centred import identity
from torchdeblur.priors import newton
from torchdeblur.priors.quasi_likelihood import QuasiLikelihood, Signal

SOFTNESS = torch.tensor(0.1, dtype=torch.float64)


def signal(parts, shape=(14, 12)):
    values = torch.randn(1, 2, parts, *shape, dtype=torch.float64)
    return Signal.of(values, (torch.rand(1, 2, 1, *shape) > 0.2).double())


def by_the_book(kernel, z):
    """Equations (2) to (4), by shifts and a full DFT."""
    size = len(kernel)
    source = sum(
        kernel[i, j] * z.values.roll((i - size // 2, j - size // 2), (3, 4))
        for i, j in np.ndindex(size, size)
    )
    magnitude = source.square().sum(2, keepdim=True).sqrt()
    data = (z.weight * (magnitude - SOFTNESS * torch.log(1 + magnitude / SOFTNESS))).sum()
    return data - torch.fft.fft2(kernel, (64, 64)).abs().log().mean()


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("size", [3, 4])
def test_derivatives_match_autograd(parts, size):
    z = signal(parts)
    kernel = identity(size, SOFTNESS) + 0.05 * torch.randn(size, size, dtype=torch.float64)
    likelihood = QuasiLikelihood.at(z, kernel[None], SOFTNESS)
    torch.testing.assert_close(likelihood.value()[0], by_the_book(kernel, z))
    torch.testing.assert_close(likelihood.gradient()[0], torch.func.grad(by_the_book)(kernel, z))
    hessian = torch.autograd.functional.hessian(lambda w: by_the_book(w, z), kernel)
    torch.testing.assert_close(likelihood.hessian()[0], hessian.reshape(size**2, -1))


@pytest.mark.parametrize("parts", [1, 2])
def test_each_direction_solves_its_part_of_the_hessian(parts):
    likelihood = QuasiLikelihood.at_identity(signal(parts), 3, SOFTNESS)
    gradient, hessian, eye = likelihood.gradient(), likelihood.hessian()[0], torch.eye(9, dtype=torch.float64)
    column = gradient.flatten()
    torch.testing.assert_close(
        newton.fast_direction(likelihood, gradient, False).flatten(), -column / hessian.diagonal()
    )
    values, vectors = torch.linalg.eigh(hessian * eye + eye.flip(0) * (1 - eye))
    expected = -vectors @ (vectors.T @ column / values.abs())
    torch.testing.assert_close(newton.block_direction(likelihood, gradient, False).flatten(), expected)
    assert newton.full_direction(likelihood, gradient, False).flatten() @ column < 0


@pytest.mark.parametrize("least", [0.5, -1e-4, -0.7, -300.0])
def test_modified_cholesky_shifts_only_as_needed(least):
    vectors = torch.linalg.qr(torch.randn(6, 6, dtype=torch.float64)).Q
    matrix = vectors * torch.linspace(least, 5, 6) @ vectors.T
    factor = newton.modified_cholesky(matrix[None])[0]
    added = factor @ factor.T - matrix
    torch.testing.assert_close(added, added[0, 0] * torch.eye(6, dtype=torch.float64))
    assert -least < added[0, 0] <= max(0, 8 * -least + 2e-3) + 1e-9


@pytest.mark.parametrize("boost", [1, 30])
def test_line_search_descends_and_stays_stable(boost):
    z = signal(1, (40, 40))
    z = z.filtered(torch.ones(1, 3, 3, dtype=torch.float64))
    likelihood = QuasiLikelihood.at_identity(z, 3, SOFTNESS)
    gradient = likelihood.gradient()
    direction = boost * newton.fast_direction(likelihood, gradient, False)
    kernel = (
        identity(3, SOFTNESS)
        + (newton.step_length(likelihood, gradient, direction, stable=True) * direction)[0]
    )
    assert by_the_book(kernel, z) < likelihood.value()
    assert torch.fft.fft2(torch.nn.functional.pad(kernel, (0, 61) * 2).roll((-1, -1), (0, 1))).real.min() > 0
