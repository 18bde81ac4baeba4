"""FITS, Zarr, DICOM, NumPy, PNG and JPEG, each against the format's own library."""

import struct
import zlib

import numpy as np
import PIL.Image
import pydicom
import pytest
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from PIL import ImageCms, ImageOps

import torchdeblur as td
from torchdeblur import io

PLANE = np.random.default_rng(0).integers(0, 60000, (20, 30), dtype=np.uint16)


def sky_header():
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crval, sky.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, 2], [5, 6]
    sky.wcs.cd = np.array([[-0.6, 0.8], [0.8, 0.6]]) * 0.5 / 3600
    return sky.to_header()


@pytest.mark.parametrize("name", ["out.fits", "out.fits.gz", "out.fits.fz"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_extension_keeps_its_coordinates_and_neighbours(tmp_path, kind, name):
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "mine"}))
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="CAT")
    hdus = [primary, fits.ImageHDU(PLANE * 0, name="ERR"), kind(PLANE, sky_header(), name="SCI"), table]
    fits.HDUList(hdus).writeto(tmp_path / "in.fits", checksum=True)
    with pytest.warns(td.DeblurWarning, match="only 2 was read"):
        image = io.read(tmp_path / "in.fits", lazy=True)
    np.testing.assert_array_equal(image.data[3:9, 5:], PLANE[3:9, 5:], strict=True)
    assert image.spacing["X"].to("arcsec") == pytest.approx(0.5)
    io.write(tmp_path / name, image.with_data(PLANE / np.float32(3)), settings={"psf": "é\nEND"})
    with fits.open(tmp_path / name, checksum=True) as saved:
        saved.verify("exception")
        np.testing.assert_array_equal(saved["SCI"].data, PLANE / np.float32(3))
        assert WCS(saved["SCI"].header).wcs.compare(WCS(sky_header()).wcs)
        assert saved[0].header["TELESCOP"] == "mine"
        assert list(saved["CAT"].data["flux"]) == [1, 2]
        assert list(saved["SCI"].header["HISTORY"]) == ["torchdeblur psf: \\xe9\\nEND"]
    assert not io.read(tmp_path / "in.fits", part="err").data.any()


@pytest.mark.parametrize(
    "dtype", ["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"]
)
def test_fits_types_match_astropy(tmp_path, dtype):
    io.write(tmp_path / "a.fits", PLANE.astype(dtype))
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits"), PLANE.astype(dtype))
    np.testing.assert_array_equal(io.read(tmp_path / "a.fits"), PLANE.astype(dtype), strict=True)


