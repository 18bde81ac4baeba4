"""Every operator, under one adjoint test and against its own dense matrix."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import torchdeblur as td
from benchmarks.measure import peak_bytes
from tests.operators.test_blur import rand, random_sizes
from torchdeblur.core import build_problem, measure, prepare_inputs
from torchdeblur.operators import Gradient
from torchdeblur.operators.fourier import laplacian_response
from torchdeblur.operators.windowed import WindowedBlur, short_canvas

FORMS = {
    "plain": lambda kernel: rand(*kernel),
    "grid": lambda kernel: td.psf.Grid(rand(*[3, 1, 2][: len(kernel)], *kernel)),
    "views": lambda kernel: td.psf.Views(rand(3, *kernel)),
    "oversampled": lambda kernel: td.psf.Oversampled(rand(*kernel), [2, 3, 1][: len(kernel)]),
    "point": lambda kernel: td.psf.Oversampled(rand(*kernel), [2, 3, 1][: len(kernel)], sampling="point"),
    "fine grid": lambda kernel: td.psf.Oversampled(FORMS["grid"](kernel), 2, sampling="point"),
    "fine views": lambda kernel: td.psf.Oversampled(FORMS["views"](kernel), 2),
    "grids": lambda kernel: td.psf.Views([FORMS["grid"](kernel) for _ in range(2)]),
}


def problem_of(kind, frame, kernel, boundary):
    psf = FORMS.get(kind, FORMS["plain"])(kernel)
    batch, _ = prepare_inputs(rand(2, *getattr(psf, "view_shape", ()), *frame), psf, None)
    return build_problem(batch, measure(batch, 1), boundary, short_margins=kind == "short")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", [*FORMS, "short", "gradient"])
def test_adjoints(seed, kind):
    frame, kernel = random_sizes(seed)
    if kind == "short":
        frame, kernel = [seed + 1, 7, 9 - seed], [20 + seed, 31, 1 + 9 * seed]
    problem = problem_of(kind, frame, kernel, "open" if seed < 3 or kind == "short" else "periodic")
    assert problem.short_margins == (kind == "short")
    operator, x = Gradient if kind == "gradient" else problem.blur, rand(2, *problem.canvas.shape)
    y = torch.rand_like(operator.forward(x))
    torch.testing.assert_close((operator.forward(x) * y).sum(), (x * operator.adjoint(y)).sum())
    if kind == "gradient":
        return
    assert y.shape == problem.observed.shape
    ones = torch.ones_like(x)
    torch.testing.assert_close(
        operator.spread(operator.sample(ones))[operator.spread(y) > 0].mean(), ones.mean()
    )
    torch.testing.assert_close(operator.gram(y), operator.forward(operator.adjoint(y)))
    if "grid" not in kind:
        torch.testing.assert_close(operator.forward(ones), operator.gain * torch.ones_like(y))


@pytest.mark.parametrize("frame", [[9], [4, 5], [3, 2, 3]], ids=str)
@pytest.mark.parametrize("kind", ["plain", "views", "oversampled", "point"])
def test_functions_of_the_operator_against_its_matrix(kind, frame):
    problem = problem_of(kind, frame, [3, 2, 3][: len(frame)], "periodic")
    blur, shape = problem.blur, problem.canvas.shape
    impulses = torch.eye(np.prod(shape)).double().reshape(-1, *shape)
    matrix, y = blur.forward(impulses).flatten(1).T, torch.rand_like(problem.observed[:1])
    assert torch.linalg.matrix_norm(matrix, 2) == pytest.approx(1)

    identity = torch.eye(len(matrix))
    expected = 1.1 * matrix.T @ torch.linalg.solve(matrix @ matrix.T + 0.1 * identity.double(), y.flatten())
    torch.testing.assert_close(blur.boosted_adjoint(y, y.new_tensor(0.1)).flatten(), expected)

    differences = Gradient.forward(impulses).flatten(1).T
    covariance = torch.linalg.inv(differences.T @ differences + torch.eye(len(impulses)))
    expected = torch.linalg.solve(matrix @ covariance @ matrix.T + 0.5 * identity, y.flatten())
    response = 1 / (blur.eigenvalues(1 / (laplacian_response(impulses) + 1)) + 0.5)
    torch.testing.assert_close(blur.filter_data(y, response, 2.0).flatten(), expected)


@pytest.mark.parametrize("seed", range(6))
def test_views_and_binning_are_scipys_convolution_and_block_means(seed):
    frame, kernel = random_sizes(seed)
    factors = [2, 3, 1][: len(frame)]
    x, psfs = rand(*np.multiply(frame, factors)), rand(2, *kernel)
    blurred = np.stack([ndimage.convolve(x, psf / psf.sum(), mode="wrap") for psf in psfs])
    binned = blurred[0].reshape(np.ravel([frame, factors], "F")).mean(tuple(range(1, 2 * len(frame), 2)))
    for psf, expected in ((td.psf.Views(psfs), blurred), (td.psf.Oversampled(psfs[0], factors), binned)):
        np.testing.assert_allclose(td.simulate.blur(x, psf, boundary="periodic"), expected, atol=1e-12)
        batch, _ = prepare_inputs(torch.from_numpy(expected), psf, None)
        settled = measure(batch, 1)
        assert build_problem(batch, settled, "periodic").residual(x / settled.scale).abs().max() < 1e-12


@pytest.mark.parametrize("kernel", [(21, 9, 9), (40, 8, 7), (31, 1, 9)], ids=str)
def test_short_margins_repeat_the_outermost_planes(kernel):
    canvas, psf = short_canvas((6, 10, 11), kernel), rand(*kernel)
    x = rand(*canvas.shape)
    expected = canvas.crop(
        torch.from_numpy(
            signal.convolve(np.pad(x, 30, "edge"), psf, "full")[
                tuple(
                    slice(30 + n // 2, 30 + n // 2 + size)
                    for n, size in zip(kernel, canvas.shape, strict=True)
                )
            ]
        )
    )
    torch.testing.assert_close(WindowedBlur.of(psf[None], canvas).forward(x[None])[0], expected)


def test_only_volumes_under_wide_psfs_get_short_margins():
    assert short_canvas((24, 64, 64), (47, 63, 63)).shape == (36, 86, 86)
    assert short_canvas((24, 64, 64), (7, 7, 7)) is None
    assert short_canvas((256, 512, 512), (25, 25, 25)) is None
    assert short_canvas((64, 64), (63, 63)) is None


def test_recomputing_holds_no_more_for_each_step_under_a_grid():
    y, grid = torch.rand(4, 48, 48, requires_grad=True), td.psf.Grid(torch.rand(2, 2, 5, 5))

    def growth(psf):
        few, many = (peak_bytes(lambda n=n: td.AALR(n, recompute=True)(y, psf), "cpu") for n in (12, 48))
        return many - few

    assert growth(grid) < 2 * growth(grid.psfs[0, 0])


def test_a_wide_blur_is_the_same_in_slabs(monkeypatch):
    psf, canvas = torch.rand(2, 15, 21, 21), short_canvas((8, 12, 12), (15, 21, 21))
    blur, x, damping = WindowedBlur.of(psf, canvas), torch.rand(2, *canvas.shape), torch.rand(2, 1, 1, 1)
    whole = blur.boosted_adjoint(blur.forward(x), damping)
    monkeypatch.setattr("torchdeblur.operators.windowed._SLAB", 2000)
    torch.testing.assert_close(blur.boosted_adjoint(blur.forward(x), damping), whole)
