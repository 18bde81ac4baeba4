"""The noise rule: its advice against what solvers truly gain, and the solvers' own use of it."""

import pytest
import torch
from scipy import ndimage
from torch.nn import functional

import torchdeblur as td
from tests.scenes import G, close, observed, photograph
from torchdeblur.noise.advice import gain_at
from torchdeblur.noise.bands import band_weights
from torchdeblur.noise.choices import EXCESS, STRENGTHS
from torchdeblur.operators.fourier import laplacian_response

RULE = td.load("noise-rule").requires_grad_(False)
LAYERS = {
    "wiener": lambda: td.Wiener(5),
    "boa": td.BOA,
    "tv": td.TotalVariation,
    "unrolled": lambda: td.load("unrolled"),
}


def compressed(size=96, quality=90):
    truth, y = observed(size, sigma=0.01)
    return truth, td.simulate.jpeg(y, quality), G


def coarsely_compressed():
    return compressed(quality=80)


def enlarged():
    pair = torch.stack(observed(56, sigma=0.01))[:, None]
    return *functional.interpolate(pair, scale_factor=2, mode="bicubic")[:, 0], td.psf.gaussian(3.0)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("case", [coarsely_compressed, enlarged])
def test_a_layer_gains_where_the_high_pass_estimate_loses(name, case):
    (truth, y, psf), solver = case(), LAYERS[name]()
    assert td.metrics.isnr(solver(y, psf), truth, y) > 1
    assert td.metrics.isnr(solver(y, psf, sigma=td.noise.estimate_sigma(y)), truth, y) < 0


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_gains_on_a_fine_jpeg_too(name):
    truth, y, psf = compressed()
    assert td.metrics.isnr(LAYERS[name]()(y, psf), truth, y) > 2


@pytest.mark.parametrize(
    "psf", [G, td.psf.disk(3), td.psf.motion(11, 30)], ids=["gaussian", "disk", "motion"]
)
@pytest.mark.parametrize("sigma", [0.003, 0.01, 0.05])
def test_on_white_noise_a_layer_keeps_the_measured_level(psf, sigma):
    y = td.simulate.gaussian_noise(td.simulate.blur(photograph(128), psf), sigma=sigma, seed=1)
    for solver in (td.Wiener(), td.BOA(), td.RichardsonLucy(5, acceleration="auto")):
        found = solver.calibrate(y, psf)
        assert found.sigma * found.scale == pytest.approx(float(td.noise.estimate_sigma(y)), rel=1e-4)


def test_the_gradient_passes_through_the_raised_level():
    y, solver = compressed(48)[1].double().requires_grad_(), td.Wiener(3, boundary="periodic")
    found = solver.calibrate(y, G)
    assert found.sigma * found.scale > 2 * td.noise.estimate_sigma(y)
    assert torch.autograd.gradcheck(
        lambda values: solver.calibrate(values, G).sigma, y, eps=1e-7, fast_mode=True
    )


@pytest.mark.parametrize("case", [compressed, enlarged, lambda: (*observed(96, sigma=0.01), G)])
def test_the_advice_is_near_the_best_level_and_predicts_its_gain(case):
    (truth, y, psf), solver = case(), td.TotalVariation()
    advice = RULE(y, psf, solver)
    gained = td.metrics.isnr(y.lerp(solver(y, psf, sigma=advice.sigma), advice.strength), truth, y)
    best = max(td.metrics.isnr(solver(y, psf, sigma=0.002 * 2**k), truth, y) for k in range(6))
    assert gained > best - 1 and abs(advice.gain - gained) < 2.5


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (3e4, 100), (1, -50)])
def test_the_advice_follows_the_units(scale, offset):
    y = compressed()[1].double()
    plain, other = RULE(y, G), RULE(scale * y + offset, G)
    close(other.sigma / scale, plain.sigma, 1e-4)
    close(torch.stack([other.strength, other.gain]), torch.stack([plain.strength, plain.gain]), 1e-3)