def test_fits_scaling_and_blanks(tmp_path):
    hdu = fits.PrimaryHDU(np.array([[1, -99], [3, 4]], np.int16))
    hdu.header.update(BSCALE=0.5, BZERO=10, BLANK=-99)
    hdu.writeto(tmp_path / "a.fits")
    io.write(tmp_path / "b.fits", io.read(tmp_path / "a.fits"))
    np.testing.assert_array_equal(fits.getdata(tmp_path / "b.fits"), [[10.5, np.nan], [11.5, 12]])


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_version_and_calibration(tmp_path, version):
    axes = [{"name": "c", "type": "channel"}] + [
        {"name": n, "type": "space", "unit": "micrometer"} for n in "yx"
    ]
    changes = [{"type": "scale", "scale": [1, 0.2, 0.1]}, {"type": "translation", "translation": [0, 7, 8]}]
    ome = {
        "multiscales": [{"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": changes}]}],
        "omero": {"channels": [{"label": "DAPI"}, {"label": "GFP"}]},
    }
    group = zarr.create_group(
        tmp_path / "in.zarr", zarr_format=version, attributes=ome if version == 2 else {"ome": ome}
    )
    group.create_array("s0", data=np.stack([PLANE, PLANE // 2]))
    image = io.read(tmp_path / "in.zarr")
    assert (image.axes, image.channels, image.spacing["Y"]) == ("CYX", ("DAPI", "GFP"), (0.2, "µm"))
    for _ in range(2):
        io.write(tmp_path / "out.zarr", image)
    saved = zarr.open_group(tmp_path / "out.zarr", mode="r")
    pyramid = saved.attrs.get("ome", saved.attrs)["multiscales"][0]
    assert saved.metadata.zarr_format == version
    assert (pyramid["axes"], pyramid["datasets"][0]["coordinateTransformations"]) == (axes, changes)
    np.testing.assert_array_equal(saved["0"][1], PLANE // 2)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="real numbers"):
        io.read(tmp_path / "a.npy")
    zarr.create_array(tmp_path / "a.zarr", data=PLANE, zarr_format=2, compressors={"id": "pickle"})
    with pytest.raises(ValueError, match="pickle"):
        io.read(tmp_path / "a.zarr")


def test_numpy_files_in_any_order(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(PLANE.astype(">u2")))
    np.testing.assert_array_equal(io.read(tmp_path / "a.npy"), PLANE, strict=True)
    np.savez(tmp_path / "a.npz", x=PLANE, y=PLANE.T)
    np.testing.assert_array_equal(io.read(tmp_path / "a.npz", part="y"), PLANE.T)


def test_dicom_gives_frames_and_spacing_and_nothing_of_the_patient(tmp_path):
    frames = np.stack([PLANE, PLANE // 2, PLANE // 3])
    exam = pydicom.Dataset()
    exam.PatientName, exam.PatientID, exam.FrameTime, exam.PixelSpacing = (
        "Secret^Name",
        "Secret7",
        40,
        [0.2, 0.3],
    )
    exam.SOPClassUID = pydicom.uid.UltrasoundMultiFrameImageStorage
    exam.set_pixel_data(frames, "MONOCHROME2", 16)
    exam.save_as(tmp_path / "IM0001", enforce_file_format=True)
    image = io.read(tmp_path / "IM0001", lazy=True)
    np.testing.assert_array_equal(list(image.data), frames)
    assert (image.axes, image.metadata) == ("TYX", {})
    assert image.spacing == {"T": (40, "ms"), "Y": (0.2, "mm"), "X": (0.3, "mm")}
    io.write(tmp_path / "out.tif", image)
    assert b"Secret" not in (tmp_path / "out.tif").read_bytes()
    (tmp_path / "cut.dcm").write_bytes((tmp_path / "IM0001").read_bytes()[:-200])
    with pytest.raises(ValueError, match="cannot read"):
        io.read(tmp_path / "cut.dcm")


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photograph_is_turned_once_and_keeps_its_exif_and_profile(tmp_path, suffix, orientation):
    exif = PIL.Image.Exif()
    exif.update({274: orientation, 271: "Camera maker"})
    exif.get_ifd(0x8769)[0x9003] = "2020:01:02 03:04:05"
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    ramps = np.stack([*np.mgrid[:20, :30] * 8, np.full((20, 30), 90)], -1).astype(np.uint8)
    PIL.Image.fromarray(ramps).save(tmp_path / f"in{suffix}", exif=exif, icc_profile=profile)
    image = io.read(tmp_path / f"in{suffix}")
    with PIL.Image.open(tmp_path / f"in{suffix}") as original:
        np.testing.assert_array_equal(image, ImageOps.exif_transpose(original))
    io.write(tmp_path / f"out{suffix}", image, settings={"method": "aalr"})
    with PIL.Image.open(tmp_path / f"out{suffix}") as saved:
        assert np.abs(np.array(ImageOps.exif_transpose(saved), int) - image.data).mean() < 2
        assert (saved.info["icc_profile"], saved.getexif()[271]) == (profile, "Camera maker")
        assert saved.getexif().get_ifd(0x8769)[0x9003] == "2020:01:02 03:04:05"
        assert "method: aalr" in str(saved.info)


def test_a_png_that_claims_a_huge_size_is_refused_at_once(tmp_path):
    io.write(tmp_path / "a.png", PLANE)
    content = (tmp_path / "a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 500_000, 500_000) + content[24:29]
    (tmp_path / "a.png").write_bytes(
        content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]
    )
    with pytest.raises(MemoryError, match=r"500000×500000.*max_memory="):
        io.read(tmp_path / "a.png")
