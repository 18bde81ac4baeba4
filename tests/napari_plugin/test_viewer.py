"""The widget in a real viewer. Without a screen, run these under `xvfb-run -a`."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchdeblur as td
from torchdeblur.napari_plugin.form import LEFT_OUT
from torchdeblur.pipeline.options import FIELDS, RunOptions

napari = pytest.importorskip("napari", minversion="0.10", reason="needs the napari extra")
qt = pytest.importorskip("qtpy.QtWidgets", reason="needs a Qt binding", exc_type=ImportError)
if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
    pytest.skip("needs a display, such as that of xvfb-run", allow_module_level=True)

QUICK = {"method": "richardsonlucy", "iterations": "3", "device": "cpu"}


@pytest.fixture(scope="module")
def viewer():
    import npe2

    plugins = npe2.PluginManager.instance()
    viewer = napari.Viewer()
    if "torchdeblur" not in plugins:
        plugins.register(
            npe2.PluginManifest.from_file(Path(td.__file__).parent / "napari_plugin/napari.yaml")
        )
    yield viewer
    viewer.close()


@pytest.fixture
def panel(viewer, monkeypatch):
    # Qt hands an error in a slot to this hook, and not to the test.
    errors = []
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: errors.append(error))
    dock, widget = viewer.window.add_plugin_dock_widget("torchdeblur", "Restore")
    fill(widget.panel, **QUICK)
    widget.panel.psf.setText("gaussian:1.5")
    yield widget.panel
    if widget.parent() is not None:
        viewer.window.remove_dock_widget(dock)
    viewer.layers.clear()
    viewer.dims.ndisplay = 2
    assert not errors


def control(panel, name):
    return panel.widget.findChild(qt.QWidget, name)


def fill(panel, **texts):
    for name, text in texts.items():
        control(panel, name).setText(text)


def wait_until(condition):
    from qtpy.QtTest import QTest

    while not condition():
        QTest.qWait(10)


def press(panel, button):
    button.click()
    wait_until(lambda: panel.run is None)
    return panel.report.toPlainText()


def star(shape, place):
    """A blurred point on a noisy sky. Its blur is on as many last axes as `place` has."""
    squares = sum((axis - at) ** 2 for axis, at in zip(np.indices(shape)[-len(place) :], place, strict=True))
    return np.random.default_rng(0).poisson(20 + 20000 * np.exp(-squares / 4.5)).astype("uint16")


def centre(layer):
    """Where the star's light is centred, in the viewer's coordinates."""
    data = np.asarray(layer.data[0] if layer.multiscale else layer.data, float)
    weights = (data - 0.1 * data.max()).clip(0)
    return layer.data_to_world([np.average(axis, weights=weights) for axis in np.indices(data.shape)])


def look_at(viewer, layer, place, pixels):
    """Zoom until about so many of the layer's pixels span the canvas."""
    camera, side = viewer.scene.camera, max(viewer.canvas.size)
    camera.center, camera.zoom = layer.data_to_world(place)[-2:], side / pixels / abs(layer.scale[-1])


def test_every_option_has_a_control_that_starts_at_its_default(panel):
    for name, option in FIELDS.items():
        if name not in LEFT_OUT and option.metadata["metavar"] is not None:
            assert control(panel, name).toolTip() == option.metadata["help"]
    fill(panel, **dict.fromkeys(QUICK, ""))
    assert RunOptions.of(panel.form.keywords()) == RunOptions()


def test_each_kind_of_control_reaches_its_option(panel):
    control(panel, "noise").setCurrentText("poisson")
    control(panel, "linear").setCurrentText("no")
    control(panel, "inspect").click()
    fill(panel, sigma=" 0 ")
    options = RunOptions.of(panel.form.keywords())
    assert (options.noise, options.linear, options.inspect, options.sigma) == ("poisson", False, False, 0)


def test_the_result_is_that_of_restore(viewer, panel):
    data = star((32, 32), (12, 20))
    layer = viewer.add_image(data.copy(), name="cells", colormap="green")
    report, done = press(panel, panel.restore), td.restore(data, "gaussian:1.5", **QUICK)
    result = viewer.layers["cells restored"]
    np.testing.assert_array_equal(result.data, done.image.data)
    np.testing.assert_array_equal(layer.data, data)
    assert report.splitlines() == result.metadata["notes"] and report.splitlines()[:-1] == done.notes
    assert (result.colormap.name, panel.image.currentText()) == ("green", "cells")


