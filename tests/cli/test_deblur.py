from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import pywt.data
import tifffile
import torch
from astropy.io import fits
from scipy import ndimage

import torchdeblur as td
from tests.psf.fields import moments, spots, star_field

QUICK = "--method richardsonlucy --iterations 10"
LONGER = "--method aalr --iterations 60"
SHARP = pywt.data.camera()[80:176, 180:290].astype(float)
BLURRED = ndimage.gaussian_filter(pywt.data.camera().astype(float), 1.5)[80:176, 180:290]


def library(y, psf, **options):
    return td.RichardsonLucy(10)(torch.tensor(np.asarray(y, np.float32)), psf, **options).numpy()


def error(image, truth=SHARP):
    return np.sqrt(np.mean((image - truth) ** 2))


def test_one_command_with_no_settings(command):
    tifffile.imwrite("in.tif", np.random.default_rng(0).poisson(40 * BLURRED).astype(np.uint16))
    outcome = command("deblur in.tif --psf gaussian:1.5 -o out.tif --report report.png --save-psf psf.tif")
    result = tifffile.imread("out.tif")
    assert result.dtype == np.float32
    assert error(result / 40) < 0.8 * error(BLURRED)
    assert "Method: " in outcome.out and "iterations: " in outcome.out
    np.testing.assert_allclose(tifffile.imread("psf.tif"), td.psf.gaussian(1.5), atol=1e-7)
    assert td.io.read("report.png").data.std() > 10


@pytest.mark.parametrize(
    ("suffix", "dtype", "samples"),
    [("png", "uint8", 4), ("png", "uint16", 3), ("png", "uint16", 2), ("jpg", "uint8", 3)],
)
def test_pictures_come_back_in_their_type_with_their_alpha(command, suffix, dtype, samples):
    pixels = (
        np.stack([np.roll(BLURRED, 9 * n, 1) for n in range(samples)], -1)
        * (200 if dtype == "uint16" else 0.8)
    ).astype(dtype)
    td.io.write(f"in.{suffix}", td.io.Image(pixels, "YXS"))
    command(f"deblur in.{suffix} --psf gaussian:1.5 -o out.{suffix} {QUICK}")
    source, result = td.io.read(f"in.{suffix}").data, td.io.read(f"out.{suffix}").data
    assert (result.dtype, result.shape) == (dtype, pixels.shape)
    assert np.abs(result[..., 0] - library(source[..., 0], td.psf.gaussian(1.5))).mean() < (
        2 if suffix == "jpg" else 0.3
    )
    if samples != 3:
        np.testing.assert_array_equal(result[..., -1], source[..., -1])


def test_much_clipping_is_a_plain_warning(command):
    PIL.Image.fromarray((255 * (BLURRED > 100)).astype(np.uint8)).save("in.png")
    outcome = command(f"deblur in.png --psf gaussian:1.5 -o out.png --no-inspect {QUICK}")
    assert outcome.err.startswith("torchdeblur: warning: ") and "clipped" in outcome.err
    assert outcome.err.count("\n") == 1


@pytest.mark.parametrize("tiles", ["", "--tile 16"])
@pytest.mark.parametrize(("flavour", "axes"), [("imagej", "TZCYX"), ("ome", "CTZYX")])
def test_each_channel_of_a_hyperstack_gets_its_own_psf(command, flavour, axes, tiles):
    shape = [{"T": 2, "C": 2, "Z": 7, "Y": 20, "X": 24}[axis] for axis in axes]
    stack = np.random.default_rng(0).poisson(100, shape).astype(np.uint16)
    sizes = {"unit": "um", "spacing": 0.3} if flavour == "imagej" else {"PhysicalSizeZ": 0.3}
    tifffile.imwrite("in.tif", stack, metadata={"axes": axes} | sizes, **{flavour: True})
    np.save("second.npy", second := td.psf.gaussian((0.6, 1.0, 0.8), (3, 5, 3)))
    command(f"deblur in.tif --psf gaussian:1,0.7,0.7 --psf second.npy -o out.tif {QUICK} {tiles}")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == (flavour, axes)
        assert "method: richardsonlucy" in str(file.imagej_metadata or file.ome_metadata)
        result = file.asarray()
    assert td.io.read("out.tif").spacing["Z"] == (0.3, "µm")
    for channel, psf in enumerate([td.psf.gaussian((1, 0.7, 0.7)), second]):
        before, after = (values.take(channel, axes.index("C")) for values in (stack, result))
        np.testing.assert_allclose(after, library(before, psf), rtol=5e-3 if tiles else 1e-4)


