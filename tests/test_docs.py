"""The code in the README, the docs and the docstrings runs, and the manual builds."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchdeblur as td
from tests.scenes import G, observed

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore")


def run_blocks(page):
    """Run a page's Python blocks as one program, and give the names that it leaves."""
    names = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), names)
    return names


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_blocks(page)) > 2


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
