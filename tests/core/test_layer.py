import copy

import pytest
import torch

import torchdeblur as td
from tests.scenes import SKEWED, G, close, observed


def width(psf):
    return float((psf.detach().sum(0) @ (torch.arange(len(psf)) - len(psf) // 2.0).square()).sqrt())


def fit(layer, rate, steps):
    truth, y = observed(48)
    optimiser = torch.optim.Adam(layer.parameters(), rate)
    for _ in range(steps):
        optimiser.zero_grad()
        (layer(y) - truth).square().mean().backward()
        optimiser.step()


def test_it_is_the_solver_with_its_psf():
    y, layer = observed(24)[1], td.Deconvolution(td.AALR(3), 9 * SKEWED)
    assert not list(layer.parameters())
    close(layer(y, background=0.01), td.AALR(3)(y, SKEWED, background=0.01), 1e-5)
    assert layer.double()(y.double()).dtype == layer.psf.dtype == torch.float64


def test_adam_learns_a_kernels_width():
    layer = td.Deconvolution(td.Wiener(8), td.psf.gaussian(1.0, 9), learn_psf=True)
    fit(layer, 0.02, 150)
    assert layer.psf.min() >= 0
    assert layer.psf.sum().item() == pytest.approx(1)
    assert width(layer.psf) == pytest.approx(width(G), rel=0.1)


@pytest.mark.parametrize("start", [1.0, 2.0])
def test_adam_learns_a_models_width(start):
    model = td.PSFModel("gaussian", sigma=start)
    fit(td.Deconvolution(td.Wiener(8), model, learn_psf=True), 0.03, 80)
    assert model.values()["sigma"].item() == pytest.approx(1.5, rel=0.07)


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("kind", ["kernel", "grid", "model"])
def test_round_trip(tmp_path, kind, learn):
    psf = {
        "kernel": SKEWED,
        "grid": td.psf.Grid(torch.rand(2, 2, 3, 3)),
        "model": td.PSFModel("motion", length=4, angle=20),
    }
    layer, y = td.Deconvolution(td.AALR(2), psf[kind], learn_psf=learn), torch.rand(12, 12)
    if learn:
        fit(layer, 0.01, 1)
    td.save(layer, tmp_path / "layer.safetensors")
    loaded = td.load(tmp_path / "layer.safetensors")
    assert torch.equal(loaded(y), layer(y))
    assert any(value.requires_grad for value in loaded.parameters()) == learn


def test_a_bad_psf_is_refused_at_once():
    with pytest.raises(ValueError, match="PSF sums to 0"):
        td.Deconvolution(td.AALR(), torch.zeros(3, 3))


def test_a_psf_module_that_another_layer_learns_is_followed_and_not_frozen():
    model, y = td.PSFModel("gaussian", sigma=1.0), torch.rand(16, 16)
    learning, following = (td.Deconvolution(td.Wiener(2), model, learn) for learn in (True, False))
    (learning(y) + following(y)).square().sum().backward()
    torch.optim.Adam(learning.parameters(), 0.1).step()
    assert model.values()["sigma"] != 1
    assert torch.equal(following.psf, model())
    assert not following.psf.requires_grad


@pytest.mark.parametrize("learn", [False, True])
def test_a_parameter_gets_its_gradient_and_is_saved(learn, tmp_path):
    kernel, y = torch.nn.Parameter(td.psf.gaussian(1.0, 5)), torch.rand(16, 16)
    layer = td.Deconvolution(td.Wiener(2), kernel, learn)
    layer(y).square().sum().backward()
    assert torch.allclose(
        kernel.grad, torch.autograd.grad(td.Wiener(2)(y, kernel).square().sum(), kernel)[0], atol=1e-2
    )
    td.save(layer, tmp_path / "layer.safetensors")
    assert torch.equal(td.load(tmp_path / "layer.safetensors")(y), layer(y))


@pytest.mark.parametrize("make", [lambda: td.AALR(2), lambda: td.WaveletWiener(td.MAPE(2))])
def test_a_poisson_layer_restores_negative_channels_and_passes_their_gradient(make):
    layer = td.Deconvolution(make(), td.psf.gaussian(1.0))
    y = (torch.rand(2, 16, 16) * torch.tensor([1.0, -1])[:, None, None]).requires_grad_()
    x = layer(y)
    x.sum().backward()
    assert x[1].mean().item() == pytest.approx(-0.5, abs=0.1) and y.grad[1].abs().mean() > 0.5


def test_a_state_dict_brings_back_the_width_whatever_the_start():
    trained, fresh = (td.PSFModel("gaussian", 15, sigma=start) for start in (1.0, 2.0))
    trained.changes["sigma"].data += 0.3
    fresh.load_state_dict(trained.state_dict())
    assert fresh().equal(trained())
    fresh.load_state_dict({"changes.sigma": torch.zeros(())})
    assert fresh.values()["sigma"] == 1


@pytest.mark.parametrize("change", [copy.deepcopy, torch.nn.Module.double])
def test_a_shared_psf_is_followed_after_a_copy_or_a_cast(change):
    lens = td.PSFModel("gaussian", sigma=1.0)
    net = change(torch.nn.ModuleDict({"lens": lens, "layer": td.Deconvolution(td.Wiener(3), lens)}))
    net["lens"].changes["sigma"].data += 0.3
    assert net["layer"].psf.equal(net["lens"]())


def test_every_parameter_gets_a_gradient_as_ddp_wants():
    for solver in (td.AALR(2, learnable=True), td.load("unrolled-colour", iterations=2)):
        solver(torch.rand(1, 1, 16, 16), td.psf.gaussian(1)).sum().backward()
        assert all(one.grad is not None for one in solver.parameters() if one.requires_grad)


def test_recomputing_works_under_torch_func():
    y, psf = torch.rand(12, 12), td.psf.gaussian(1)

    def loss(y, recompute):
        return td.AALR(6, recompute=recompute)(y, psf).square().sum()

    found = [torch.func.grad(loss)(y, recompute) for recompute in (True, False)]
    torch.testing.assert_close(*found)


@torch.no_grad()
def test_a_denoisers_batch_statistics_are_left_alone_unless_it_is_trained():
    class Normalising(torch.nn.BatchNorm2d):
        def forward(self, x, sigma):
            return super().forward(x)

    denoiser = Normalising(1)
    td.PlugAndPlay(denoiser, 2)(torch.rand(2, 1, 12, 12), td.psf.gaussian(1))
    assert denoiser.training and denoiser.num_batches_tracked == 0
