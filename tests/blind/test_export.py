"""The blind solvers under the tools that trace or distribute a model."""

import pytest
import torch

import torchdeblur as td
from tests.blind.test_as_layers import GUESS, MODULES, close, observed
from tests.contract.test_export import compiled

pytestmark = pytest.mark.filterwarnings("ignore")

LAYERS = {name: MODULES[name] for name in ("qml", "qml-family", "motion")} | {
    "refine": lambda **more: td.Deconvolution(MODULES["refine"](**more), GUESS),
    "burst-fourier": lambda **more: td.MultiFrameBlind(2, psf_size=5, scheme="fourier", **more),
    "burst-joint": lambda **more: td.MultiFrameBlind(1, psf_size=5, **more),
}
every = pytest.mark.parametrize("name", LAYERS)


@pytest.fixture(autouse=True)
def few_inner_steps(monkeypatch):
    monkeypatch.setattr("torchdeblur.blind.multiframe.joint_psfs._STEPS", 5)
    monkeypatch.setattr("torchdeblur.blind.multiframe.joint._LAST_ROUNDS", 2)


def batch(name):
    return observed(name, (1, 2, 1) if name.startswith("burst") else (1, 2))


@pytest.mark.slow
@every
def test_compiled_as_one_graph(name):
    layer, y = LAYERS[name](), batch(name)
    close(compiled(layer)(y), layer(y))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name == "motion" else ()) for name in LAYERS]
)
def test_exported_and_run_on_new_data(name):
    layer, y = LAYERS[name](), batch(name)
    close(torch.export.export(layer, (y,)).module()(2 * y.flip(-1)), layer(2 * y.flip(-1)))


@every
@pytest.mark.usefixtures("process_group")
def test_distributed_data_parallel_finds_no_unused_parameter(name):
    layer = LAYERS[name](learnable=True)
    model = torch.nn.parallel.DistributedDataParallel(layer)
    for _ in range(2):  # An unused parameter is reported at the second pass.
        model(batch(name)).square().sum().backward()
    assert all(value.grad is not None for value in layer.parameters())
