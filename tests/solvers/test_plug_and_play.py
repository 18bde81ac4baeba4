import numpy as np
import pytest
import torch

import torchdeblur as td
from benchmarks import cases
from tests.scenes import G, close, observed, photograph


class Watching(torch.nn.Module):
    """Total variation on luminance and chrominance, which notes what it is shown."""

    def __init__(self):
        super().__init__()
        self.seen, self.inner = [], td.priors.TVDenoiser(iterations=3)

    def forward(self, x, sigma):
        self.seen.append((x.detach(), sigma.detach()))
        grey = x.mean(1, keepdim=True)
        return self.inner(grey, sigma) + self.inner(x - grey, 2 * sigma)


def colour(size=72):
    scene = photograph(size)
    scene = torch.stack([scene, 0.5 * scene + 0.1, 0.3 * scene**2])
    return cases.observe(scene, G, sigma=0.005)[:2]


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("shape", "dims", "shown"),
    [((), 2, (1, 1)), ((3,), 2, (1, 3)), ((5,), 2, (5, 1)), ((2, 2), 2, (2, 2)), ((), 3, (1, 1))],
)
def test_the_denoiser_is_called_by_the_protocol(shape, dims, shown, noise):
    denoiser, y = Watching(), 40000 * torch.rand(*shape, *[14] * dims) ** 4
    psf = td.psf.gaussian(0.4, 3, spatial_dims=dims)
    td.PlugAndPlay(denoiser, 3, noise=noise)(td.simulate.blur(y, psf), psf, sigma=400)
    for x, sigma in denoiser.seen:
        assert (x.shape[:2], x.ndim, sigma.shape) == (shown, 2 + dims, shown[:1])
        assert x.min() > -0.5 and 0.7 < x.max() < 2


def test_the_channels_keep_their_colour():
    denoiser, y = Watching(), colour()[1]
    td.PlugAndPlay(denoiser, 2)(y, G)
    means = denoiser.seen[0][0][..., 8:72, 8:72].mean((0, 2, 3))
    close(means / means[0], y.mean((1, 2)) / y[0].mean(), 0.03)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_a_colour_denoiser_gives_one_result_by_every_door(noise):
    (truth, y), solver = colour(), td.PlugAndPlay(Watching(), noise=noise)
    x = solver(y, G)
    assert td.metrics.isnr(x, truth, y).min() > 2
    close(solver(torch.stack([y.flip(0), y]), G)[1], x, 1e-4)
    solver.denoiser.seen.clear()
    close(td.deblur(y.movedim(0, -1), G, method=solver, inspect=False).movedim(-1, 0), x, 1e-4)
    for given, limit in ((y, None), (y.numpy(), "1GB")):
        tiles = []
        tiled = torch.as_tensor(td.tiled(solver, given, G, 32, max_memory=limit, callback=tiles.append))
        # Under a limit the count comes from a few cells, and may differ from the whole image's.
        whole = td.PlugAndPlay(solver.denoiser, tiles[0].iterations, noise=noise)(y, G)
        assert td.metrics.isnr(tiled, truth, whole).min() > -0.7
        assert td.metrics.isnr(tiled, truth, y).min() > 2
    assert {seen.shape[1] for seen, _ in solver.denoiser.seen} == {3}


def test_tied_channels_take_their_own_psfs_and_masks_into_tiles():
    y, solver = colour()[1], td.PlugAndPlay(Watching(), 4, spatial_dims=2)
    psfs, mask = torch.stack([td.psf.gaussian(s, 9) for s in (1.0, 1.5, 2.0)]), torch.rand(64, 64) > 0.05
    given = {"mask": mask, "sigma": torch.tensor([0.01, 0.02, 0.03]), "background": 0.01}
    assert td.metrics.psnr(td.tiled(solver, y, psfs, 32, **given), solver(y, psfs, **given)).min() > 45


def test_three_time_points_are_not_taken_for_colours():
    denoiser = Watching()
    td.deblur(colour()[1], G, method=td.PlugAndPlay(denoiser, 2), axes="TYX")
    assert {seen.shape[:2] for seen, _ in denoiser.seen} == {(3, 1)}