def test_an_unlabelled_stack_is_planes_or_a_volume_by_its_psf(command):
    stack = np.random.default_rng(0).poisson(100, (3, 20, 24)).astype(np.float32)
    tifffile.imwrite("in.tif", stack, photometric="minisblack")
    np.save("cube.npy", cube := td.psf.gaussian(0.7, (5, 5, 3)))
    assert "plane by plane" in command(f"deblur in.tif --psf disk:2 -o planes.npy {QUICK}").out
    np.testing.assert_allclose(np.load("planes.npy"), library(stack, td.psf.disk(2)), rtol=1e-4)
    command(f"deblur in.tif --psf cube.npy -o volume.npy {QUICK} --report volume.png")
    np.testing.assert_allclose(np.load("volume.npy"), library(stack, cube), rtol=1e-4)
    np.save("bands.npy", bands := td.psf.gaussian(torch.tensor([[0.5], [1], [2]]), 5))
    command(f"deblur in.tif --axes CYX --psf bands.npy --psf-axes CYX -o bands.tif {QUICK}")
    np.testing.assert_allclose(tifffile.imread("bands.tif"), library(stack[None], bands[None])[0], rtol=1e-4)


def test_a_raw_oversampled_psf_is_mended_and_the_command_says_so(command):
    calibrated = {"imagej": True, "metadata": {"unit": "um"}}
    tifffile.imwrite("in.tif", BLURRED.astype(np.float32), resolution=(5, 5), **calibrated)
    raw = np.random.default_rng(0).poisson(spots((61, 61), [[35.2, 26.7]], [2e6], 3.0) + 200)
    tifffile.imwrite("psf.tif", raw.astype(np.uint16), resolution=(10, 10), **calibrated)
    outcome = command(f"deblur in.tif --psf psf.tif -o out.tif --save-psf used.npy {QUICK}")
    assert all(word in outcome.out for word in ("offset", "centred", "resampled"))
    np.testing.assert_allclose(moments(np.load("used.npy")), [[0, 0], [1.52, 1.52]], atol=0.04)
    assert error(tifffile.imread("out.tif")) < 0.9 * error(BLURRED)
    assert (
        "resampled" not in command(f"deblur in.tif --psf psf.tif --psf-oversampling 1 -o b.tif {QUICK}").out
    )


def test_a_typed_psf(command):
    np.save("in.npy", BLURRED)
    Path("psf.csv").write_text("My PSF\n0;0,5;0\n1;2;0,5\n0;0;0\n", "utf-8-sig")
    command(f"deblur in.npy --psf psf.csv -o out.npy {QUICK}")
    np.testing.assert_allclose(
        np.load("out.npy"), library(BLURRED, [[0, 0.5, 0], [1, 2, 0.5], [0, 0, 0]]), rtol=1e-4
    )


def test_stars_give_a_psf_or_a_grid_that_can_be_used_again(command):
    field = star_field((160, 160), 40, 1.5)
    field[7, 9] = np.nan
    fits.writeto("in.fits", field)
    command(f"deblur in.fits --psf stars -o out.fits --background auto {QUICK}")
    result = fits.getdata("out.fits")
    assert np.isfinite(result).all() and result.max() > 1.5 * np.nanmax(field)
    assert np.median(result) < 3
    command(f"deblur in.fits --psf stars --psf-grid 2,2 --save-psf grid.fits -o a.fits --keep-nan {QUICK}")
    assert (
        "grid of 2×2"
        in command(f"deblur in.fits --psf grid.fits --psf-raw -o b.fits --report b.png {QUICK}").out
    )
    np.testing.assert_allclose(fits.getdata("a.fits")[20:], fits.getdata("b.fits")[20:], rtol=1e-3)
    assert np.argwhere(np.isnan(fits.getdata("a.fits"))).tolist() == [[7, 9]]


def test_saturated_highlights_do_not_ring(command):
    light = 100 + spots((64, 64), [[31.3, 32.6]], [2e5], 2.0)
    np.save("in.npy", light.clip(None, 2000))
    for name, option in (("plain", ""), ("masked", "--saturation 2000")):
        command(f"deblur in.npy --psf gaussian:2 --background 100 {LONGER} -o {name}.npy {option}")
    around = light < 2000
    assert np.load("masked.npy")[around].max() < 0.2 * np.load("plain.npy")[around].max()
    assert np.load("masked.npy")[~around].min() >= 1900


def test_read_noise_is_shifted_poisson_with_a_measured_gain(command):
    rng = np.random.default_rng(0)
    y = 2 * rng.poisson(np.tile(BLURRED, (2, 2))) + rng.normal(100, 6, (192, 220))
    np.save("in.npy", y)
    line = f"deblur in.npy --psf gaussian:1.5 --background 100 --read-noise 6 {QUICK}"
    gain = command(f"{line} -o a.npy").out.partition("Gain: ")[2].split()[0]
    assert float(gain) == pytest.approx(2, rel=0.15)
    command(f"{line} --gain 2 -o b.npy")
    np.testing.assert_allclose(
        np.load("b.npy"), library(y - 100 + 18, td.psf.gaussian(1.5), background=18), rtol=1e-3
    )


