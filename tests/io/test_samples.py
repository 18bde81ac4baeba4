"""Public sample files, each against a reader that shares no code with ours."""

import numpy as np
import PIL.Image
import png
import pytest
from PIL import ImageOps, ImageSequence

from torchdeblur import io


def files(folder):
    found = sorted(folder.iterdir())
    assert found
    return found


def test_png_suite_matches_pypng_and_makes_the_round_trip(data, tmp_path):
    for path in files(data / "formats_png"):
        width, height, rows, info = png.Reader(bytes=path.read_bytes()).asDirect()
        expected = np.array([list(row) for row in rows]).reshape(height, width, -1)
        image = io.read(path)
        ours = image.data.reshape(height, width, -1).astype(int)
        # pypng keeps the stored depth, or the number of significant bits where the file gives one.
        top, our_top = 2 ** info["bitdepth"] - 1, np.iinfo(image.dtype).max
        if our_top % top:
            ours >>= 8 * image.dtype.itemsize - info["bitdepth"]
        else:
            expected *= our_top // top
        np.testing.assert_array_equal(ours, expected, err_msg=path.name)
        io.write(tmp_path / "copy.png", image)
        np.testing.assert_array_equal(io.read(tmp_path / "copy.png"), image.data, strict=True)


def test_exif_orientations_match_pillow(data):
    for path in files(data / "formats_exif"):
        with PIL.Image.open(path) as picture:
            np.testing.assert_array_equal(io.read(path), ImageOps.exif_transpose(picture))


def test_tiffs_match_pillow_and_make_the_round_trip(data, tmp_path):
    folder = data / "formats_tiff"
    for path in files(folder):
        if path.name == "multipage.tiff":
            with pytest.raises(ValueError, match="pages differ in size"):
                io.read(path)
            continue
        image = io.read(path)
        # Pillow cannot open float colour, but this is the same picture as its neighbours.
        floating = path.name == "shapes_lzw_predictor3.tif"
        if path.name.endswith(".ome.tif"):
            pages = ome_planes(path)
        else:
            with PIL.Image.open(folder / "shapes_lzw.tif" if floating else path) as picture:
                modes = {"P": "RGB", "1": "L"}
                pages = [
                    np.array(p.convert(modes[p.mode]) if p.mode in modes else p)
                    for p in ImageSequence.Iterator(picture)
                ]
        ours = image.data
        if path.name == "tiff_16bit_RGB.tiff":
            ours = ours >> 8
        expected = np.reshape(pages, ours.shape)
        np.testing.assert_allclose(
            ours * 255 if floating else ours, expected, atol=0.01 * floating, err_msg=path.name
        )
        io.write(tmp_path / "copy.tif", image)
        np.testing.assert_array_equal(io.read(tmp_path / "copy.tif"), image.data, strict=True)


def ome_planes(path):
    with PIL.Image.open(path) as picture:
        return [np.array(page).astype(np.int8) for page in ImageSequence.Iterator(picture)]


def test_axes_come_from_the_file(data):
    assert io.read(data / "formats_tiff/multi-channel-z-series.ome.tif").axes == "CZYX"
    assert io.read(data / "formats_tiff/imagej_hyperstack.tif").axes == "ZCYX"
    assert io.read(data / "formats_tiff/hopper.tif").spacing == {}
    assert io.read(data / "micro_samples/celegans.tif").spacing["X"].to("nm") == pytest.approx(
        42.61, abs=0.01
    )
    assert io.read(data / "astro_spitzer/irac_ch2_flight.fits").spacing["X"] == (0.30325, "arcsec")
    assert io.read(data / "astro_spitzer/spitzer_example_image.fits").spacing["Y"].size == pytest.approx(
        1.2, 1e-4
    )


def test_a_dicom_cine_matches_its_luma(data):
    cine = io.read(data / "us_cardiac_cine/cine_small.dcm", lazy=True)
    assert (cine.axes, cine.shape) == ("TYXS", (30, 240, 320, 3))
    assert cine.spacing["T"].to("s") == pytest.approx(1 / 30, rel=0.01)
    luma = io.read(data / "us_cardiac_cine/cine.tif", lazy=True).data[7]
    assert np.abs(cine.data[7] @ [0.299, 0.587, 0.114] - luma).mean() < 0.5
