"""`td.restore`, `td.deblur` and the command are one pipeline."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits

import torchdeblur as td
from benchmarks import cases
from tests.contract.scores import CROSSED, FINE, noisy, uneven
from tests.psf.fields import star_field
from tests.scenes import G, close, observed, photograph
from torchdeblur.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*reached its cap")
MICRONS = {"Z": (0.3, "µm"), "Y": (0.1, "µm"), "X": (0.1, "µm")}
QUICK = {"method": "richardsonlucy", "iterations": 5}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def photos(*axes):
    planes = [observed(40, sigma=0.02, seed=seed)[1] for seed in range(np.prod(axes, dtype=int))]
    return 200 * torch.stack(planes).reshape(*axes, 40, 40).clamp(0, 1).numpy()


def mixed():
    """Time points of two channels: a photograph, and stars."""
    stars = np.stack([cases.star_field(G, seed, sky=5, size=64)[1] for seed in range(2)])
    return np.stack([np.stack([observed(64, sigma=0.01)[1]] * 2), stars], 1)


FILES = {
    "stack.tif": (lambda: td.io.Image(photos(6, 2), "ZCYX", MICRONS, ("a", "b")), "gaussian:1,1.5,1.5"),
    "mixed.ome.tif": (lambda: td.io.Image(mixed(), "TCYX", MICRONS), "gaussian:1.5"),
    "picture.png": (lambda: td.io.Image(np.moveaxis(photos(4), 0, -1).astype(np.uint8)), "disk:2"),
    "cube.fits": (lambda: td.io.Image(photos(3).astype(float)), "moffat:3,2.5"),
    "line.npy": (lambda: td.io.Image(photos().ravel()), "gaussian:2"),
    "shaken.png": (lambda: td.io.Image(photos().astype(np.uint8)), None),
}


@pytest.mark.filterwarnings("ignore:the image is returned unchanged")
@pytest.mark.parametrize("name", FILES)
def test_three_doors_give_the_same_pixels(name):
    make, psf = FILES[name]
    td.io.write(name, make())
    assert main(["deblur", name, *["--psf", psf] * bool(psf), "-o", "out.npy", "--device", "cpu"]) == 0
    source, done = td.io.read(name), td.restore(name, psf)
    assert (done.image.axes, done.image.spacing, done.image.channels) == (
        source.axes,
        source.spacing,
        source.channels,
    )
    for pixels in (
        done.image.data,
        td.deblur(source, psf),
        td.deblur(name, psf),
        td.restore(source, psf).image.data,
    ):
        np.testing.assert_array_equal(pixels.astype(np.float32), np.load("out.npy"))


def test_an_image_keeps_its_axes_for_its_psf_and_its_maps():
    stack, psfs = photos(6, 2), torch.stack([td.psf.gaussian(width, (3, 5, 5)) for width in (0.7, 1.2)])
    mask, background = (
        np.random.default_rng(0).random((6, 1, 40, 40)) > 0.1,
        np.array([1.0, 5])[:, None, None],
    )
    maps = {"mask": mask, "background": background}
    found = td.deblur(td.io.Image(stack, "ZCYX"), psfs[None], inspect=False, **maps, **QUICK)
    for channel in range(2):
        y, keywords = torch.from_numpy(stack[:, channel]), {"background": background[channel].item()}
        close(
            torch.from_numpy(found[:, channel]),
            td.RichardsonLucy(5)(y, psfs[channel], mask=mask[:, 0], **keywords),
            1e-5,
        )


def test_each_channel_gets_one_method_whole_or_in_tiles():
    image = td.io.Image(mixed(), "TCYX")
    image.data[1, 0] = image.data[0, 1]
    image = image.with_data(np.concatenate([image.data, image.data[:1]]))
    whole, tiled = td.restore(image, G), td.restore(image, G, tile=40)
    assert whole.method == tiled.method == "unrolled, richardsonlucy"
    assert whole.counts[:, 0].tolist() == tiled.counts[:, 0].tolist() == [6, 6, 6]
    assert (
        td.metrics.snr(torch.from_numpy(tiled.image.data[0]), torch.from_numpy(whole.image.data[0])).min()
        > 15
    )


def test_the_notes_say_what_was_chosen_masked_and_doubted():
    y = photos()
    y[3, 3] = np.nan
    with pytest.warns(td.DeblurWarning):
        done = td.restore(y, "gaussian:1.5", background=900, **QUICK)
    for words in (
        "PSF: 13×13",
        "Method: richardsonlucy, because",
        "1 of 1600 pixels",
        "Warning: background=900",
    ):
        assert sum(words in note for note in done.notes) == 1
    assert all(note.endswith(".") for note in done.notes)
    assert (done.method, done.iterations, done.reason) == ("richardsonlucy", 5, "iterations")
    close(done.psf, td.psf.gaussian(1.5), 1e-6)


def test_it_writes_what_the_command_does_and_replaces_nothing():
    td.io.write("in.tif", photos())
    files = {"output": "out.tif", "save_psf": "psf.npy", "report": "report.png"}
    done = td.restore(Path("in.tif"), "disk:2", **files, **QUICK)
    np.testing.assert_array_equal(td.io.read("out.tif").data, done.image.data)
    assert all(map(Path.exists, map(Path, files.values())))
    with pytest.raises(FileExistsError):
        td.restore("in.tif", "disk:2", output="out.tif")
    with pytest.raises(ValueError, match="is an input"):
        td.restore("in.tif", "psf.npy", output="psf.npy", overwrite=True)


def test_a_result_that_waited_on_disk_can_be_read_and_its_store_is_gone():
    y = np.tile(photos(), (10, 10))
    done = td.restore(y, G, max_memory="8MB", output="out.npy", **QUICK)
    assert [path.name for path in Path().iterdir()] == ["out.npy"]
    np.testing.assert_allclose(np.asarray(done.image), td.deblur(y, G, **QUICK), atol=0.5)


@pytest.mark.parametrize(
    "keywords", [{}, {"tile": 16}, {"linear": True, "saturation": 0.6, "keep_nan": True}]
)
def test_gradients_pass_through_the_pipeline(keywords):
    y, psf = torch.rand(24, 24, 4, requires_grad=True), G.clone().requires_grad_()
    td.deblur(y, psf, **QUICK, **keywords)[..., :3].square().sum().backward()
    assert y.grad[..., :3].any() and not y.grad[..., 3].any() and psf.grad.any()
    assert y.grad.isfinite().all()


def test_a_named_method_at_a_fixed_count_works_under_vmap_and_in_half_precision():
    y = torch.rand(2, 16, 16)
    close(torch.func.vmap(lambda one: td.deblur(one, G, **QUICK))(y), td.RichardsonLucy(5)(y, G), 1e-5)
    assert torch.equal(td.deblur(y.bfloat16(), G, **QUICK), td.RichardsonLucy(5)(y.bfloat16(), G))


def test_a_variance_and_a_start_by_either_door():
    truth, y, variance = uneven()
    assert td.metrics.isnr(td.deblur(y, G, variance=variance), truth, td.deblur(y, G)) > 2
    colour, start = y[..., None].expand(-1, -1, 4), truth[..., None].expand(-1, -1, 4)
    done = td.restore(colour.numpy(), G, variance=variance.numpy(), start=start, **QUICK)
    close(
        torch.from_numpy(done.image.data[..., 1]),
        td.RichardsonLucy(5)(y, G, variance=variance, start=truth),
        1e-5,
    )


@pytest.mark.parametrize("tile", [None, 32])
def test_views_lose_their_axis_and_a_finer_grid_its_pixel_size(tile):
    ys = noisy(photograph(56), CROSSED)
    image = td.io.Image(torch.stack([ys, 2 * ys], 1), "TCYX", MICRONS)
    done = td.restore(image, CROSSED, tile=tile, **QUICK)
    assert done.image.axes == "CYX"
    close(torch.from_numpy(done.image.data[1]), td.RichardsonLucy(5)(2 * ys, CROSSED), 5e-3)

    y = noisy(photograph(86), FINE)
    picture = td.io.Image(torch.stack([y, y, y, (y > 0.5).float()], -1), "YXS", MICRONS)
    done = td.restore(picture, FINE, tile=tile, **QUICK)
    assert done.image.spacing["X"] == (0.05, "µm")
    close(torch.from_numpy(done.image.data[..., 0]), td.RichardsonLucy(5)(y, FINE), 5e-3)
    np.testing.assert_array_equal(done.image.data[..., 3], np.kron(y > 0.5, np.ones((2, 2))))


@pytest.mark.parametrize("psf", [CROSSED, FINE], ids=repr)
def test_a_method_is_chosen_for_any_form(psf):
    done = td.restore(noisy(photograph(72), psf), psf)
    assert done.method == "unrolled"
    assert td.metrics.psnr(torch.from_numpy(done.image.data), td.simulate.visible(photograph(72), psf)) > 28


def test_a_saved_layer_brings_its_own_psf_even_to_a_volume():
    layer, stack = td.Deconvolution(td.AALR(3), td.psf.gaussian(1.0, (3, 5, 5))), photos(6, 2)
    td.save(layer, "layer.safetensors")
    found = td.deblur(td.io.Image(stack, "ZCYX"), method="layer.safetensors")
    close(torch.from_numpy(found[:, 1]), layer(torch.from_numpy(stack[:, 1])), 1e-5)


@pytest.mark.parametrize("bands", [3, 5])
def test_the_planes_of_a_fits_cube_are_bands_with_their_own_psfs(bands):
    widths = [1.2, 2.0, 1.0, 1.6, 1.4][:bands]
    cube = np.stack([(n + 1) * star_field((128, 128), 25, width) for n, width in enumerate(widths)])
    fits.writeto("cube.fits", cube)
    fits.writeto("psfs.fits", np.stack([td.psf.gaussian(width, 17) for width in widths]))
    for psf in ("psfs.fits", "stars", fits.getdata("psfs.fits")):
        done = td.restore("cube.fits", psf, **QUICK)
        assert done.image.axes == "QYX" and any("taken as bands" in note for note in done.notes)
        assert [td.psf.fwhm(kernel)[0] / 2.355 for kernel in done.psf] == pytest.approx(widths, rel=0.08)
        np.testing.assert_allclose(done.image.data.sum((1, 2)), cube.sum((1, 2)), rtol=0.01)


def test_a_true_3d_psf_or_the_axes_make_a_fits_cube_a_volume():
    fits.writeto("cube.fits", cube := photos(5))
    fits.writeto("psf.fits", (psf := td.psf.gaussian(1.0, (5, 7, 7))).numpy())
    done = td.restore("cube.fits", "psf.fits", **QUICK)
    assert any("taken as a volume" in note for note in done.notes)
    close(torch.from_numpy(done.image.data), td.RichardsonLucy(5)(torch.from_numpy(cube), psf), 1e-4)
    fits.writeto("flat.fits", G.expand(5, -1, -1).numpy())
    assert td.restore("cube.fits", "flat.fits", axes="ZYX", **QUICK).psf.shape == (5, 9, 9)


X = 500 + 0.1 * np.arange(200)
KERNEL = np.convolve(td.psf.gaussian(2.0, 21, spatial_dims=1), [0.2, 0.5, 0.3], "same")
COUNTS = 50 + np.convolve(3000.0 * (np.arange(200) % 70 == 30), KERNEL, "same")
SPECTRA = {
    "line": (COUNTS, lambda x: x),
    "row": (COUNTS[None], lambda x: x[0]),
    "column": (COUNTS[:, None], lambda x: x[:, 0]),
    "table": (np.c_[X, COUNTS], lambda x: x[:, 1]),
    "rows": (np.c_[X, COUNTS].T, lambda x: x[1]),
}


@pytest.mark.parametrize("layout", SPECTRA)
@pytest.mark.parametrize(
    "kernel", [KERNEL, KERNEL[None], KERNEL[:, None], np.c_[X[:21], KERNEL]], ids=np.shape
)
def test_a_spectrum_is_sharpened_along_its_one_axis(layout, kernel):
    values, counts = SPECTRA[layout]
    expected = td.RichardsonLucy(5)(torch.from_numpy(COUNTS), KERNEL)
    suffix = ".fits" if layout == "line" else ".csv"
    td.io.write("in" + suffix, values)
    td.io.write("psf.npy", kernel)
    line = f"deblur in{suffix} --psf psf.npy --psf-raw -o out{suffix} --method rl --iterations 5"
    assert main(line.split()) == 0
    # In a bare array, two rows are two signals.
    given = td.io.Image(values) if layout == "rows" else values
    for found in (td.io.read("out" + suffix).data, td.deblur(given, kernel, **QUICK)):
        assert found.shape == values.shape
        np.testing.assert_allclose(counts(found), expected, rtol=1e-5)
        if layout == "table":
            np.testing.assert_array_equal(found[:, 0], X)


def test_a_tables_psf_is_brought_to_the_spacing_and_direction_of_the_data():
    fine = np.c_[np.arange(-30, 31) * 0.05, td.psf.gaussian(6.0, 61, spatial_dims=1)]
    assert td.psf.fwhm(td.restore(np.c_[X, COUNTS], fine, **QUICK).psf) == pytest.approx(
        [3 * 2.355], rel=0.02
    )
    forwards, backwards = (
        td.deblur(np.c_[X, COUNTS][::way], np.c_[X[:21], KERNEL], **QUICK) for way in (1, -1)
    )
    np.testing.assert_allclose(backwards[::-1], forwards, rtol=1e-6)


def test_a_table_of_several_spectra_and_its_report():
    np.savetxt("in.csv", np.c_[X, COUNTS, 2 * COUNTS], delimiter=",")
    with warnings.catch_warnings(action="error"):
        found = td.restore("in.csv", KERNEL, report="report.png", **QUICK).image.data
    np.testing.assert_allclose(found[:, [0, 2]], np.c_[X, 2 * found[:, 1]])
    assert found[:, 1].max() > 1.2 * COUNTS.max() and td.io.read("report.png").data.std() > 10


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"max_memroy": "1GB"}, TypeError, "did you mean max_memory"),
        ({"background": "dark"}, ValueError, "background must be"),
        ({"tile": 0}, ValueError, "tile must be at least 1"),
        ({"part": 1}, ValueError, "no file was given"),
        ({"gain": 2}, ValueError, "gain goes with read_noise"),
        ({"method": td.AALR(), "iterations": 3}, TypeError, "built already"),
        ({"mask": np.ones(5)}, ValueError, r"mask of shape \(5,\)"),
    ],
)
def test_wrong_keywords_are_named(keywords, error, words):
    with pytest.raises(error, match=words):
        td.restore(photos(), G, **keywords)