def test_linear_light(command):
    PIL.Image.fromarray(coded := (30 + 0.8 * BLURRED).astype(np.uint8)).save("in.png")
    command(f"deblur in.png --psf gaussian:1.5 --linear -o out.tif {QUICK}")
    light = library(((coded / 255 + 0.055) / 1.055) ** 2.4, td.psf.gaussian(1.5))
    np.testing.assert_allclose(
        tifffile.imread("out.tif"), 255 * (1.055 * light ** (1 / 2.4) - 0.055), atol=0.05
    )


def test_qml_takes_its_options_and_saves_its_kernel(command):
    psf = td.psf.lorentzian(0.6).numpy()
    np.save("in.npy", blurred := ndimage.convolve(SHARP, psf))
    command(
        "deblur in.npy --method qml --sparsifier corner --family lorentzian -o out.npy "
        "--save-psf psf.npy --report r.png"
    )
    assert error(np.load("out.npy")) < 0.7 * error(blurred)
    assert np.load("psf.npy").max() == pytest.approx(psf.max(), rel=0.3)


def test_a_refined_psf_is_saved(command):
    np.save("in.npy", star_field((96, 96), 15, 1.6, flux=(2e4, 1e5), sky=0))
    command(
        "deblur in.npy --psf gaussian:1.2 --psf-size 15 --method blindrichardsonlucy "
        "-o a.npy --save-psf psf.npy"
    )
    np.testing.assert_allclose(moments(np.load("psf.npy"))[1], 1.6, rtol=0.15)


def test_a_batch_goes_on_past_a_bad_file_and_skips_what_is_done(command):
    Path("raw").mkdir()
    for name in ("a.png", "c d.tif"):
        td.io.write(Path("raw", name), BLURRED.astype(np.uint8))
    Path("raw/b.png").write_bytes(b"")
    Path("raw/notes.txt").write_text("not an image")
    line = f"deblur raw --psf gaussian:1.5 -o sharp {QUICK}"
    outcome = command(line, status=2)
    assert "2 done, 0 skipped, 1 failed" in outcome.out and "b.png" in outcome.err
    written = {path.name: path.stat().st_mtime_ns for path in Path("sharp").iterdir()}
    assert set(written) == {"a.png", "c d.tif"}
    td.io.write("raw/b.png", BLURRED.astype(np.uint8))
    assert "1 done, 2 skipped, 0 failed" in command(line).out
    assert all(Path("sharp", name).stat().st_mtime_ns == stamp for name, stamp in written.items())
    command(f"deblur raw/a.png raw/b.png --psf disk:2 -o more --format ome.tif --save-psf psf.npy {QUICK}")
    assert Path("more/b.ome.tif").exists() and Path("b-psf.npy").exists()


def test_a_memory_limit_tiles_and_an_interrupted_run_resumes(command, monkeypatch):
    y = np.tile(BLURRED, (4, 4)).astype(np.float32)
    tifffile.imwrite("in.tif", y, compression="zlib")
    line = f"deblur in.tif --psf gaussian:1.5 -o out.tif --max-memory 8MB --report out.png {QUICK}"
    forward, calls = td.RichardsonLucy.forward, []

    def interrupted(*arguments, **options):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return forward(*arguments, **options)

    monkeypatch.setattr(td.RichardsonLucy, "forward", interrupted)
    command(line, status=130)
    assert not Path("out.tif").exists()
    outcome = command(line)
    assert f"Resumed: 2 of {len(calls) - 1} tiles" in outcome.out
    assert sorted(path.name for path in Path().iterdir()) == ["in.tif", "out.png", "out.tif"]
    assert error(tifffile.imread("out.tif"), td.deblur(y, "gaussian:1.5", method="rl", iterations=10)) < 0.1


def test_a_voxel_size_makes_an_unlabelled_stack_a_volume(command):
    np.save("in.npy", np.random.default_rng(0).poisson(50, (6, 20, 20)).astype(np.uint16))
    command(
        f"deblur in.npy --psf widefield:1.4,520,1.515 --psf-size 5 --voxel-size .2,.1,.1 -o out.tif {QUICK}"
    )
    result = td.io.read("out.tif")
    assert result.axes == "ZYX"
    assert [result.spacing[axis].to("µm") for axis in "ZYX"] == pytest.approx([0.2, 0.1, 0.1])


def test_measurement_keeps_the_network_away(command):
    np.save("in.npy", BLURRED / 255)
    assert "Method: unrolled" in command("deblur in.npy --psf gaussian:1.5 -o a.tif").out
    assert "it is a measurement" in command("deblur in.npy --psf gaussian:1.5 --measurement -o b.tif").out
    assert "without the network" in command("deblur in.npy --measurement -o c.tif").out


def test_a_background_above_all_pixels_gets_a_warning(command):
    np.save("in.npy", BLURRED)
    assert "no light" in command("deblur in.npy --psf gaussian:1.5 --background 5000 -o a.tif").err
