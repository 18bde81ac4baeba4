import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import torchdeblur as td

ROOT = Path(__file__).parent.parent
FOLDERS = ("torchdeblur", "training", "configs", "checkpoints")


def test_the_wheel_holds_everything_under_one_name_and_runs(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {
        f"torchdeblur/{path.relative_to(source).as_posix().removeprefix('torchdeblur/')}"
        for path in source.rglob("*")
        if path.is_file()
    }
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
        wheel.extractall(site)
    assert "torchdeblur/py.typed" in expected

    program = "import torchdeblur as td; td.load('unrolled'); print(td.__file__, *td.pretrained())"
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == " ".join([str(site / "torchdeblur" / "__init__.py"), *td.pretrained()]), (
        done.stderr
    )


def test_a_solver_imports_nothing_heavy():
    program = (
        "import sys, torchdeblur as td; assert 'torch' not in sys.modules; td.AALR(); td.deblur;"
        "print(*{'pytorch_lightning', 'torchvision', 'ptwt', 'scipy', 'matplotlib',"
        " 'torch._dynamo'} & set(sys.modules))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", program], capture_output=True, text=True, check=True
        ).stdout.strip()
        == ""
    )
