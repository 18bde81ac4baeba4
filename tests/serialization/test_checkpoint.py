import json
from importlib import resources
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch

import torchdeblur as td
from benchmarks import cases
from tests.scenes import G, observed
from torchdeblur._utils import shipped

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1.safetensors"


def rewritten(path, **changes):
    with safetensors.safe_open(FORMAT_1, "pt") as file:
        metadata = file.metadata()
    safetensors.torch.save_file(safetensors.torch.load_file(FORMAT_1), path, metadata | changes)
    return path


def test_format_1_opens_whole():
    layer = td.load(FORMAT_1)
    solver = layer.solver
    assert (type(solver), solver.iterations, solver.boundary, solver.limit) == (td.AALR, 4, "periodic", 2)
    assert solver.exponent.bounds == (1.1, 1.8)
    assert solver.exponent.d(torch.zeros(())).item() == 0.25
    torch.testing.assert_close(layer.psf, torch.tensor([[1.0, 4], [2, 1]]) / 8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: td.QML(3, kernel_size=5, family="lorentzian", learnable=True),
        lambda: td.QML(3, sparsifier=td.Sparsifier.fit(torch.rand(2, 1, 20, 20), 3)),
        lambda: td.Sparsifier("tv", smoothing=0.1),
        lambda: td.BlindMotion(psf_size=9),
        lambda: td.BlindRichardsonLucy(3),
        lambda: td.MultiFrameBlind(psf_size=5, learnable=True),
        lambda: td.VideoDeblur(td.MultiFrameBlind(psf_size=5, scheme="fourier"), before=2),
        lambda: td.BOA(prior=td.priors.GeneralisedGaussian(1.2, 9)).double(),
        lambda: td.priors.LPAICI(),
        lambda: td.priors.LocalLaplaceDenoiser(),
    ],
)
def test_round_trip(make, tmp_path):
    module = make()
    with torch.no_grad():
        for value in module.parameters():
            value += torch.rand_like(value)
    td.save(module, tmp_path / "module.safetensors")
    loaded = td.load(tmp_path / "module.safetensors")
    assert repr(loaded) == repr(module)
    torch.testing.assert_close(loaded.state_dict(), module.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format_version": "2"}, "version 2, newer.*upgrade"),
        ({"format_version": ""}, "not written by"),
        ({"class": "Linear"}, "'Linear', which is neither a torchdeblur class"),
        ({"settings": "{"}, "damaged"),
        ({"settings": json.dumps({"colour": 1})}, "damaged"),
    ],
)
def test_wrong_metadata(changes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        td.load(rewritten(tmp_path / "file.safetensors", **changes))


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-2] + b"\1\1", lambda b: b"PK" + b]
)
def test_a_damaged_file(damage, tmp_path):
    (tmp_path / "file").write_bytes(damage(FORMAT_1.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        td.load(tmp_path / "file")


def test_what_cannot_be_saved_or_found(tmp_path):
    with pytest.raises(TypeError, match="state_dict"):
        td.save(td.AALR(exponent=lambda *_: 1), tmp_path / "file")
    assert not list(tmp_path.iterdir())
    with pytest.raises(FileNotFoundError, match="unrolled"):
        td.load("unrold")


def test_shipped_checkpoints_are_small_and_each_has_a_card_and_a_config():
    folder = resources.files("torchdeblur.checkpoints")
    files = {shipped.find("checkpoint", name) for name in td.pretrained()}
    assert sum(file.stat().st_size for file in files) < 8e6
    assert sum(value.numel() for value in td.load("unrolled").parameters()) < 1.2e6
    assert len({shipped.find("checkpoint", f"unrolled{kind}") for kind in ("", "-grey", "-colour")}) == 1
    for name in (file.stem for file in files):
        config = "qml" if name.startswith("qml-") else "unrolled-colour" if name == "unrolled" else name
        assert f"torchdeblur train {config} --data" in (folder / f"{name}.md").read_text(encoding="utf-8")
        assert (resources.files("torchdeblur.configs") / f"{config}.yaml").is_file()


@pytest.mark.parametrize(
    ("name", "untrained"),
    [
        ("aalr-rule", td.AALR(24)),
        ("aamape-rule", td.AAMAPE(30)),
        ("aalr-learned", td.AALR(36)),
        ("boa-learned", td.BOA(100, acceleration="none")),
    ],
)
def test_learned_solvers_beat_the_untrained_and_stay_finite(name, untrained):
    truth, y = observed(128, sigma=0.003)
    solver = td.load(name)
    assert td.metrics.psnr(solver(y, G), truth) > td.metrics.psnr(untrained(y, G), truth)
    assert solver(cases.star_field(G)[1], G).isfinite().all()


def test_a_setting_that_a_layer_lacks_goes_to_its_solver():
    layer = td.load(FORMAT_1, boundary="open", iterations=7)
    assert (layer.solver.boundary, layer.solver.iterations, layer.solver.limit) == ("open", 7, 2)
    assert layer.solver.exponent.d(torch.zeros(())).item() == 0.25
    with pytest.raises(ValueError, match="with colour changed"):
        td.load(FORMAT_1, colour=True)


def test_a_fault_in_a_constructor_is_not_blamed_on_the_file(monkeypatch):
    def faulty(*_, **__):
        raise ValueError("a fault in the library")

    monkeypatch.setattr("torchdeblur.solvers.aalr.positive", faulty)
    with pytest.raises(ValueError, match="a fault in the library") as caught:
        td.load(FORMAT_1)
    assert not isinstance(caught.value, td.InputError)
