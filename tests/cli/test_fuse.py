from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchdeblur as td
from tests.blind.multiframe.bursts import burst, score


def test_shaken_pictures_become_one_sharp_picture(command):
    truth, frames = burst(shifts=[(0, 0), (11, -6), (-4, 13)])
    for index, frame in enumerate((255 * frames).round().clamp(0, 255).byte().numpy()):
        Image.fromarray(np.dstack([frame, frame // 2, frame, np.full_like(frame, 200)])).save(f"{index}.png")
    outcome = command("fuse 0.png 1.png 2.png --psf-size 9 -o sharp.png --save-psf psfs.png")
    sharp = np.asarray(Image.open("sharp.png"))
    assert sharp.shape == (80, 80, 4) and (sharp[..., 3] == 200).all()
    assert score(sharp[..., 0] / 255, truth) > score(frames[0], truth) + 6
    assert Image.open("psfs.png").size == (27, 9) and "Registered" in outcome.out


def test_a_stack_and_a_folder_give_what_the_module_does(command):
    frames = 1000 * burst(32)[1]
    td.io.write("stack.ome.tif", td.io.Image(frames, "TYX", {"X": (0.5, "µm"), "Y": (0.5, "µm")}))
    Path("burst").mkdir()
    for name, frame in zip((1, 2, 10), frames, strict=True):
        td.io.write(f"burst/{name}.tif", frame)
    command("fuse stack.ome.tif --psf-size 7 --iterations 2 -o a.ome.tif --save-psf psfs.tif")
    command("fuse burst --psf-size 7 --iterations 2 -o b.tif")
    expected = td.MultiFrameBlind(2, psf_size=7).solve(frames)
    for name in ("a.ome.tif", "b.tif"):
        np.testing.assert_allclose(tifffile.imread(name), expected.image, atol=0.5)
    np.testing.assert_allclose(tifffile.imread("psfs.tif"), expected.psf, atol=1e-3)
    assert td.io.read("a.ome.tif").spacing["X"] == (0.5, "µm")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a.tif -o out.tif", "at least two frames"),
        ("a.tif small.tif -o out.tif", "small.tif has (8, 9)"),
        ("a.tif gone.tif -o out.tif", "gone.tif"),
        ("empty -o out.tif", "no image in empty"),
        ("a.tif b.tif -o b.tif --overwrite", "is an input"),
        ("a.tif b.tif -o small.tif", "--overwrite"),
        ("a.tif b.tif -o out.mp4", "cannot write"),
        ("a.tif b.tif -o out.tif --psf-size 3,3,3", "--psf-size"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(command, line, words):
    for name, shape in (("a", (16, 16)), ("b", (16, 16)), ("small", (8, 9))):
        tifffile.imwrite(f"{name}.tif", np.ones(shape, np.float32))
    Path("empty").mkdir()
    outcome = command(f"fuse {line}", status=2)
    assert words in outcome.err and outcome.err.count("\n") == 1
    assert len(list(Path().iterdir())) == 4


def test_arrays_in_place_of_files_are_refused_by_name():
    with pytest.raises(td.InputError, match=r"path of a file or a folder.*got ndarray"):
        td.fuse([np.ones((16, 16))] * 2, "gaussian:2")
