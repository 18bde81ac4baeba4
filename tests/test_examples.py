"""Each script in examples/ runs, draws its picture, and ends better than all that it is compared with."""

import runpy
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
SCRIPTS = [
    pytest.param(path, id=path.stem, marks=pytest.mark.slow if path.stem == "with_deepinverse" else ())
    for path in sorted((ROOT / "examples").glob("*.py"))
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example(script, tmp_path, monkeypatch):
    if "import deepinv" in script.read_text("utf-8"):
        pytest.importorskip("deepinv")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    *others, last = runpy.run_path(str(script))["scores"].values()
    assert last > max(others)
    assert (tmp_path / f"{script.stem}.jpg").is_file()
    page = (ROOT / "docs" / "examples.md").read_text("utf-8")
    assert f'--8<-- "examples/{script.name}"' in page and f"pictures/{script.stem}.jpg" in page
