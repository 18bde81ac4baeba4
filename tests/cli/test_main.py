import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchdeblur as td
from tests.psf.fields import moments, star_field


def test_help_needs_no_torch():
    script = "import sys; from torchdeblur.cli import build_parser; "
    script += "build_parser().format_help(); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    shown = subprocess.run(
        [sys.executable, "-m", "torchdeblur", "deblur", "--help"], capture_output=True, text=True
    )
    assert (shown.returncode, "--max-memory" in shown.stdout) == (0, True)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("deblur in.tif --psf disk:2", "-o/--output"),
        ("deblur gone.tif --psf disk:2 -o out.tif", "gone.tif"),
        ("deblur empty.png --psf disk:2 -o out.tif", "empty"),
        ("deblur cut.tif --psf disk:2 -o out.tif", "cut off"),
        ("deblur nan.npy --psf disk:2 -o out.tif", "no valid pixel"),
        ("deblur in.tif --psf disk:2 -o cut.tif", "--overwrite"),
        ("deblur in.tif --psf disk:2 -o in.tif --overwrite", "is an input"),
        ("deblur in.tif --psf disk:2 -o . --overwrite", "is an input"),
        ("deblur in.tif nan.npy --psf disk:2 -o out.tif", "need a folder"),
        ("deblur in.tif --psf disk:2 -o out.xyz", "end its name"),
        ("deblur in.tif --psf disk:2 -o out.png --dtype float32", "not float32"),
        ("deblur in.tif --psf disk:2 -o nowhere/out.tif", "no folder"),
        ("deblur in.tif --psf disk:2 -o out.png --report out.png", "two outputs"),
        ("deblur in.tif --psf disk:2 -o out.tif --report out.doc", "cannot draw"),
        ("deblur in.tif --psf gausian:2 -o out.tif", "no PSF model"),
        ("deblur in.tif --psf gaussian -o out.tif", "gaussian:SIGMA"),
        ("deblur in.tif --psf gaussian:-1 -o out.tif", "positive"),
        ("deblur in.tif --psf gone.tif -o out.tif", "gone.tif"),
        ("deblur in.tif --psf zero.npy -o out.tif", "PSF sums to 0"),
        ("deblur in.tif --psf nan.npy -o out.tif", "PSF holds NaN"),
        ("deblur in.tif --psf cube.npy -o out.tif", "(5, 6, 7) is 3-D, but the image, YX of shape (40, 50)"),
        ("deblur in.tif --psf disk:1 --psf disk:2 -o out.tif", "2 channels"),
        ("deblur in.tif --psf stars -o out.tif", "no star"),
        ("deblur cube.npy --psf widefield:1.4,520,1.515 -o out.tif", "--voxel-size"),
        ("deblur in.tif --psf disk:2 -o out.tif --axes ZYX", "do not fit"),
        ("deblur in.tif --psf disk:2 -o out.tif --method magic", "magic"),
        ("deblur in.tif --psf disk:2 -o out.tif --iterations 0", "--iterations"),
        ("deblur in.tif --psf disk:2 -o out.tif --device abacus", "--device"),
        ("deblur in.tif --psf disk:2 -o out.tif --max-memory lots", "2GB"),
        ("deblur in.tif --psf disk:2 -o out.tif --max-memory 1kB --method aalr", "raise --max-memory"),
        ("deblur in.tif --psf disk:2 -o out.tif --family lorentzian", "--method qml"),
        ("deblur in.tif -o out.tif --tile 20 --method qml", "blind"),
        ("psf make stars -o out.tif", "no PSF model"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(command, line, cause):
    td.io.write("in.tif", np.random.default_rng(0).random((40, 50)))
    Path("empty.png").touch()
    Path("cut.tif").write_bytes(Path("in.tif").read_bytes()[:5000])
    for name, values in {
        "zero": np.zeros((3, 3)),
        "nan": np.full((9, 9), np.nan),
        "cube": np.ones((5, 6, 7)),
    }.items():
        np.save(name, values)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = command(line, status=2)
    assert outcome.err.startswith("torchdeblur: error: ") and outcome.err.count("\n") == 1
    assert cause in outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("name", ["out.tif", "out.fits", "out.npy", "out.zarr"])
def test_a_write_that_runs_out_of_room_leaves_nothing(command, name):
    np.save("in.npy", np.random.default_rng(0).random((200, 200)))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        outcome = command(f"deblur in.npy --psf disk:2 --method aalr --iterations 1 -o {name}", status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"cannot write {name}" in outcome.err
    assert [path.name for path in Path().iterdir()] == ["in.npy"]


def test_the_demo_restores_a_photograph(command):
    before, after = (float(part.split()[0]) for part in command("demo -o shown").out.split("PSNR ")[1:])
    assert after > before + 4
    assert td.io.read("shown/before-after.png").size("X") > 1000
    assert "--overwrite" in command("demo -o shown", status=2).err


def test_psf_makes_measures_and_inspects(command):
    outcome = command(
        "psf make widefield:1.2,520,1.33 --voxel-size 0.1,0.05,0.05 --size 21,25,25 -o w.tif --report w.png"
    )
    assert "21×25×25" in outcome.out
    assert float(outcome.out.split(" µm × ")[1]) == pytest.approx(0.51 * 0.52 / 1.2, rel=0.04)
    made = td.io.read("w.tif")
    assert (made.axes, made.spacing["Z"]) == ("ZYX", (0.1, "µm"))
    np.testing.assert_allclose(made, td.psf.widefield(1.2, 0.52, 1.33, (0.1, 0.05), (21, 25, 25)), atol=1e-8)
    command("psf inspect w.tif --psf-oversampling 2 -o coarse.tif")
    assert td.io.read("coarse.tif").spacing["X"].size == pytest.approx(0.1)

    td.io.write("stars.tif", star_field((160, 160), 30, 1.7))
    command("psf measure stars.tif -o measured.png --report measured.pdf")
    np.testing.assert_allclose(moments(td.io.read("measured.png").data)[1], 1.7, rtol=0.05)
    assert Path("measured.pdf").read_bytes().startswith(b"%PDF")
