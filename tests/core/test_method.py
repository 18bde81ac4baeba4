"""One base class and one call, with its reasons, its progress and its registry."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import torchdeblur as td
from tests.scenes import SKEWED, G, close, observed, photograph
from torchdeblur.core import Capabilities, registry

METHODS = [
    td.AALR(2),
    td.BlindRichardsonLucy(2),
    td.QML(2),
    td.BlindMotion(2, psf_size=5, solver=td.Wiener(2)),
    td.MultiFrameBlind(2, psf_size=3),
    td.VideoDeblur(td.MultiFrameBlind(2, psf_size=3)),
    td.Deconvolution(td.AALR(2), G),
]
methods = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


def arguments(method):
    y = observed(40)[1]
    return (
        torch.stack([y, y.roll(1, 0)]) if method.capabilities.multi_frame else y,
        *[G] * (method.capabilities.psf_use == "required"),
    )


@methods
@pytest.mark.filterwarnings("ignore:the image is returned unchanged")
def test_every_method_takes_the_one_call_or_refuses_by_name(method):
    given = arguments(method)
    result = method.solve(*given, sigma=0.01, mask=given[0] > -1, background=0.01, history=False)
    assert isinstance(method, td.Method) and not result.history
    assert torch.equal(result.image, method(*given, sigma=0.01, mask=given[0] > -1, background=0.01))
    capabilities = method.capabilities
    for name, taken in (("variance", capabilities.weighs_pixels), ("start", capabilities.takes_start)):
        keywords = {name: 0.01 * (1 + torch.rand(40, 40))}
        if taken:
            assert not torch.equal(method(*given, **keywords), method(*given))
        else:
            with pytest.raises(ValueError, match=f"{type(method).__name__} takes no {name}"):
                method(*given, **keywords)


def test_what_a_blind_solver_cannot_use_is_named():
    y = observed(40)[1]
    with pytest.raises(TypeError, match="finds its own PSF"):
        td.QML(1)(y, G)
    with pytest.warns(td.DeblurWarning, match="cannot weigh pixels"):
        td.QML(1)(y, mask=0.5 + torch.rand(40, 40))
    for psf in (td.psf.Views(G[None]), td.psf.Oversampled(G, 2)):
        with pytest.raises(ValueError, match=type(psf).__name__):
            td.BlindRichardsonLucy(2)(y[None], psf)
        with pytest.raises(TypeError, match=type(psf).__name__):
            td.MultiFrameBlind(1)(y[None], psf)


def test_capabilities_are_also_set_by_name_in_a_subclass_and_on_one_instance():
    seen = []

    class Tied(td.AALR):
        ties_channels = True
        margin = 12

        def init(self, problem):
            seen.append((problem.channels, problem.canvas.shape[0] >= 16 + 8 + 2 * 12))
            return super().init(problem)

    solver = Tied(1)
    solver(torch.rand(2, 4, 16, 16), G)
    solver.ties_channels = False
    solver(torch.rand(2, 4, 16, 16), G)
    assert seen == [(4, True), (1, True)]
    assert Tied.capabilities == Capabilities(
        ties_channels=True, margin=12, reads_noise=False, short_margins=True, family="poisson"
    )
    assert (Tied.margin, Tied(1).ties_channels, td.AALR.ties_channels) == (12, True, False)


def test_a_network_ties_channels_once_it_is_given_a_colour_denoiser():
    solver = td.UnrolledNet()
    assert not solver.capabilities.ties_channels
    solver.denoiser = td.priors.ColourDenoiser()
    assert solver.capabilities.ties_channels


@pytest.mark.parametrize(
    ("make", "counts"),
    [
        (td.AALR, [1, 1, 1, 1, 1]),
        (lambda: td.PlugAndPlay(channelwise=False), [1, 3, 1, 3, 5]),
        (lambda: td.CleanBeam(td.UnrolledNet(denoiser=td.priors.ColourDenoiser())), [1, 3, 1, 3, 1]),
        (td.QML, [1, 3, 5, 3, 5]),
        (td.BlindRichardsonLucy, [1, 3, 5, 3, 5]),
    ],
)
def test_which_samples_are_channels(make, counts):
    method = make()
    assert [method.channel_count(axes) for axes in [(), (3,), (5,), (2, 3), (2, 5)]] == counts


def test_a_result_says_why_it_ended():
    y, capped = observed(32, sigma=0.02)[1], td.AALR()
    capped.cap = 2
    with warnings.catch_warnings(action="ignore"):
        results = {
            "iterations": td.AALR(3).solve(y, G),
            "default": td.TotalVariation().solve(y, G),
            "cross-validation": td.WaveletWiener().solve(y, G),
            "noise level": td.BOA(acceleration="none").solve(y, G),
            "cap": capped.solve(y, G),
            "calibration": td.AALR().solve(y, G, calibration=td.AALR().calibrate(y, G)),
            "unchanged": td.QML().solve(torch.ones(64, 64)),
        }
    assert [result.reason for result in results.values()] == list(results)


def test_progress_moves_under_an_automatic_stop_and_in_a_blind_solvers_last_stage():
    seen = []
    with td.progress(lambda *event: seen.append(event)):
        count = int(td.AALR().solve(observed(32, sigma=0.02)[1], G).iterations)
        assert seen == [("AALR", n + 1, None) for n in range(count)]
        seen.clear()
        shaken = td.simulate.blur(photograph(128), td.psf.motion(9, 30))
        td.BlindMotion(8, psf_size=13, solver=td.TotalVariation(3))(shaken)
        assert [stage for stage, *_ in seen] == ["BlindMotion"] * 8 + ["TotalVariation"] * 3
        td.tiled(td.AALR(1), shaken, G, 80)
        assert seen[-1] == ("tile 4 of 4, AALR", 1, 1)
    td.AALR(1)(shaken, G)
    assert len(seen) == 15


def test_the_registry_holds_every_public_module():
    public = {
        name: getattr(module, name)
        for module in (td, td.noise, td.priors, td.ultrasound)
        for name in module.__all__
    }
    modules = {
        name: kind for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, nn.Module)
    }
    found = {name: registry.find(name) for name in registry.names()}
    # Other tests register classes of their own.
    assert {name: kind for name, kind in found.items() if kind.__module__.startswith("torchdeblur.")} == {
        name: kind for name, kind in modules.items() if name not in ("Method", "Solver")
    }


@pytest.mark.parametrize(
    "psf", [td.psf.Views([SKEWED, SKEWED.T]), td.psf.Oversampled(SKEWED, (2, 3))], ids=repr
)
def test_a_layer_learns_and_saves_any_form_of_psf(psf, tmp_path):
    layer, y = td.Deconvolution(td.AALR(2), psf, learn_psf=True), torch.rand(2, 12, 12)
    layer(y).square().sum().backward()
    assert layer.amplitude.grad.any()
    td.save(layer, tmp_path / "layer.safetensors")
    assert torch.equal(td.load(tmp_path / "layer.safetensors")(y), layer(y))


def test_importing_allocates_no_large_block():
    program = (
        "import torch; sizes, empty = [], torch.empty;"
        "torch.empty = lambda *shape, **more: sizes.append(shape) or empty(*shape, **more);"
        "import torchdeblur as td; [getattr(td, name) for name in td.__all__]; print(sizes)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"


def test_one_file_names_torchs_private_attributes():
    private = re.compile(r"(torch|forward_ad)\._|_dynamo")
    sources = Path(td.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if private.search(path.read_text("utf-8"))] == ["tracing.py"]


def test_results_do_not_need_those_attributes(monkeypatch):
    from torchdeblur._utils import tracing

    class Without:
        """torch, as `tracing` would see a release that has dropped them."""

        _C = object()

        def __getattr__(self, name):
            return getattr(torch, name)

    y, solver = torch.rand(2, 16, 16), td.AALR(3)
    expected = solver(y, G)
    monkeypatch.setattr(tracing, "torch", Without())
    monkeypatch.setattr(tracing, "forward_ad", object())
    close(solver(y, G), expected, 1e-6)
    close(torch.func.vmap(solver)(y, torch.stack([G, G])), expected, 1e-5)
    close(torch.func.vmap(solver, (None, 0))(y[0], torch.stack([G, G]))[0], expected[0], 1e-5)