def test_the_stop_of_a_large_colour_image_is_found_on_whole_colours():
    y = torch.poisson(50 * colour(72)[1].relu().repeat(2, 1, 6, 6))
    result = td.PlugAndPlay(
        lambda x, sigma: x.lerp(x.mean(1, keepdim=True), 0.01), noise="poisson"
    ).calibrate(y, G)
    assert (result.iterations == result.iterations[:, :1]).all()


@pytest.mark.parametrize("photons", [10, 30])
def test_it_beats_richardson_lucy_at_its_best_on_a_dim_volume(photons):
    truth, y, psf = cases.observe(
        cases.filaments(3, (24, 44, 44)), td.psf.gaussian(1.2, (7, 7, 7)), photons=photons
    )
    x = td.PlugAndPlay(noise="poisson")(y, psf)
    assert x.min() >= 0
    assert td.metrics.snr(x, truth, spatial_dims=3) > cases.best_count(truth, y, psf, 40)[1]


def test_deepinverses_models_need_no_adapter():
    models = pytest.importorskip("deepinv.models")
    truth, y = observed(48, sigma=0.01)
    assert td.metrics.isnr(td.PlugAndPlay(models.TVDenoiser(n_it_max=30))(y, G), truth, y) > 2
    network = models.DRUNet(nc=(4, 4, 4, 4), nb=1, pretrained=None)
    td.PlugAndPlay(network, 2)(colour()[1].double().expand(2, -1, -1, -1), G).sum().backward()
    assert all(weight.grad.any() for weight in network.parameters())
    volume = td.PlugAndPlay(models.DnCNN(1, 1, 3, nf=4, pretrained=None, dim=3), 2)
    assert volume(torch.rand(8, 9, 10), torch.ones(3, 3, 3)).shape == (8, 9, 10)


def test_a_bad_denoiser_is_named():
    with pytest.raises(TypeError, match="callable"):
        td.PlugAndPlay(td.priors.TVDenoiser)
    with pytest.raises(ValueError, match="must return a tensor of the shape"):
        td.PlugAndPlay(lambda x, sigma: x[0])(torch.rand(16, 16), G)


@pytest.mark.parametrize(
    "name", ["TVDenoiser", "HessianDenoiser", "LocalLaplaceDenoiser", "LPAICI", "Denoiser"]
)
@pytest.mark.parametrize("shape", [(2, 1), (2, 3), (2, 1, 4)])
def test_every_denoiser_follows_the_protocol(name, shape):
    denoiser = td.load("unrolled").denoiser if name == "Denoiser" else getattr(td.priors, name)()
    clean, sigma = photograph(40).expand(*shape, -1, -1), torch.tensor([0.05, 0.15])
    noisy = clean + sigma.reshape(-1, *[1] * (clean.ndim - 1)) * torch.randn(clean.shape)
    x = denoiser(noisy, sigma).detach()
    close(x[1:], denoiser(noisy[1:], sigma[1:]).detach(), 1e-4)
    assert td.metrics.isnr(x, clean, noisy).min() > 1


@pytest.mark.parametrize(("kind", "order"), [(td.priors.TVDenoiser, 1), (td.priors.HessianDenoiser, 2)])
def test_a_variational_denoiser_finds_the_minimum_that_scipy_finds(kind, order):
    from scipy.optimize import lsq_linear

    # In 1-D the dual is least squares under bounds. The ends are flat, so that the borders do not matter.
    y = np.pad(np.random.default_rng(0).normal(size=20).cumsum(), 40, "edge")
    differences = np.diff(np.eye(len(y)), order, axis=0)
    expected = y - differences.T @ lsq_linear(differences.T, y, (-0.3, 0.3), method="bvls").x
    found = kind(1.0, 3000)(torch.tensor(y)[None, None], 0.3)[0, 0]
    np.testing.assert_allclose(found[35:-35], expected[35:-35], atol=0.02)


def test_the_hessian_has_its_adjoint_and_the_laplacians_square():
    from torchdeblur.operators.differences import Gradient, Hessian

    x, v = torch.randn(2, 4, 5, 6).double(), torch.randn(2, 9, 4, 5, 6).double()
    close((Hessian.forward(x) * v).sum(), (x * Hessian.adjoint(v)).sum(), 1e-12)
    laplacian = Gradient.adjoint(Gradient.forward(x))
    close(Hessian.adjoint(Hessian.forward(x)), Gradient.adjoint(Gradient.forward(laplacian)), 1e-12)
