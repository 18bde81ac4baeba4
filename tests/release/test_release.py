"""A file that a release saved opens whole in every later one. Each folder here is named for its release."""

import json
import shutil
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from torchdeblur.training import KeepBest
from torchdeblur.training.resume import SafeCheckpoints
from torchdeblur.training.run import train

import torchdeblur as td
from tests.scenes import SKEWED, G, observed, photograph
from torchdeblur.serialization.checkpoint import describe

pytestmark = pytest.mark.filterwarnings("ignore")

HERE = Path(__file__).parent
MODULES = sorted(HERE.glob("*/modules/*.safetensors"))
RUNS = sorted(HERE.glob("*/run"))
# Each run was saved by `torchdeblur train aalr-learned` with these options, after 4 steps.
TRAINING = [
    *("--model.solver.iterations", "3", "--data.crop", "48", "--data.batch_size", "2"),
    *("--data.batches", "4", "--data.validation_batches", "2", "--trainer.accelerator", "cpu"),
]


@td.register
class Blend(torch.nn.Module):
    """The user's own class in `psf-registered-denoiser`."""

    def __init__(self, weights):
        super().__init__()
        self.weights = weights

    def forward(self, x, sigma):
        return float(self.weights[0]) * x + float(self.weights[1]) * x.mean()


def arguments(path):
    """What a saved module is called with. The first word of its file's name says which kind of call."""
    blurred = [td.simulate.blur(photograph(80)[36:, 36:], psf) for psf in (SKEWED, SKEWED.T, SKEWED.flip(0))]
    frames = td.simulate.poisson_noise(torch.stack(blurred), photons=3000, seed=0)
    y, level = frames[None], torch.full((1, 1, 1), 0.05)
    return {
        "psf": (y, SKEWED),
        "image": (y[:, :1],),
        "shaken": (td.simulate.blur(photograph(80), td.psf.motion(7, 30)),),
        "frames": (frames,),
        "views": (frames,),
        "echoes": (torch.randn(112, 64, dtype=torch.complex64),),
        "nothing": (),
        "ratios": (frames[0, 0] + 0.5, frames[0, 1] + 0.5, 3),
        "level": (frames[:1], level),
        "colour": (y, 0.05),
        "bands": (frames[:1] - 0.4, level, frames[:1] - 0.3),
    }[path.stem.partition("-")[0]]


def recorded_part(now, saved):
    """Today's settings, without those that have been added since the file was saved."""
    if isinstance(now, dict) and isinstance(saved, dict):
        return {key: recorded_part(now[key], saved[key]) for key in saved if key in now}
    if isinstance(now, list) and isinstance(saved, list):
        return [recorded_part(*pair) for pair in zip(now, saved, strict=False)]
    return now


@pytest.mark.parametrize("path", MODULES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_saved_module_opens_whole_and_runs(path):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    module = td.load(path)
    torch.testing.assert_close(dict(module.state_dict()), safetensors.torch.load_file(path), rtol=0, atol=0)
    saved = {"class": metadata["class"], "settings": json.loads(metadata["settings"])}
    assert recorded_part(describe(module), saved) == saved
    frozen = [name for name, value in module.named_parameters() if not value.requires_grad]
    assert frozen == json.loads(metadata.get("frozen", "[]"))
    for part, attributes in json.loads(metadata.get("attributes", "{}")).items():
        assert {name: getattr(module.get_submodule(part), name) for name in attributes} == attributes
    with torch.no_grad():
        result = module(*arguments(path))
    assert result.isfinite().all() and result.any()


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run.parent.name)
def test_a_training_run_resumes(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run, "run")
    assert td.load("run/best.safetensors")(observed(24)[1], G).isfinite().all()
    assert td.io.list_images(".", recursive=True) == []
    saved, started = SafeCheckpoints().load_checkpoint("run/last.ckpt"), []

    def check_the_start(keep_best, trainer, task):
        started.append(trainer.global_step)
        torch.testing.assert_close(dict(task.state_dict()), saved["state_dict"], rtol=0, atol=0)
        moments = trainer.optimizers[0].state_dict()["state"]
        torch.testing.assert_close(moments, saved["optimizer_states"][0]["state"], rtol=0, atol=0)
        assert keep_best.state_dict() == saved["callbacks"]["KeepBest"]

    monkeypatch.setattr(KeepBest, "on_train_start", check_the_start)
    train("aalr-learned", ["-o", "run", *TRAINING, "--trainer.max_steps", "8"])
    assert started == [4]
    assert SafeCheckpoints().load_checkpoint("run/last.ckpt")["global_step"] == 8
    assert len(td.io.list_images("run/pictures")) == 3
