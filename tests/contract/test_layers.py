"""Every solver works as a layer of a network."""

import copy
import pickle

import pytest
import torch
from torch.func import functional_call

import torchdeblur as td
from tests.contract.rows import rows
from tests.scenes import SKEWED, G, close, observed


def problem(size=12):
    return observed(size, SKEWED, 0.02)[1].double(), (SKEWED + 0.01).double()


def slope_agrees(function, value, step=1e-7):
    """Compare the derivative along a random direction with a central difference."""
    value, direction = value.detach().requires_grad_(), torch.randn_like(value)
    (gradient,) = torch.autograd.grad(function(value), value)
    with torch.no_grad():
        expected = (function(value + step * direction) - function(value - step * direction)) / (2 * step)
    assert (gradient * direction).sum().item() == pytest.approx(expected.item(), rel=2e-4, abs=1e-6)


@rows()
def test_gradients_agree_with_finite_differences(row):
    (y, psf), solver = problem(), row.make(4, learnable=True).double()
    weights = torch.randn_like(y)
    slope_agrees(lambda y: (solver(y, psf) * weights).sum(), y)
    slope_agrees(lambda psf: (solver(y, psf) * weights).sum(), psf)
    assert list(solver.parameters())
    for name, value in solver.named_parameters():
        slope_agrees(
            lambda value, name=name: (functional_call(solver, {name: value}, (y, psf)) * weights).sum(), value
        )


@rows()
def test_second_derivatives(row):
    (y, psf), solver = problem(), row.make(3, learnable=True).double()
    weights = torch.randn_like(y)

    def curvature(y):
        with torch.enable_grad():
            y = y if y.requires_grad else y.requires_grad_()
            return (
                torch.autograd.grad(solver(y, psf).square().sum(), y, create_graph=True)[0] * weights
            ).sum()

    slope_agrees(curvature, y)


@rows()
@pytest.mark.parametrize("kind", ["zeros", "flat", "masked", "blob"])
def test_gradients_are_finite_on_degenerate_images(row, kind):
    y = {"zeros": torch.zeros, "flat": torch.ones, "masked": torch.rand, "blob": torch.zeros}[kind](20, 20)
    if kind in ("masked", "blob"):
        y[5:9, 5:9] = torch.nan if kind == "masked" else 1
    solver, inputs = row.make(5, learnable=True), [y.requires_grad_(), G.clone().requires_grad_()]
    (solver(*inputs) - 0.3).square().sum().backward()
    assert all(value.grad.isfinite().all() for value in [*inputs, *solver.parameters()])


@rows()
def test_learnable_starts_at_the_defaults(row):
    solver, y = row.make(4, learnable=True), observed(24)[1]
    plain = td.UnrolledNet(4, denoiser=solver.denoiser) if isinstance(solver, td.UnrolledNet) else row.make(4)
    close(solver(y, G), plain(y, G), 1e-5)


@rows()
def test_recompute_gives_the_same_gradients(row):
    gradients = []
    for recompute in (False, True):
        inputs, solver = (
            [x.requires_grad_() for x in problem()],
            row.make(14, learnable=True, recompute=recompute),
        )
        solver(*inputs).square().sum().backward()
        gradients.append([value.grad for value in [*inputs, *solver.parameters()]])
    torch.testing.assert_close(*gradients)


@rows()
def test_the_meta_device_shows_that_no_value_is_read(row):
    y, solver = (
        torch.empty(2, 3, 20, 24, device="meta", requires_grad=True),
        row.make(3, learnable=True).to("meta"),
    )
    result = solver.solve(y, torch.empty(2, 1, 5, 5, device="meta"), mask=y > 0, background=0.1)
    result.image.sum().backward()
    assert result.image.is_meta
    assert y.grad.shape == y.shape


@rows()
def test_every_device_agrees_with_the_cpu(row, device):
    solver, y = row.make(3), observed(24)[1]
    expected = solver(y, G)
    result = solver.to(device)(y.to(device), G)
    assert result.device.type == device.type
    close(result.cpu(), expected, 2e-3)


@rows()
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(row, dtype):
    solver, y = row.make(3), observed(24)[1].to(dtype)
    expected = solver(y.float(), G)
    assert torch.equal(solver(y, G), expected.to(dtype))
    with torch.autocast("cpu", dtype):
        assert torch.equal(solver(y.float(), G), expected)


@rows()
def test_memory_layouts_and_inference_mode(row):
    solver, y = row.make(3), torch.rand(2, 3, 16, 20)
    expected = solver(y, G)
    close(solver(y.contiguous(memory_format=torch.channels_last), G), expected, 1e-3)
    close(solver(y.mT.contiguous().mT, G.T.contiguous().T), expected, 1e-3)
    with torch.inference_mode():
        close(solver(y, G), expected, 1e-3)


@rows()
def test_copies_are_the_same_module(row, tmp_path):
    solver, y = row.make(3, learnable=True, boundary="periodic"), observed(20)[1]
    with torch.no_grad():
        for value in solver.parameters():
            value += 0.02 * torch.randn_like(value)
    fresh = row.make(3, learnable=True, boundary="periodic")
    fresh.load_state_dict(solver.state_dict())
    td.save(solver, tmp_path / "solver.safetensors")
    loaded = td.load(tmp_path / "solver.safetensors")
    assert repr(loaded) == repr(solver)
    for other in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver)), fresh, loaded):
        assert torch.equal(other(y, G), solver(y, G))


@rows()
def test_vmap_over_images_and_over_psfs(row):
    solver, y, psfs = row.make(3).double(), torch.rand(2, 16, 16).double(), torch.rand(2, 3, 3).double()
    close(torch.func.vmap(solver)(y, psfs), solver(y[:, None], psfs[:, None])[:, 0], 1e-8)
    close(torch.func.vmap(solver, (None, 0))(y[0], psfs)[1], solver(y[0], psfs[1]), 1e-8)


@rows()
@pytest.mark.usefixtures("process_group")
def test_distributed_data_parallel_finds_no_unused_parameter(row):
    layer = td.Deconvolution(row.make(3, learnable=True), G, learn_psf=True)
    model = torch.nn.parallel.DistributedDataParallel(layer)
    for _ in range(2):  # An unused parameter is reported at the second pass.
        model(torch.rand(2, 1, 16, 16)).square().sum().backward()
    assert all(value.grad is not None for value in layer.parameters())
