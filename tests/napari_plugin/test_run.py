"""The plugin's runs, which need neither napari nor Qt."""

import importlib.resources
import pkgutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml

import torchdeblur as td
from torchdeblur.napari_plugin.run import Run

QUICK = {"method": "richardsonlucy", "iterations": "2", "device": "cpu"}
VIEW = (slice(10, 80), slice(20, 90))


def counts(shape, axes=""):
    return td.io.Image(np.random.default_rng(0).poisson(200, shape).astype("uint16"), axes)


def finished(image, psf="gaussian:1", view=None, **keywords):
    run = Run(image, psf, QUICK | keywords, view)
    run.start()
    run.join()
    return run


def test_the_entry_point_leads_to_the_widget():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    package, name = project["entry-points"]["napari.manifest"]["torchdeblur"].split(":")
    manifest = yaml.safe_load((importlib.resources.files(package) / name).read_text("utf-8"))
    (command,), (widget,) = (manifest["contributions"][kind] for kind in ("commands", "widgets"))
    assert (manifest["name"], widget["command"]) == (project["name"], command["id"])
    assert callable(pkgutil.resolve_name(command["python_name"]))


def test_the_widget_does_not_wait_for_torch():
    program = "import sys, torchdeblur.napari_plugin.panel; print('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"


def test_a_run_gives_the_result_and_the_notes_of_restore():
    image = counts((24, 24))
    run, done = finished(image), td.restore(image, "gaussian:1", **QUICK)
    np.testing.assert_array_equal(run.done.image.data, done.image.data)
    assert run.lines == [*done.notes, "Done: richardsonlucy, iterations: 2."]
    assert run.progress[1:] == (2, 2)


@pytest.mark.parametrize(
    ("axes", "psf", "planes"),
    [
        ("QYX", "gaussian:1", 1),
        ("TYX", "gaussian:1", 1),
        ("QYX", "gaussian:1,1,1", 6),
        ("ZYX", "gaussian:1", 6),
        ("CYX", "gaussian:1", 6),
    ],
)
def test_a_preview_has_the_planes_that_belong_together(axes, psf, planes):
    run = finished(counts((6, 96, 96), axes), psf, (slice(4, 5), *VIEW))
    assert run.done.image.shape == (planes, 70, 70)
    assert run.origin == [4 if planes == 1 else 0, 10, 20]


def test_a_tiny_view_grows_within_the_image():
    run = finished(counts((40, 96)), view=(slice(3, 5), slice(92, 95)))
    assert (run.done.image.shape, run.origin) == ((40, 64), [0, 32])


@pytest.mark.parametrize("shape", [(96, 96), (96, 96, 3)])
def test_a_preview_takes_its_part_of_a_mask(shape, tmp_path):
    image, mask = counts(shape), np.ones((96, 96), "uint8")
    image.data[40:42, 50:52], mask[40:42, 50:52] = 60000, 0
    np.save(tmp_path / "mask.npy", mask)
    run = finished(image, view=VIEW, mask=str(tmp_path / "mask.npy"), inspect=False)
    assert run.done.image.data.max() < 400


def test_a_mask_of_the_previews_shape_is_refused(tmp_path):
    np.save(tmp_path / "mask.npy", np.ones((70, 70)))
    run = finished(counts((96, 96)), view=VIEW, mask=str(tmp_path / "mask.npy"))
    assert run.done is None and "has shape (70, 70), but the image has (96, 96)" in run.lines[-1]


def test_oversampling_refines_only_the_axes_of_space():
    run = finished(counts((2, 16, 16), "TYX"), oversample="4")
    assert (run.step, run.origin) == ([1, 0.25, 0.25], [0, -0.375, -0.375])


def test_a_bug_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr("torchdeblur.pipeline.restoration.finish", lambda request: 1 / 0)
    run = finished(counts((16, 16)))
    assert run.done is None and run.lines[-1].startswith("Traceback") and "ZeroDivisionError" in run.lines[-1]


def test_a_run_ends_with_the_program():
    program = (
        "import atexit, time, numpy as np, torchdeblur as td; from torchdeblur.napari_plugin.run import Run\n"
        "image = td.io.Image(np.random.default_rng(0).poisson(200, (64, 64)))\n"
        "run = Run(image, 'gaussian:1', {'method': 'richardsonlucy', 'iterations': 100000}); run.start()\n"
        "while run.is_alive() and not run.progress[1]: time.sleep(0.01)\n"
        "atexit.register(lambda: print(run.lines[-1]))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "Cancelled.\n", done.stderr
