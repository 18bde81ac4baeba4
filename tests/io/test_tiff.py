import pickle
from xml.etree import ElementTree

import numpy as np
import PIL.Image
import pytest
import tifffile
from PIL import ImageOps

from torchdeblur import io
from torchdeblur.io import lazy

STACK = np.random.default_rng(0).integers(0, 60000, (2, 5, 3, 32, 48), dtype=np.uint16)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.tif"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"compression": "lzw"},
        {"tile": (16, 16), "compression": "zlib"},
        {"bigtiff": True},
    ],
)
@pytest.mark.parametrize("block", [2**24, 300])
def test_any_part_of_any_encoding_reads_lazily(path, options, block, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK_BYTES", block)
    monkeypatch.setattr("torchdeblur.io.formats.tiff_pixels.BLOCK_BYTES", block)
    tifffile.imwrite(path, STACK, photometric="minisblack", **options)
    data = pickle.loads(pickle.dumps(io.read(path, lazy=True).data))
    for key in [1, (-1, 2), np.s_[:, 1:4, 0, 7:20, 5:], np.s_[..., ::-3], np.s_[0, 3:3], np.s_[1, ..., 4, 4]]:
        np.testing.assert_array_equal(data[key], STACK[key], strict=True)
    with pytest.raises(IndexError):
        data[2]


def test_imagej_keeps_its_flavour_and_calibration(path, tmp_path):
    header = {"axes": "TZCYX", "unit": "um", "spacing": 0.3, "finterval": 2.5, "Labels": ["a", "b", "ç"] * 10}
    tifffile.imwrite(path, STACK, imagej=True, resolution=(10, 5), metadata=header | {"Info": "mine"})
    image = io.read(path)
    assert image.channels == ("a", "b", "ç")
    assert image.spacing == {"X": (0.1, "µm"), "Y": (0.2, "µm"), "Z": (0.3, "µm"), "T": (2.5, "s")}
    io.write(tmp_path / "out.tif", image, dtype="float32", settings={"psf": "a\nunit=mile"})
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        saved = file.imagej_metadata
        assert (file.series[0].axes, file.pages[0].resolution) == ("TZCYX", (10, 5))
        np.testing.assert_array_equal(file.asarray(), STACK.astype(np.float32), strict=True)
    assert (saved["spacing"], saved["finterval"], saved["unit"]) == (0.3, 2.5, "micron")
    assert saved["Labels"] == header["Labels"]
    assert saved["Info"] == "mine\ntorchdeblur psf: a\\nunit=mile"


def test_ome_keeps_its_flavour_and_calibration(path, tmp_path):
    names = ['<b> & "x"', "&amp;<", "µ"]
    header = {
        "axes": "TZCYX",
        "PhysicalSizeX": 65,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeZ": 0.2,
        "Channel": {"Name": names, "EmissionWavelength": [450, 520, 600]},
        "Plane": {"PositionX": list(range(30))},
    }
    tifffile.imwrite(path, STACK, ome=True, metadata=header)
    io.write(tmp_path / "out.tif", io.read(path), settings={"psf": "</Description>"})
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.series[0].axes == "TZCYX"
        np.testing.assert_array_equal(file.asarray(), STACK)
        root = ElementTree.fromstring(file.ome_metadata)
    pixels = root.find(".//{*}Pixels")
    assert (float(pixels.get("PhysicalSizeX")), pixels.get("PhysicalSizeXUnit")) == (65, "nm")
    assert (float(pixels.get("PhysicalSizeZ")), pixels.get("PhysicalSizeZUnit")) == (0.2, "µm")
    assert [c.get("Name") for c in pixels.findall("{*}Channel")] == names
    assert [c.get("EmissionWavelength") for c in pixels.findall("{*}Channel")] == ["450", "520", "600"]
    assert [int(p.get("PositionX")) for p in pixels.findall("{*}Plane")] == list(range(30))
    assert root.findtext(".//{*}Description") == "torchdeblur psf: </Description>"


@pytest.mark.parametrize(
    "header", [{"resolution": (10, 10), "imagej": True}, {"resolution": (300, 300), "resolutionunit": "inch"}]
)
def test_no_unit_or_a_print_resolution_is_no_pixel_size(path, header):
    tifffile.imwrite(path, STACK[0, 0, 0], **header)
    assert io.read(path).spacing == {}


def test_a_microscopes_resolution_tag_is_a_pixel_size_and_is_kept(path, tmp_path):
    tifffile.imwrite(path, STACK[0, 0, 0], resolution=(1e5, 1e5), resolutionunit="centimeter")
    io.write(tmp_path / "out.tif", io.read(path))
    assert io.read(tmp_path / "out.tif").spacing["X"].to("µm") == pytest.approx(0.1)


def test_three_planes_saved_without_labels_are_a_stack(path):
    tifffile.imwrite(path, STACK[0, 0], photometric="rgb", planarconfig="separate")
    assert io.read(path).axes == "QYX"
    assert io.read(path, axes="zyx").axes == "ZYX"
    with pytest.raises(ValueError, match=r"do not fit shape \(3, 32, 48\)"):
        io.read(path, axes="YX")


def test_frames_appended_one_by_one_are_a_stack(path):
    for frame in STACK[0, :, 0]:
        tifffile.imwrite(path, frame, append=True)
    np.testing.assert_array_equal(io.read(path), STACK[0, :, 0])


def test_several_series_must_be_chosen_from(path):
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(STACK[0, 0, 0], metadata={"Name": "left"})
        file.write(STACK[0, 0, 1], metadata={"Name": "right", "PhysicalSizeX": 2})
    with pytest.raises(ValueError, match=r"part=.*1 \(right\)"):
        io.read(path)
    image = io.read(path, part="right")
    np.testing.assert_array_equal(image, STACK[0, 0, 1])
    assert image.spacing["X"].size == 2


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_matches_pillow(path, orientation):
    picture = PIL.Image.fromarray(STACK[0, 0, 0].astype(np.uint8))
    picture.getexif()[274] = orientation
    picture.save(path, tiffinfo={274: orientation})
    np.testing.assert_array_equal(io.read(path), ImageOps.exif_transpose(picture))


@pytest.mark.parametrize(
    ("mode", "shown"), [("CMYK", "RGB"), ("P", "RGB"), ("LA", "LA"), ("RGBA", "RGBA"), ("1", "L")]
)
def test_colour_encodings_match_pillow(path, tmp_path, mode, shown):
    picture = PIL.Image.fromarray(STACK[0, 0].astype(np.uint8).transpose(1, 2, 0)).convert(mode)
    picture.save(path)
    io.write(tmp_path / "out.tif", io.read(path))
    with PIL.Image.open(tmp_path / "out.tif") as saved:
        assert saved.mode == shown
        np.testing.assert_array_equal(saved, picture.convert(shown))


def test_white_is_zero_is_inverted(path):
    tifffile.imwrite(path, STACK[0, 0, 0], photometric="miniswhite")
    np.testing.assert_array_equal(io.read(path), 65535 - STACK[0, 0, 0])


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib", "metadata": None}]
)
@pytest.mark.parametrize("share", [0.001, 0.3, 0.8])
def test_a_cut_off_stack_is_refused(path, options, share):
    tifffile.imwrite(path, STACK[0, :, 0], **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cannot read .*in.tif"):
        io.read(path)
