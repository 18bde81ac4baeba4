"""Programs and files of release 3b2ebeb. These tests, and the files that they read, hold for good."""

import importlib
import shutil

import pytest
import safetensors.torch
import torch
from torchdeblur.training.resume import SafeCheckpoints
from torchdeblur.training.run import train

import torchdeblur as td
from tests.release.record import HERE, TRAINING, outcome
from tests.scenes import G, close, observed
from tests.test_docs import run_blocks

pytestmark = pytest.mark.filterwarnings("ignore")

MODULES = sorted((HERE / "modules").iterdir())
# The import paths that the release's docs name.
PATHS = {
    "automatic": "deblur",
    "blind.single": "SingleImageBlind",
    "checkpoint": "load pretrained save",
    "checks": "DeblurWarning flag one_of positive readable warn whole_number",
    "choice": "Choice choose",
    "core.driver": "run",
    "core.entry": "Batch enter",
    "core.problem": "Calibration Problem measure pose",
    "core.solver": "Options Solver",
    "core.unrolled": "Iterations",
    "layer": "Deconvolution",
    "noise": "estimate_sigma",
    "operators.canvas": "fill",
    "psf_model": "PSFModel",
    "report": "comparison psf restoration",
    "samples": "average probe total",
    "shipped": "find names",
    "solvers.exponent": "ExponentRule",
    "survey": "survey",
}


@pytest.mark.parametrize("page", sorted((HERE / "pages").iterdir()), ids=lambda page: page.name)
def test_the_code_of_its_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_blocks(page)) > 2


def test_its_example_of_a_new_solver_restores():
    landweber = run_blocks(HERE / "pages" / "architecture.md")["Landweber"]
    truth, y = observed(64)
    y[20, 20] = torch.nan
    assert td.metrics.psnr(landweber()(y, G), truth) > td.metrics.psnr(y.nan_to_num(0.3), truth) + 1


@pytest.mark.parametrize("path", PATHS)
def test_the_paths_that_its_docs_name(path):
    module = importlib.import_module(f"torchdeblur.{path}")
    assert all(getattr(module, name) for name in PATHS[path].split())


def test_one_call_by_the_steps_that_its_docs_name():
    from torchdeblur.core.entry import enter

    from torchdeblur.core import driver
    from torchdeblur.core.problem import measure, pose

    y, solver = observed(32)[1], td.AALR(3)
    batch, _ = enter(y, G, None)
    calibration = measure(batch, 3)
    problem = pose(batch, calibration, "open")
    image = problem.canvas.crop(driver.run(solver, problem, 3).image) * calibration.scale
    close(image[0], solver(y, G), 1e-6)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_a_saved_module_opens_whole_and_gives_its_result(path):
    module, results = td.load(path), safetensors.torch.load_file(HERE / "results.safetensors")
    torch.testing.assert_close(dict(module.state_dict()), safetensors.torch.load_file(path), rtol=0, atol=0)
    close(outcome(path.stem, module, results["frames"]), results[path.stem], 1e-5)


def test_the_saved_modules_are_all_that_it_had():
    saved = {type(inner).__name__ for path in MODULES for inner in td.load(path).modules()}
    assert len({name for name in saved if hasattr(td, name) or hasattr(td.priors, name)}) == 23


def test_its_training_run_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(HERE / "run", "run")
    assert td.load("run/best.safetensors")(observed(24)[1], G).isfinite().all()
    train("aalr-learned", ["-o", "run", *TRAINING, "--trainer.max_steps", "8"])
    found, expected = (SafeCheckpoints().load_checkpoint(p) for p in ("run/last.ckpt", HERE / "resumed.ckpt"))
    assert found["global_step"] == 8
    torch.testing.assert_close(found["state_dict"], expected["state_dict"], rtol=0, atol=1e-4)
