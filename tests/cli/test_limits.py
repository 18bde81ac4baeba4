"""Absurd requests are refused before anything is allocated, and no command replaces what it reads."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch

import torchdeblur as td
from torchdeblur.io.memory import available_memory, cgroup_limits

ABSURD = {
    "deblur a.tif --psf gaussian:2000": "--psf-size",
    "deblur a.tif --psf gaussian:2 --psf-size 99999": "check its unit",
    "deblur a.tif --psf box:100000": "check its unit",
    "deblur a.tif --method qml --psf-size 9999": "the limit is 65",
    "fuse a.tif a.tif a.tif --psf-size 9999": "the limit is 65",
    "deblur a.tif --psf gaussian:2 --iterations 1000000000": "at most 1000000",
    "deblur a.tif --psf gaussian:2 --sigma 1e30": "own units",
    "deblur a.tif --psf gaussian:2 --method 0.safetensors": "far more than",
    "deblur a.tif --psf gaussian:2 --method 1.safetensors": "at most 64",
    "deblur a.tif --psf gaussian:2 --method 2.safetensors": "at most 30",
    "deblur a.tif --psf gaussian:2 --method 3.safetensors": "past the limit",
    "deblur a.tif --psf gaussian:2 --method 4.safetensors": "far more than",
}
CHECKPOINTS = [
    ("Denoiser", {"widths": [4000] * 3, "blocks": 4}),
    ("Denoiser", {"widths": [8, 8], "blocks": 10**7}),
    ("BOA", {"levels": 1000}),
    ("PSFModel", {"family": "disk", "size": [15000, 15000], "start": {"items": {"radius": 2}}}),
    ("Deconvolution", {"solver": {"class": "Wiener", "settings": {}}, "psf": {"tensor": [50000, 50000]}}),
]
# Once it has started, the child gets 300 MB more and 20 s of a processor for all requests together.
CAPPED = """
import resource, sys, psutil
from torchdeblur.cli import main
assert main("deblur a.tif --psf gaussian:1 --iterations 1 -o warm.tif".split()) == 0
process = psutil.Process()
resource.setrlimit(resource.RLIMIT_AS, (process.memory_info().vms + 3 * 10**8, resource.RLIM_INFINITY))
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(process.cpu_times()[:2])) + 20, resource.RLIM_INFINITY))
sys.exit(any(main([*line.split(), "-o", "o.tif"]) != 2 for line in sys.argv[1:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
def test_absurd_requests_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    td.io.write(tmp_path / "a.tif", np.random.default_rng(0).random((64, 64), "f4"))
    for index, (kind, settings) in enumerate(CHECKPOINTS):
        head = {"format_version": "1", "class": kind, "settings": json.dumps(settings)}
        safetensors.torch.save_file(
            {}, tmp_path / f"{index}.safetensors", head | {"sha256": hashlib.sha256().hexdigest()}
        )
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *ABSURD], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    errors = [line for line in done.stderr.splitlines() if "error:" in line]
    for advice, error in zip(ABSURD.values(), errors, strict=True):
        assert advice in error and "--max-memory" not in error


def test_the_limits_of_cgroups_and_slurm_are_seen(tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": "4:cpu:/job\n3:memory:/job/step\n0::/pod",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "111\n",
        "sys/fs/cgroup/pod/memory.max": "max",
        "sys/fs/cgroup/memory.max": "222",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_limits(tmp_path)) == [111, 222]
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "3")
    assert available_memory() == 3 * 2**20


@pytest.mark.parametrize(
    "line",
    [
        "deblur in -o out --psf gaussian:1 --save-psf in/psf.png",
        "deblur in -o out --psf gaussian:1 --report in/psf.png",
        "deblur in/a.png -o out --psf gaussian:1 --mask in/a-psf.png --report in/psf.png",
        "deblur in/a.png --psf gaussian:1 --variance in/a-psf.png -o in/a-psf.png",
        "deblur in --psf gaussian:1,1,1 -o in/a-psf.png",
        "fuse in/a.png in/a.png --psf in/a-psf.png -o in/a-psf.png",
        "evaluate wiener --data in --limit 1 -o in/a.png",
    ],
)
def test_no_output_replaces_an_input(line, command):
    Path("in").mkdir()
    for name in ("a", "a-psf"):
        td.io.write(f"in/{name}.png", np.random.default_rng(0).random((32, 32)))
    before = [path.read_bytes() for path in Path("in").iterdir()]
    assert "never replaced" in command(line + " --overwrite", status=2).err
    assert [path.read_bytes() for path in Path("in").iterdir()] == before


def test_training_leaves_a_users_config_and_its_starting_point(command):
    Path("pictures").mkdir()
    Path("config.yaml").write_text("mine: 1\n")
    assert "--overwrite" in command("train aalr-rule -o .", status=2).err
    assert Path("config.yaml").read_text() == "mine: 1\n"
    td.save(td.load("aalr-rule"), "best.safetensors")
    assert (
        "never replaced" in command("train aalr-rule -o . --from best.safetensors --overwrite", status=2).err
    )
