"""The code in the README, the docs and the docstrings runs, and the manual builds."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch

import torchdeblur as td
from tests.scenes import G, observed
from torchdeblur.cli import main

ROOT = Path(__file__).parent.parent
TUTORIALS = sorted((ROOT / "docs").glob("tutorial-*.md"))
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").glob("*.md")) - set(TUTORIALS))]
# The dB over its input that each of a tutorial's results must gain.
LEAST_GAINS = {"tutorial-layer": (0, 3, 3), "tutorial-photograph": (6, 8), "tutorial-stack": (5, 5)}

pytestmark = pytest.mark.filterwarnings("ignore")


def blocks(page):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_blocks(page):
    """Run a page's Python as one program, with a tutorial's commands in turn, and give the names left."""
    names = {"__name__": "__main__"}
    for language, block in blocks(page):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "bash" and page in TUTORIALS:
            for program, *arguments in map(shlex.split, block.splitlines()):
                assert program == "torchdeblur"
                assert main(arguments) == 0
    return names


def scores(names):
    """The dB of each of a tutorial's results, at its best shift if it is a picture."""
    truth = names["truth"].squeeze()
    in_volume = partial(td.metrics.psnr, data_range=200, spatial_dims=3)
    score = td.metrics.aligned_psnr if truth.ndim == 2 else in_volume
    return [score(image.squeeze(), truth).item() for image in names["results"].values()]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_blocks(page)) > 2


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_gains_with_no_warning(page, tmp_path, monkeypatch):
    warnings.simplefilter("error", td.DeblurWarning)
    monkeypatch.chdir(tmp_path)
    first, *others = scores(run_blocks(page))
    for score, least in zip(others, LEAST_GAINS[page.stem], strict=True):
        assert score - first > least


def test_the_docstrings_examples():
    names = [found.name for found in pkgutil.walk_packages(td.__path__, "torchdeblur.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


def test_the_manual_builds(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_example_of_a_new_solver_restores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    landweber = run_blocks(ROOT / "docs" / "architecture.md")["Landweber"]
    truth, y = observed(64)
    y[20, 20] = torch.nan
    assert td.metrics.psnr(landweber()(y, G), truth) > td.metrics.psnr(y.nan_to_num(0.3), truth) + 1