def test_each_sample_of_a_batch_is_judged_alone(device):
    ys = torch.stack([compressed(64)[1], observed(64)[1], photograph(64)])
    together = td.load("noise-rule").to(device)(ys.to(device), G.to(device))
    for index, y in enumerate(ys):
        for found, expected in zip(together, RULE(y, G), strict=True):
            torch.testing.assert_close(found[index].cpu(), expected, atol=2e-3, rtol=2e-3)


def test_cropping_by_a_pixel_is_no_cliff():
    truth, y, _ = compressed(100)
    gains = [
        td.metrics.isnr(td.deblur(y[:n, :n], G, method="tv")[:96, :96], truth[:96, :96], y[:96, :96])
        for n in range(96, 101)
    ]
    assert torch.stack(gains).diff().abs().max() < 0.3


@pytest.mark.parametrize("shape", [(300,), (14, 28, 28)])
def test_signals_and_volumes_with_smoothed_noise_get_a_higher_level(shape):
    dims = len(shape)
    psf = td.psf.gaussian(3.0 if dims == 1 else 1.3, spatial_dims=dims)
    scene = td.simulate.random_patterns(1, shape, "blobs", seed=3)[0, 0]
    blurred = td.simulate.blur(scene, psf, boundary="periodic")
    white = 0.03 * torch.randn(shape)
    smoothed = torch.from_numpy(ndimage.gaussian_filter(white, 0.8, mode="wrap"))
    assert RULE(blurred + white, psf).excess < 0.01
    advice, solver = RULE(y := blurred + smoothed, psf), td.TotalVariation(spatial_dims=dims)
    levels = (advice.sigma, 0.0005, 0.0015, 0.003, 0.006, 0.012, 0.024)
    own, *others = (td.metrics.isnr(solver(y, psf, sigma=one), scene, y, spatial_dims=dims) for one in levels)
    assert advice.sigma > 3 * td.noise.estimate_sigma(y, spatial_dims=dims) and own > max(others) - 0.5
    assert dims == 3 or advice.excess > 0.003  # The volume gains most at half of that.


@pytest.mark.parametrize(
    "y", [torch.zeros(20, 20), torch.full((9, 9), 3.0), torch.rand(1, 7), torch.rand(2, 2)]
)
def test_blank_and_tiny_images_get_finite_advice(y):
    assert all(field.isfinite().all() for field in RULE(y, G))


def test_the_rings_share_out_every_frequency_beyond_the_first():
    laplacian = laplacian_response(torch.zeros(1, 40, 40)).flatten(1)
    weights = band_weights(torch.randn_like(laplacian), laplacian)[0]
    close(weights[:12].sum(0)[laplacian[0] > 0.04], torch.ones(int((laplacian > 0.04).sum())), 1e-5)


def test_a_table_of_gains_is_interpolated_in_the_logarithm_of_the_excess():
    table = (10 * torch.arange(len(EXCESS))[:, None] + torch.tensor(STRENGTHS)).expand(3, -1, -1)
    excess = torch.tensor([0, (EXCESS[3] * EXCESS[4]) ** 0.5, 99])
    close(gain_at(table, excess, torch.tensor([1, 0.5, 0.1])), torch.tensor([1, 35.5, 100.1]), 1e-4)


@pytest.mark.parametrize(
    "psf", [td.psf.gaussian(1.0), td.psf.lorentzian(0.4, 31)], ids=["gaussian", "lorentzian"]
)
def test_a_layer_does_not_take_striped_cloth_for_noise(psf, data):
    barbara = torch.tensor(td.io.read(data / "set12" / "09_barbara.png").data) / 255
    y, layer = td.simulate.gaussian_noise(td.simulate.blur(barbara, psf), sigma=0.003, seed=0), td.Wiener(5)
    torch.testing.assert_close(
        layer(y, psf), layer(y, psf, sigma=td.noise.estimate_sigma(y)), atol=1e-3, rtol=0
    )
