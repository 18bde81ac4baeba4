"""What phones and cameras write: JPEGs with no end marker, HEIC, raw files, and their colour tags."""

import io
import struct
import sys
import zlib

import numpy as np
import PIL.Image
import pytest
import tifffile
from PIL import ImageCms
from scipy import ndimage

import torchdeblur as td

NOISE = np.random.default_rng(0).integers(0, 256, (40, 56, 3), np.uint8)
RAMPS = np.stack([*np.mgrid[:64, :96] * 2 + 30, np.full((64, 96), 90)], -1).astype(np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = '<x:xmpmeta><r tiff:Orientation="6" dc:title="Zoë"/></x:xmpmeta>'.encode()


def encoded(pixels, kind, **keywords):
    PIL.Image.fromarray(pixels).save(buffer := io.BytesIO(), kind, **keywords)
    return buffer.getvalue()


@pytest.mark.parametrize("keywords", [{}, {"progressive": True}, {"restart_marker_rows": 1}], ids=str)
def test_a_jpeg_is_read_if_and_only_if_all_its_pixels_are_there(tmp_path, keywords):
    content, path = encoded(NOISE, "JPEG", quality=90, **keywords), tmp_path / "a.jpg"
    for tail in (b"", b"\xff", bytes(500)):
        path.write_bytes(content[:-2] + tail)
        np.testing.assert_array_equal(td.io.read(path), PIL.Image.open(io.BytesIO(content)))
    restart = [content.rindex(b"\xff\xd1")] if "restart_marker_rows" in keywords else []
    for length in [*range(len(content) - 12, 300, -97), *restart]:
        for tail in (b"", bytes(3000)):
            path.write_bytes(content[:length] + tail)
            with pytest.raises(td.InputError, match="cut off"):
                td.io.read(path)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_xmp_and_the_profile_survive_and_say_that_the_picture_is_upright(tmp_path, suffix):
    exif = PIL.Image.Exif()
    exif[274] = 6
    (tmp_path / "a.jpg").write_bytes(encoded(RAMPS, "JPEG", exif=exif, xmp=XMP, icc_profile=PROFILE))
    image = td.io.read(tmp_path / "a.jpg")
    td.io.write(tmp_path / f"b{suffix}", image.with_data(image.data.astype("f4")))
    td.io.write(tmp_path / "c.jpg", td.io.read(tmp_path / f"b{suffix}"))
    with PIL.Image.open(tmp_path / f"b{suffix}") as first, PIL.Image.open(tmp_path / "c.jpg") as second:
        assert first.info["xmp"] == second.info["xmp"] == XMP.replace(b"6", b"1")
        assert second.info["icc_profile"] == PROFILE
        assert first.info.get("icc_profile") == (PROFILE if first.mode == "RGB" else None)


def png_with(path, name, body, colour):
    content = encoded(np.full((8, 8, 3), colour, np.uint8), "PNG")
    chunk = struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
    path.write_bytes(content[:33] + chunk + content[33:])
    return td.io.read(path)


@pytest.mark.parametrize(
    ("name", "body", "stored"),
    [
        # sRGB's (200, 100, 50) in Display P3, by the matrices of CSS Color 4; and in linear light.
        (b"cICP", bytes([12, 13, 0, 1]), (187, 105, 62)),
        (b"gAMA", struct.pack(">I", 100_000), (147, 32, 8)),
    ],
)
def test_a_pngs_colour_space_becomes_a_jpegs_profile(tmp_path, name, body, stored):
    image = png_with(tmp_path / "a.png", name, body, stored)
    td.io.write(tmp_path / "b.png", image)
    td.io.write(tmp_path / "b.jpg", image)
    assert name + body in (tmp_path / "b.png").read_bytes()
    with PIL.Image.open(tmp_path / "b.jpg") as saved:
        shown = ImageCms.profileToProfile(saved, io.BytesIO(saved.info["icc_profile"]), io.BytesIO(PROFILE))
    np.testing.assert_allclose(shown.getpixel((4, 4)), (200, 100, 50), atol=3)


def test_a_high_dynamic_range_is_not_lost_in_silence(tmp_path):
    with pytest.warns(td.DeblurWarning, match="colour space .* is lost"):
        td.io.write(tmp_path / "b.jpg", png_with(tmp_path / "a.png", b"cICP", bytes([9, 16, 0, 1]), 99))


@pytest.mark.parametrize("scale", [1, 257])
def test_a_heic_is_turned_once_and_keeps_its_depth_and_tags(tmp_path, scale):
    heif, exif = pytest.importorskip("pillow_heif"), PIL.Image.Exif()
    exif.update({274: 6, 271: "Apple"})
    pixels = RAMPS if scale == 1 else RAMPS.astype("u2") * scale
    file = heif.from_bytes("RGB" if scale == 1 else "RGB;16", (96, 64), pixels.tobytes())
    file.save(tmp_path / "a.heic", quality=-1, chroma=444, exif=exif.tobytes(), icc_profile=PROFILE)
    image = td.io.read(tmp_path / "a.heic")
    assert image.dtype == pixels.dtype
    np.testing.assert_allclose(image.data / scale, np.rot90(RAMPS, -1), atol=2)
    td.io.write(tmp_path / "b.jpg", image)
    with PIL.Image.open(tmp_path / "b.jpg") as saved:
        assert (saved.getexif()[274], saved.info["icc_profile"]) == (1, PROFILE)
        assert np.abs(np.array(saved, int) - np.rot90(RAMPS, -1)).mean() < 1
    (tmp_path / "a.heic").write_bytes((tmp_path / "a.heic").read_bytes()[:-200])
    with pytest.raises(td.InputError, match="cannot read"):
        td.io.read(tmp_path / "a.heic")


def dng(path, light):
    """A grey scene behind a Bayer filter, on a black level of 256."""
    tags = {
        33421: ("H", (2, 2)),
        33422: ("B", (0, 1, 1, 2)),
        50706: ("B", (1, 4, 0, 0)),
        50714: ("H", (256,)),
        50717: ("H", (16383,)),
        50728: ("2I", (1, 2, 1, 1, 1, 1)),
    }
    extra = [(code, kind, len(values) // len(kind), values) for code, (kind, values) in tags.items()]
    sensitivity = np.tile([[0.5, 1], [1, 1]], [n // 2 for n in light.shape])
    mosaic = np.rint(256 + (16383 - 256) * light * sensitivity).astype("u2")
    tifffile.imwrite(path, mosaic, photometric="cfa", extratags=extra, metadata=None)


def linear(image, white):
    coded = np.asarray(image, float).clip(0) / white
    return np.where(coded < 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)


def test_a_raw_file_is_restored_in_linear_light(tmp_path, monkeypatch):
    pytest.importorskip("rawpy")
    scene = np.full((64, 64), 0.02)
    scene[28:36, 28:36] = 0.8
    blurred = ndimage.gaussian_filter(scene, 3)
    dng(tmp_path / "a.dng", blurred)
    np.testing.assert_allclose(
        linear(td.io.read(tmp_path / "a.dng"), 65535), np.dstack([blurred] * 3), rtol=0.03, atol=0.002
    )
    td.restore(tmp_path / "a.dng", "gaussian:3", method="rl", iterations=50, output=tmp_path / "b.jpg")
    found = linear(PIL.Image.open(tmp_path / "b.jpg"), 255).mean(-1)
    # Under any other curve, the square would gain light as it is sharpened.
    assert found.sum() == pytest.approx(scene.sum(), rel=0.03) and found[28:36, 28:36].mean() > 0.55

    (tmp_path / "cut.dng").write_bytes((tmp_path / "a.dng").read_bytes()[:4000])
    with pytest.raises(td.InputError, match="cut off"):
        td.io.read(tmp_path / "cut.dng")
    monkeypatch.setitem(sys.modules, "rawpy", None)
    with pytest.raises(ImportError, match=r"torchdeblur\[photos\]"):
        td.io.read(tmp_path / "a.dng")