@pytest.mark.parametrize("oversample", [1, 2])
@pytest.mark.parametrize(
    "place",
    [
        {"scale": (0.2, 0.1), "translate": (5, -7), "units": "um"},
        {"scale": (2, -3), "rotate": 30, "shear": [0.2], "affine": [[1, 0.1, 4], [0, 2, 9], [0, 0, 1]]},
    ],
    ids=["scaled", "turned"],
)
def test_the_preview_and_the_result_lie_on_the_input(viewer, panel, place, oversample):
    layer = viewer.add_image(star((160, 160), (100, 60)), **place)
    look_at(viewer, layer, (100, 60), 30)
    fill(panel, oversample=str(oversample))
    for button in (panel.preview, panel.restore):
        press(panel, button)
        _, result = viewer.layers
        assert (result.data.size < 160**2 * oversample**2 / 2) == (button is panel.preview)
        np.testing.assert_allclose(layer.world_to_data(centre(result)), (100, 60), atol=0.05)
        corner = layer.world_to_data(result.data_to_world(np.subtract(result.data.shape, 0.5)))
        assert result.units == layer.units
    np.testing.assert_allclose(corner, (159.5, 159.5), atol=1e-3)


@pytest.mark.parametrize("samples", [3, 4])
def test_a_colour_picture_is_drawn_in_its_colours(viewer, panel, samples):
    colour = np.array([200, 120, 40, 255][:samples], "uint8")
    layer = viewer.add_image(np.tile(colour, (40, 40, 1)), rgb=True)
    press(panel, panel.preview)
    layer.visible = False
    screen = viewer.screenshot(flash=False)
    assert viewer.layers[-1].rgb
    np.testing.assert_allclose(screen[len(screen) // 2, screen.shape[1] // 2, :3], colour[:3], atol=3)


@pytest.mark.parametrize("ndisplay", [2, 3])
def test_a_stack_is_restored_in_depth_by_its_scale(viewer, panel, ndisplay):
    data = star((12, 24, 24), (5, 10, 14))
    layer = viewer.add_image(data, scale=(0.3, 0.1, 0.1), units="um")
    viewer.dims.ndisplay = ndisplay
    panel.psf.setText("gaussian:0.45,0.15,0.15um")
    press(panel, panel.preview)
    expected = td.deblur(data, "gaussian:1.5,1.5,1.5", **QUICK)
    np.testing.assert_allclose(viewer.layers[-1].data, expected, rtol=1e-3)
    np.testing.assert_allclose(viewer.layers[-1].scale, layer.scale)


@pytest.mark.parametrize(
    "label", [{"axis_labels": ("time", "z", "y", "x")}, {"units": ("s", "um", "um", "um")}]
)
def test_a_series_is_previewed_at_the_sliders_time(viewer, panel, label):
    viewer.add_image(star((4, 8, 20, 20), (4, 10, 10)), name="series", scale=(5, 1, 1, 1), **label)
    viewer.dims.set_point(0, 15)
    panel.psf.setText("gaussian:1,1,1")
    press(panel, panel.preview)
    preview = viewer.layers["series preview"]
    assert (preview.data.shape, preview.translate[0], viewer.dims.point[0]) == ((1, 8, 20, 20), 15, 15)
    press(panel, panel.restore)
    assert viewer.layers["series restored"].data.shape == (4, 8, 20, 20)


def test_a_lazy_pyramid_is_previewed_at_its_finest(viewer, panel):
    import dask.array

    data = dask.array.from_array(star((256, 256), (180, 70)), 64)
    layer = viewer.add_image([data, data[::2, ::2]], multiscale=True)
    look_at(viewer, layer, (180, 70), 80)
    press(panel, panel.preview)
    assert max(viewer.layers[-1].data.shape) < 100
    np.testing.assert_allclose(centre(viewer.layers[-1]), (180, 70), atol=0.05)


def test_the_preview_fills_the_screen_among_layers_of_other_units(viewer, panel):
    data = star((3, 400, 400), (250, 150))
    viewer.add_image(data, scale=(1, 0.1, 0.1), units=("s", "um", "um"), contrast_limits=(1e5, 2e5))
    viewer.add_image(np.ones((8, 8)), scale=(50, 50), units="nm", visible=False)
    # The canvas takes its size once the dock and the slider have been laid out.
    viewer.screenshot(flash=False)
    qt.QApplication.processEvents()
    viewer.reset_view()
    viewer.scene.camera.zoom *= 4
    press(panel, panel.preview)
    preview = viewer.layers[-1]
    # The input is drawn black, and the preview white.
    preview.contrast_limits = (-2, -1)
    assert viewer.screenshot(flash=False)[2:-2, 2:-2].min() > 250
    assert len(preview.data) == 1 and 64 < min(preview.data.shape[1:]) < 120


def test_each_channel_takes_its_own_psf(viewer, panel):
    data = star((2, 24, 24), (10, 14))
    viewer.add_image(data)
    panel.psf.setText("gaussian:1; gaussian:1.5")
    fill(panel, axes="cyx")
    press(panel, panel.preview)
    expected = td.deblur(data, ["gaussian:1", "gaussian:1.5"], axes="CYX", **QUICK)
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


@pytest.mark.parametrize("rgb", [False, True])
def test_a_psf_layer_is_resampled_by_its_scale(viewer, panel, rgb):
    data, kernel = star((32, 32), (12, 20)), td.psf.gaussian(3).numpy()
    viewer.add_image(data, scale=(0.1, 0.1), units="um")
    beads = viewer.add_image(np.dstack([kernel] * 3) if rgb else kernel, rgb=rgb, scale=(50, 50), units="nm")
    panel.psf_layer.setCurrentIndex(2)
    beads.name = "beads"
    assert panel.psf_layer.currentText() == "beads" and not panel.psf.isEnabled()
    press(panel, panel.restore)
    expected = td.deblur(data, td.io.Image(kernel), psf_oversampling=2, **QUICK)
    np.testing.assert_allclose(viewer.layers[-1].data, expected, rtol=1e-3)


def test_errors_are_a_second_layer(viewer, panel):
    viewer.add_image(star((24, 24), (12, 12)), name="star")
    control(panel, "errors").click()
    fill(panel, error_draws="10")
    press(panel, panel.restore)
    errors = viewer.layers["star restored errors"].data
    assert errors[12, 12] > 5 * errors[2, 2] > 0


def test_only_a_preview_that_keeps_its_name_is_replaced(viewer, panel):
    viewer.add_image(star((24, 24), (12, 12)), name="a")
    press(panel, panel.restore)
    press(panel, panel.preview)
    viewer.layers["a preview"].name = "kept"
    press(panel, panel.preview)
    press(panel, panel.preview)
    assert [layer.name for layer in viewer.layers] == ["a", "a restored", "kept", "a preview"]


def test_a_result_outlives_its_input(viewer, panel):
    viewer.add_image(star((24, 24), (12, 12)), name="a", translate=(3, 4))
    panel.restore.click()
    viewer.layers.clear()
    wait_until(lambda: panel.run is None)
    assert list(viewer.layers["a restored"].translate) == [3, 4]


@pytest.mark.parametrize("how", ["button", "closing"])
def test_a_run_shows_its_progress_and_is_cancelled(viewer, panel, how):
    viewer.add_image(star((64, 64), (12, 12)))
    fill(panel, iterations="100000")
    panel.restore.click()
    wait_until(lambda: panel.bar.value() > 1 or panel.run is None)
    assert panel.bar.maximum() == 100000 and not panel.restore.isEnabled()
    if how == "button":
        panel.cancel.click()
    else:
        viewer.window.remove_dock_widget(panel.widget)
    wait_until(lambda: panel.run is None)
    assert panel.report.toPlainText().endswith("Cancelled.") and len(viewer.layers) == 1
    assert panel.restore.isEnabled() and not panel.cancel.isEnabled()


@pytest.mark.parametrize(
    ("psf", "texts", "cause"),
    [
        ("<b>beads</b>.tif", {}, "<b>beads</b>.tif"),
        ("gaussian:1,1,1", {}, "has no depth"),
        ("gaussian:0.2um", {}, "voxel_size"),
        ("gaussian:1", {"iterations": "many"}, "iterations"),
        ("gaussian:1", {"axes": "ZYX"}, "do not fit shape (24, 24)"),
    ],
)
def test_bad_input_gets_one_plain_line_and_keeps_the_last_preview(viewer, panel, psf, texts, cause):
    viewer.add_image(star((24, 24), (12, 12)))
    press(panel, panel.preview)
    panel.psf.setText(psf)
    fill(panel, **texts)
    (line,) = press(panel, panel.preview).splitlines()
    assert line.startswith("Error: ") and cause in line
    assert len(viewer.layers) == 2 and panel.preview.isEnabled()


def test_only_images_are_offered(viewer, panel):
    viewer.add_labels(np.zeros((8, 8), int))
    assert "no image layer" in press(panel, panel.restore)


def test_torch_can_be_imported_after_the_viewer_has_drawn():
    program = (
        "import napari, numpy as np, torchdeblur as td; from torchdeblur.napari_plugin.run import Run\n"
        "viewer = napari.Viewer(); viewer.screenshot(flash=False)\n"
        f"run = Run(td.io.Image(np.eye(16) + 1), 'gaussian:1', {QUICK}); run.start(); run.join()\n"
        "import torch._dynamo; viewer.screenshot(flash=False); viewer.close(); print(run.done.method)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "richardsonlucy\n"), done.stderr
