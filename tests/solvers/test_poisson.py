import numpy as np
import pytest
import tifffile
import torch
from scipy import signal

import torchdeblur as td
from benchmarks import cases
from tests.dense import blur_matrix
from tests.scenes import SKEWED, G, observed

PSF = SKEWED.double()


@pytest.fixture
def dense():
    """Data in normalised units, the blur as a matrix, and the start."""
    y = observed(10, SKEWED, 0.01)[1].double() + 0.1
    y = y / (2 * y.mean())
    blur = blur_matrix(PSF, y.shape)
    return y, blur, blur.T @ y.numpy().ravel()


def test_richardson_lucy_follows_its_formula(dense):
    y, blur, x = dense
    for _ in range(5):
        x = x * (blur.T @ (y.numpy().ravel() / (blur @ x)))
    np.testing.assert_allclose(td.RichardsonLucy(5, boundary="periodic")(y, PSF).ravel(), x, rtol=1e-9)
    np.testing.assert_allclose(td.AALR(5, exponent=1, boundary="periodic")(y, PSF).ravel(), x, rtol=1e-9)


def test_open_borders_a_mask_and_a_background_follow_the_formula():
    y, mask, psf = torch.rand(9, 8).double().numpy() + 1, (torch.rand(9, 8) > 0.2).numpy(), PSF.numpy()
    psf = psf / psf.sum()

    def back(values):
        return signal.correlate(mask * values, psf, "full", "direct") / np.maximum(
            signal.correlate(1.0 * mask, psf, "full", "direct"), 0.01
        )

    mean = y[mask].mean() - 0.3
    x = mean + back(y - 0.3 - mean)
    for _ in range(4):
        x = x * (1 + back(y / (signal.convolve(x, psf, "valid") + 0.3) - 1))
    found = td.RichardsonLucy(4)(torch.tensor(y), PSF, mask=torch.tensor(mask), background=0.3)
    np.testing.assert_allclose(found, x[2:-2, 2:-2], rtol=1e-8)


def test_aalr_without_safeguards_is_the_printed_rule(dense):
    y, blur, x = dense
    norms, exponents = [], []
    for step in range(8):
        norms.append(np.sqrt(sum((np.diff(x.reshape(y.shape), axis=axis) ** 2).sum() for axis in (0, 1))))
        exponents.append(1 if step < 2 else np.exp(norms[-1] / norms[-2]) - norms[2] / norms[1])
        x = x * (blur.T @ (y.numpy().ravel() / (blur @ x))) ** exponents[-1]
    result = td.AALR(8, exponent=td.AdaptiveExponent(safeguards=False), boundary="periodic").solve(y, PSF)
    np.testing.assert_allclose(result.history["q"], exponents, rtol=1e-7)
    np.testing.assert_allclose(result.image.ravel(), x, rtol=1e-7)


@pytest.mark.parametrize(("q", "linearised"), [(1, False), (1.6, False), (1.6, True)])
def test_aamape_follows_its_formulas(dense, q, linearised):
    y, blur, x = dense
    for _ in range(4):
        change, k = blur.T @ (y.numpy().ravel() / (blur @ x) - 1), 70 - np.log(x)
        x = x * (k**q + q * 50 * k ** (q - 1) * change if linearised else (50 * change + k) ** q)
        x *= y.sum().item() / x.sum()
    settings = {"rho": 50, "offset": 70, "linearised": linearised, "boundary": "periodic"}
    solver = td.MAPE(4, **settings) if q == 1 else td.AAMAPE(4, exponent=q, **settings)
    np.testing.assert_allclose(solver(y, PSF).ravel(), x, rtol=1e-9)


def test_the_safeguards_bound_q_and_keep_the_flux():
    _, y, _ = cases.star_field(G, sky=1)
    result = td.AALR(30, boundary="periodic").solve(y, G)
    assert 1 <= result.history["q"].min() < result.history["q"].max() <= 1.9
    assert result.image.sum() == pytest.approx(y.sum().item(), rel=1e-4)


def test_a_number_is_not_clamped_and_a_users_rule_is_called():
    y = observed(16)[1]
    assert td.AALR(3, exponent=2.5).solve(y, G).history["q"].tolist() == [2.5] * 3
    assert td.AALR(3, exponent=lambda ratio, first, index: 1 + index / 4).solve(y, G).history[
        "q"
    ].tolist() == [1, 1.25, 1.5]


def test_learnable_exponents():
    assert [p.numel() for p in td.AALR(7, exponent=1.5, learnable=True).parameters()] == [7]
    assert len(list(td.AAMAPE(exponent=td.AdaptiveExponent(), learnable=True).exponent.parameters())) == 6
    assert not list(td.AALR().parameters())


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(("plain", "adaptive"), [(td.RichardsonLucy, td.AALR), (td.MAPE, td.AAMAPE)])
def test_the_papers_first_experiment(plain, adaptive):
    slow, fast = (
        cases.curve(kind(n, boundary="periodic"), *cases.first_experiment())
        for kind, n in ((plain, 450), (adaptive, 300))
    )
    assert min(slow.max(), fast.max()) >= 24.3
    assert fast.max() >= slow.max() - 0.03
    assert fast.argmax() <= 0.65 * slow.argmax()


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(("acceleration", "steps"), [("momentum", 50), ("auto", 10)])
def test_accelerations_reach_the_same_quality(acceleration, steps):
    truth, y, psf = cases.first_experiment()
    assert (
        td.metrics.snr(
            td.RichardsonLucy(steps, acceleration=acceleration, boundary="periodic")(y, psf), truth
        )
        > 24.3
    )


@pytest.mark.parametrize("acceleration", ["auto", "wiener"])
def test_a_widefield_volume(data, acceleration):
    y, psf, truth = (
        torch.from_numpy(tifffile.imread(data / "micro_bars" / f"{name}.tif"))
        for name in ("data", "kernel", "actual")
    )
    result = td.RichardsonLucy(100, acceleration=acceleration)(y, psf)
    assert np.corrcoef(result.ravel(), truth.ravel())[0, 1] > (0.69 if acceleration == "auto" else 0.6)


@pytest.mark.parametrize("solver", [td.AALR(10), td.RichardsonLucy(acceleration="auto"), td.WaveletWiener()])
def test_a_signed_scene_is_restored_and_noise_below_a_sky_is_not_taken_for_one(solver):
    truth, y = observed(64, sigma=0.01)
    assert td.metrics.isnr(solver(y - y.mean(), G) + y.mean(), truth, y) > 2
    assert solver.calibrate(torch.randn(64, 64), G).lift == 0
