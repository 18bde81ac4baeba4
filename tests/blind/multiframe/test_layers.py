"""The multi-frame modules work as layers of a network."""

import copy
import pickle

import pytest
import torch
from torch.func import functional_call

import torchdeblur as td
from tests.blind.multiframe.bursts import SHAKES, burst
from tests.contract.test_layers import slope_agrees
from tests.scenes import close

schemes = pytest.mark.parametrize("scheme", ["joint", "fourier"])
kinds = pytest.mark.parametrize("kind", ["joint", "fourier", "video"])


def make(kind, **keywords):
    solver = td.MultiFrameBlind(2, psf_size=3, scheme="joint" if kind == "joint" else "fourier", **keywords)
    return td.VideoDeblur(solver) if kind == "video" else solver


def frames():
    return burst(20, sigma=0.02)[1][None, :, None]


@kinds
def test_gradients_agree_with_finite_differences(kind):
    y, layer = frames().double(), make(kind, learnable=True).double()
    weights = torch.randn_like(layer(y))
    slope_agrees(lambda y: (layer(y) * weights).sum(), y)
    for name, value in layer.named_parameters():
        slope_agrees(
            lambda value, name=name: (functional_call(layer, {name: value}, y) * weights).sum(), value
        )


@schemes
def test_gradients_reach_known_psfs(scheme):
    y, weights = frames().double(), torch.randn(20, 20)
    # The joint scheme is smooth only piecewise, and a longer step would cross a kink.
    slope_agrees(lambda psf: (make(scheme)(y, psf) * weights).sum(), SHAKES.double() + 0.01, step=1e-8)


@schemes
def test_every_parameter_learns_and_recomputing_changes_nothing(scheme):
    gradients = []
    for recompute in (False, True):
        y, layer = frames().requires_grad_(), make(scheme, learnable=True, recompute=recompute)
        layer(y).square().sum().backward()
        gradients.append([value.grad for value in [y, *layer.parameters()]])
    assert len(gradients[0]) > 3 and all(gradient.any() for gradient in gradients[0])
    torch.testing.assert_close(*gradients)


@kinds
@pytest.mark.filterwarnings("ignore:blank frames")
@pytest.mark.parametrize("image", ["zeros", "flat", "masked", "blank"])
def test_gradients_are_finite_on_degenerate_frames(kind, image):
    y = {"zeros": torch.zeros, "flat": torch.ones}.get(image, torch.rand)(3, 16, 16)
    if image == "masked":
        y[:, 5:9, 5:9] = torch.nan
    if image == "blank":
        y[1] = 0
    layer = make(kind, learnable=True)
    (layer(y.requires_grad_()) - 0.3).square().sum().backward()
    assert all(value.grad.isfinite().all() for value in [y, *layer.parameters()])


@kinds
def test_half_precision_autocast_and_views(kind):
    layer, y = make(kind), frames().bfloat16()
    expected = layer(y.float())
    assert torch.equal(layer(y), expected.bfloat16())
    with torch.autocast("cpu"), torch.inference_mode():
        close(layer(y.float().mT.contiguous().mT), expected, 1e-3)


@kinds
def test_copies_files_and_state(kind, tmp_path):
    layer, y = make(kind, learnable=True, image_weight=2.0), frames()
    with torch.no_grad():
        close(layer(y), make(kind, image_weight=2.0)(y), 1e-4)
        for parameter in layer.parameters():
            parameter.add_(0.1)
        loaded = make(kind, learnable=True, image_weight=2.0)
        loaded.load_state_dict(layer.state_dict())
        td.save(layer, tmp_path / "layer.safetensors")
        others = [
            copy.deepcopy(layer),
            pickle.loads(pickle.dumps(layer)),
            td.load(tmp_path / "layer.safetensors"),
        ]
        expected, random_state = layer(y), torch.get_rng_state()
        assert all(torch.equal(other(y), expected) for other in [loaded, *others])
        assert torch.equal(random_state, torch.get_rng_state())


@kinds
def test_no_value_is_read_and_no_tensor_is_on_the_wrong_device(kind, monkeypatch):
    # Meta kernels are slow, and all the inner steps are alike.
    monkeypatch.setattr("torchdeblur.blind.multiframe.joint_psfs._STEPS", 2)
    monkeypatch.setattr("torchdeblur.blind.multiframe.joint._LAST_ROUNDS", 1)
    monkeypatch.setattr("torchdeblur.blind.multiframe.joint._ROUNDS", 1)
    result = make(kind, learnable=True).to("meta")(torch.empty(2, 2, 3, 16, 16, device="meta"))
    assert result.is_meta and result.shape[-3:] == (3, 16, 16)


@schemes
def test_vmap(scheme):
    layer, y = make(scheme), torch.cat([frames(), frames().flip(-1)]).double()
    close(torch.func.vmap(layer)(y), layer(y), 1e-6)
