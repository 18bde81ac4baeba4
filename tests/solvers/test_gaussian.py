import numpy as np
import pytest
import torch
from scipy import optimize

import torchdeblur as td
from benchmarks import cases
from tests.dense import blur_matrix, difference_matrices
from tests.scenes import SKEWED, G, observed
from torchdeblur.core import build_problem, measure
from torchdeblur.core.inputs import prepare_inputs
from torchdeblur.core.proximal import data_prox


@pytest.fixture
def dense():
    """Normalised data with holes, their mask, and the masked blur as a matrix."""
    y, mask = observed(8, SKEWED, 0.02)[1].double() + torch.rand(8, 8), torch.rand(8, 8) > 0.2
    y = y * mask / (2 * y[mask].mean())
    return y, mask, mask.numpy().reshape(-1, 1) * blur_matrix(SKEWED.double(), y.shape)


def test_wiener_solves_its_normal_equations(dense):
    y, mask, blur = dense
    penalty = 0.05 * (sum(d.T @ d for d in difference_matrices(y.shape)) + 0.01 * np.eye(64))
    expected = 0.5 + np.linalg.solve(blur.T @ blur + penalty, blur.T @ (y.numpy().ravel() - 0.5))
    found = td.Wiener(weight=0.05, boundary="periodic")(y, SKEWED, mask=mask)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6)


def test_total_variation_finds_the_minimum(dense):
    y, mask, blur = dense
    down, across = difference_matrices(y.shape)

    def objective(x):
        return ((blur @ x - y.numpy().ravel()) ** 2).sum() / 2 + 0.01 * np.sqrt(
            (down @ x) ** 2 + (across @ x) ** 2 + 1e-12
        ).sum()

    result = td.TotalVariation(600, weight=0.01, boundary="periodic").solve(y, SKEWED, mask=mask)
    best = optimize.minimize(objective, np.full(64, 0.5) + 0.01 * np.arange(64), method="BFGS").fun
    assert objective(result.image.numpy().ravel()) <= best + 1e-5
    assert result.history["objective"][-1] == pytest.approx(best, rel=0.01)


def test_the_networks_data_step_solves_its_normal_equations(dense):
    y, mask, blur = dense
    batch, _ = prepare_inputs(y, SKEWED, None, mask=mask)
    image, spread = torch.rand(2, 1, 8, 8).double() + 0.5
    weighted = blur.T / spread.numpy().ravel()
    expected = np.linalg.solve(
        weighted @ blur + 0.1 * np.eye(64), weighted @ y.numpy().ravel() + 0.1 * image.numpy().ravel()
    )
    found = data_prox(
        build_problem(batch, measure(batch, 1), "periodic"), image, torch.tensor(0.1).double(), spread, 40
    )
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("transform", ["undecimated", "orthogonal", "dual-tree"])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(
    ("prior", "p"), [("garrote", 1), ("laplace", 1), ("gaussian", 2), ("ggd", 0.7), ("ggd", 1.4)]
)
def test_the_papers_iteration_never_raises_its_objective(transform, boundary, prior, p):
    solver = td.BOA(
        25, prior=prior, p=p, transform=transform, levels=2, acceleration="none", boundary=boundary
    )
    objective = solver.solve(observed(21, SKEWED, 0.03)[1].double(), SKEWED).history["objective"]
    assert objective.diff().max() <= 1e-9 * objective[0]
    assert objective[-1] < objective[0]


def test_boa_with_a_gaussian_prior_reaches_the_linear_estimate():
    y = observed(8, SKEWED, 0.02)[1].double() + torch.rand(8, 8)
    y, blur = y / (2 * y.mean()), blur_matrix(SKEWED.double(), (8, 8))
    # All but the means of 2×2 blocks is penalised.
    details = np.eye(64) - np.kron(*[np.kron(np.eye(4), np.full((2, 2), 0.5))] * 2)
    expected = np.linalg.solve(blur.T @ blur + 0.1**2 * 30 * details, blur.T @ y.numpy().ravel())
    solver = td.BOA(
        300,
        prior="gaussian",
        tau=30,
        transform="orthogonal",
        levels=1,
        acceleration="none",
        boundary="periodic",
    )
    np.testing.assert_allclose(solver(y, SKEWED, sigma=0.1).ravel(), expected, atol=1e-6)


def test_a_users_rule_and_learnable_thresholds():
    y = observed(24)[1]
    own = td.BOA(
        3, prior=lambda values, sigma, previous: values - values.clamp(-10 * sigma**2, 10 * sigma**2)
    )
    torch.testing.assert_close(own(y, G), td.BOA(3, prior="laplace", tau=20)(y, G))
    assert td.BOA(10, levels=3, learnable=True).thresholds.change.shape[:2] == (10, 3)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(("prior", "least"), [("garrote", (7.25, 5.05, 7.95)), ("ggd", (6.3, 5.1, 7.6))])
@pytest.mark.parametrize("acceleration", ["auto", pytest.param("none", marks=pytest.mark.slow)])
def test_the_boa_papers_cameraman(prior, least, acceleration):
    solver = td.BOA(prior=prior, acceleration=acceleration, boundary="periodic")
    for (truth, y, psf, sigma), figure in zip(cases.boa_cases(), least, strict=True):
        assert td.metrics.isnr(solver(y, psf, sigma=sigma), truth, y) >= figure


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("kind", [td.AALR, td.AAMAPE])
def test_the_wavelet_filter_in_the_first_experiment(kind):
    truth, y, psf = cases.first_experiment()
    assert td.metrics.snr(td.WaveletWiener(kind(boundary="periodic"))(y, psf), truth) >= 26.0


def test_the_wavelet_filter_runs_longer_and_takes_any_solver():
    truth, y = observed(64, sigma=0.02)
    assert td.WaveletWiener(td.AALR()).solve(y, G).iterations > 2 * td.AALR().solve(y, G).iterations
    noisy = td.Wiener(weight=0.003)
    assert td.metrics.psnr(td.WaveletWiener(noisy)(y, G), truth) > td.metrics.psnr(noisy(y, G), truth) + 1


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("solver", [td.AALR(40), td.BOA()])
def test_a_grid_beats_the_best_single_psf(solver):
    truth, y, grid = cases.widening_blur()
    single = max(td.metrics.psnr(solver(y, td.psf.gaussian(sigma)), truth) for sigma in (1.3, 1.6, 2.0))
    assert td.metrics.psnr(solver(y, grid), truth) > single + 1


@pytest.mark.parametrize("sigma", [0.002, 0.01, 0.04])
def test_wiener_takes_only_the_steps_that_the_noise_allows_and_all_for_a_hole(sigma):
    psf = td.psf.disk(4)
    truth, y = observed(160, psf, sigma)
    result = td.Wiener().solve(y, psf)
    assert result.iterations < 30
    assert td.metrics.isnr(result.image, truth, td.Wiener(40)(y, psf)) > -0.02
    y[40:60, 40:60] = torch.nan
    assert td.Wiener().solve(y, psf).iterations == 40
