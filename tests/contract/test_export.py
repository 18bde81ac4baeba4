"""Tracing and exporting at a fixed iteration count. `docs/layers.md` shows these results as a table."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.contract.rows import ROWS
from tests.scenes import SKEWED, close, observed

pytestmark = pytest.mark.filterwarnings("ignore")

Y = torch.stack([observed(20, SKEWED, 0.02, seed)[1] for seed in range(2)])[:, None]


def require_recent_torch():
    pytest.importorskip("torch", "2.14")  # In 2.9, neither Dynamo nor the ONNX exporter takes the solvers.


def compiled(layer):
    require_recent_torch()
    torch.compiler.reset()
    # This backend traces the backward pass too, but needs no C++ compiler.
    return torch.compile(layer, fullgraph=True, backend="aot_eager")


def exported(layer):
    return torch.export.export(layer, (Y,)).module()


def onnx(layer):
    import onnxruntime

    require_recent_torch()
    model = torch.onnx.export(layer, (Y,), dynamo=True, optimize=False, verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    return lambda y: torch.from_numpy(session.run(None, {session.get_inputs()[0].name: np.asarray(y)})[0])


TOOLS = {"torch.compile": compiled, "torch.export": exported, "ONNX": onnx}
# ptwt cannot be traced.
UNSUPPORTED = {("boa-orthogonal", tool): "Unsupported|data-dependent" for tool in TOOLS}


def case(name, tool):
    """Every solver is exported in the quick suite. One of each family also goes through the slower tools."""
    quick = tool == "torch.export" or name in ("rl-auto", "tv", "unrolled")
    return pytest.param(name, tool, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "tool"), [case(name, tool) for tool in TOOLS for name in ROWS])
def test_the_same_result_on_new_data(name, tool):
    layer = td.Deconvolution(ROWS[name].make(3 if ROWS[name].poisson else 1), SKEWED).eval()
    if (name, tool) in UNSUPPORTED:
        with pytest.raises(Exception, match=UNSUPPORTED[name, tool]):
            TOOLS[tool](layer)(Y)
        return
    y = 3 * Y.flip(-1)
    y[0, 0, 4, 4] = torch.nan
    close(TOOLS[tool](layer)(y), layer(y), 2e-3)


class Described(torch.nn.Module):
    """A solver that is given a form of PSF, weights and a start, all of which depend on its input."""

    def __init__(self, solver, psf):
        super().__init__()
        self.layer = td.Deconvolution(solver, psf)
        self.views = isinstance(psf, td.psf.Views)

    def forward(self, y):
        y = y[:, 0] if self.views else y
        start = {"start": y[0].nan_to_num()} if self.views and self.layer.solver.takes_start else {}
        return self.layer(y, variance=1e-4 + 1e-3 * y.square(), mask=1 + y.abs(), **start)


@pytest.mark.parametrize("name", ["rl-auto", "wavelet-wiener", "wiener", "tv", "boa", "unrolled"])
@pytest.mark.parametrize("psf", [td.psf.Views([SKEWED, SKEWED.T]), td.psf.Oversampled(SKEWED, 2)], ids=repr)
def test_other_forward_models(name, psf):
    layer, y = Described(ROWS[name].make(1), psf).eval(), 3 * Y.flip(-1)
    for tool in TOOLS.values() if name == "rl-auto" else [exported]:
        close(tool(layer)(y), layer(y), 2e-3)


@pytest.mark.parametrize(
    "tool", ["torch.compile", "torch.export", pytest.param("ONNX", marks=pytest.mark.slow)]
)
def test_a_volume_with_short_margins(tool):
    solver = td.RichardsonLucy(2, acceleration="auto")
    layer = torch.nn.Sequential(
        torch.nn.Flatten(0, 1), td.Deconvolution(solver, torch.rand(5, 31, 31))
    ).eval()
    close(TOOLS[tool](layer)(Y.flip(-1)), layer(Y.flip(-1)), 2e-3)


def test_the_docs_show_these_results():
    page = (Path(__file__).parents[2] / "docs" / "layers.md").read_text("utf-8")
    exceptions = {name for name, _ in UNSUPPORTED}
    assert page.count("| no ") == len(UNSUPPORTED)
    assert "| Every other row | yes | yes | yes |" in page
    for name in exceptions:
        answers = ("no" if (name, tool) in UNSUPPORTED else "yes" for tool in TOOLS)
        assert f"| {name} | {' | '.join(answers)} |" in page
