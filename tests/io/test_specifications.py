"""What each format's specification says of the pixels' values, order and spacing."""

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchdeblur as td
from torchdeblur._utils import srgb

RAMP = np.arange(48, dtype=np.uint16).reshape(6, 8) * 80


def test_imagej_leaves_out_a_spacing_of_one_but_we_do_not_invent_it(tmp_path):
    metadata = {"axes": "ZYX", "unit": "micron"}
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([RAMP] * 2), imagej=True, resolution=(10, 10), metadata=metadata
    )
    assert td.io.read(tmp_path / "a.tif").spacing["Z"] == (1, "µm")
    td.io.write(tmp_path / "b.tif", td.io.Image(np.stack([RAMP] * 2), "ZYX", dict.fromkeys("YX", (1, "um"))))
    assert "Z" not in td.io.read(tmp_path / "b.tif").spacing


def test_imagejs_signed_pixels_and_its_one_unit(tmp_path):
    metadata = {"cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "Gray Value"}
    tifffile.imwrite(tmp_path / "a.tif", RAMP + 32718, imagej=True, metadata=metadata)
    np.testing.assert_array_equal(td.io.read(tmp_path / "a.tif").data, RAMP.astype(int) - 50)
    spacing = {"Z": (300, "nm"), "Y": (0.1, "um"), "X": (0.1, "um")}
    td.io.write(tmp_path / "b.tif", td.io.Image(np.stack([RAMP] * 2), "ZYX", spacing))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.imagej_metadata["spacing"] == pytest.approx(0.3) and "zunit" not in file.imagej_metadata


@pytest.mark.parametrize(
    ("unit", "metres"), [("dm", 0.1), ("Mm", 1e6), ("mm", 1e-3), ("picometer", 1e-12), ("ft", 0.3048)]
)
def test_every_unit_of_length(unit, metres):
    assert td.io.Step.parse(2, unit).to("m") == pytest.approx(2 * metres)


def test_float_colour_is_written_as_channels_and_read_as_colour(tmp_path):
    colours = np.random.default_rng(0).random((6, 8, 3), "f4")
    td.io.write(tmp_path / "a.tif", colours)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.pages[0].samplesperpixel, file.imagej_metadata["mode"]) == (1, "composite")
    image = td.io.read(tmp_path / "a.tif")
    assert image.axes == "YXS" and (image.data == colours).all()


def test_a_few_clipped_stars_are_reported_by_their_light(tmp_path):
    field = np.full((100, 100), 500.0)
    field[50, 50] = 150_000
    with pytest.warns(td.DeblurWarning, match="1.6% of the light"):
        td.io.write(tmp_path / "a.tif", field, dtype="uint16")


def test_fits_blank_sampling_parts_and_orientation(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    hdu = fits.PrimaryHDU(RAMP)
    hdu.header["BLANK"] = 80 - 32768
    hdu.writeto(tmp_path / "a.fits")
    image = td.io.read(tmp_path / "a.fits")
    assert np.isnan(image.data[0, 1]) and image.data[0, 2] == 160
    td.io.write(tmp_path / "a.png", image.with_data(RAMP))
    np.testing.assert_array_equal(np.array(Image.open(tmp_path / "a.png")), RAMP[::-1])
    fine = fits.ImageHDU(td.psf.gaussian(6.0).numpy(), fits.Header({"OVERSAMP": 4}), name="FINE")
    fits.HDUList([fits.PrimaryHDU(np.ones((3, 3))), fine]).writeto(tmp_path / "psf.fits")
    done = td.restore(np.ones((20, 20)), tmp_path / "psf.fits", psf_part="FINE", iterations=1)
    assert td.psf.fwhm(done.psf)[0] == pytest.approx(2.355 * 1.5, rel=0.03)


def test_a_photographed_psf_is_decoded_as_the_image_is(tmp_path):
    kernel = td.psf.gaussian(2.0)
    td.io.write(tmp_path / "psf.png", srgb.encode(kernel / kernel.max())[..., None].expand(-1, -1, 3))
    done = td.restore(torch.full((24, 24), 0.5), tmp_path / "psf.png", linear=True, iterations=1)
    assert td.psf.fwhm(done.psf.squeeze())[0] == pytest.approx(4.71, rel=0.02)


def _dicom(path, pixels, stream=None, syntax="1.2.840.10008.1.2.1", **attributes):
    pydicom = pytest.importorskip("pydicom")
    file = pydicom.Dataset()
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    file.set_pixel_data(pixels, attributes.pop("PhotometricInterpretation", "MONOCHROME2"), 12)
    file.file_meta.TransferSyntaxUID = syntax
    if stream:
        file.PixelData = pydicom.encaps.encapsulate([bytes(stream)])
        file["PixelData"].is_undefined_length = True
    file.update(attributes)
    file.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize(
    ("number", "encode", "error"),
    [
        (70, lambda values: imagecodecs.jpeg8_encode(values, lossless=True, bitspersample=12), 0),
        (80, imagecodecs.jpegls_encode, 0),
        (51, lambda values: imagecodecs.jpeg8_encode(values, level=100, bitspersample=12), 3),
    ],
)
def test_dicoms_other_kinds_of_jpeg(number, encode, error, tmp_path):
    path = _dicom(tmp_path / "a.dcm", RAMP, encode(RAMP), f"1.2.840.10008.1.2.4.{number}")
    np.testing.assert_allclose(td.io.read(path).data.astype(int), RAMP, atol=error)


def test_dicoms_rescale_when_inverted_and_when_enhanced(tmp_path):
    path = _dicom(
        tmp_path / "a.dcm", RAMP, PhotometricInterpretation="MONOCHROME1", RescaleSlope=2, RescaleIntercept=0
    )
    np.testing.assert_array_equal(td.io.read(path).data, 2 * (4095 - RAMP))
    group, scale, measures = (pytest.importorskip("pydicom").Dataset() for _ in range(3))
    scale.update({"RescaleSlope": 1, "RescaleIntercept": -1024})
    measures.update({"PixelSpacing": [0.5, 0.25], "SpacingBetweenSlices": 2})
    group.update({"PixelValueTransformationSequence": [scale], "PixelMeasuresSequence": [measures]})
    image = td.io.read(
        _dicom(
            tmp_path / "b.dcm", np.stack([RAMP] * 2), Modality="CT", SharedFunctionalGroupsSequence=[group]
        )
    )
    assert image.data[1, 0, 0] == -1024 and [image.spacing[axis].size for axis in "ZYX"] == [2, 0.5, 0.25]


def test_a_dicom_series_is_ordered_by_position(tmp_path):
    for name, depth in zip("abcd", (2, 0, 3, 1), strict=True):
        place = {"ImagePositionPatient": [0, 0, 1.5 * depth], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        _dicom(tmp_path / f"{name}.dcm", RAMP + depth, **place)
    volume = td.io.read_stack(tmp_path)
    assert volume.data[:, 0, 0].tolist() == [0, 1, 2, 3] and volume.spacing["Z"] == (1.5, "mm")
    (tmp_path / "d.dcm").unlink()
    with pytest.raises(ValueError, match="is one missing"):
        td.io.read_stack(tmp_path)


def test_a_folder_of_planes_is_restored_as_its_volume(tmp_path):
    volume = np.random.default_rng(0).random((11, 12, 12), "f4")
    (tmp_path / "planes").mkdir()
    for depth, plane in enumerate(volume):
        td.io.write(tmp_path / "planes" / f"z{depth}.tif", plane)
    td.restore_files(tmp_path / "planes", "gaussian:1,1,1", output=tmp_path / "out.tif", iterations=2)
    expected = td.deblur(volume, "gaussian:1,1,1", iterations=2)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out.tif"), expected, atol=1e-5)


def test_ome_zarrs_wells_axis_types_and_windows(tmp_path):
    zarr = pytest.importorskip("zarr")
    plate = zarr.create_group(
        tmp_path / "p.zarr", attributes={"ome": {"plate": {"wells": [{"path": "A/1"}]}}}
    )
    well = plate.create_group("A/1", attributes={"ome": {"well": {"images": [{"path": "0"}, {"path": "1"}]}}})
    axes = [
        {"name": "dye", "type": "channel"},
        *({"name": n, "type": "space", "unit": "nanometer"} for n in "ij"),
    ]
    dataset = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 80, 90]}]}
    about = {
        "multiscales": [{"axes": axes, "datasets": [dataset]}],
        "omero": {"channels": [{"label": "a"}] * 2},
    }
    well.create_group("1", attributes={"ome": about}).create_array("0", data=np.stack([RAMP, RAMP // 2]))
    image = td.io.read(tmp_path / "p.zarr", part="A/1/1")
    assert (image.axes, image.spacing["X"]) == ("CYX", (90, "nm"))
    td.io.write(tmp_path / "q.zarr", image.with_data(image.data / 3760))
    channels = zarr.open(tmp_path / "q.zarr").attrs["ome"]["omero"]["channels"]
    assert [channel["window"]["end"] for channel in channels] == [1, 0.5]


def test_tiffs_associated_alpha_is_divided_out(tmp_path):
    stored = np.array([[[100, 50, 10, 128], [0, 0, 0, 0], [9, 8, 7, 255]]], np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", extrasamples=["assocalpha"])
    with Image.open(tmp_path / "a.tif") as expected:
        np.testing.assert_allclose(td.io.read(tmp_path / "a.tif").data.astype(int), expected, atol=1)


@pytest.mark.parametrize("name", ["a.png", "a.webp"])
def test_an_animation_says_that_only_its_first_frame_is_read(name, tmp_path):
    first, *later = (Image.new("RGB", (8, 6), (value, 0, 0)) for value in (10, 90, 200))
    first.save(tmp_path / name, save_all=True, append_images=later, lossless=True)
    with pytest.warns(td.DeblurWarning, match="animation of 3 frames"):
        assert td.io.read(tmp_path / name).data[0, 0, 0] == 10


@pytest.mark.parametrize(("flags", "value"), [(0, 200), (1, -56)])
def test_imods_bytes_are_unsigned_unless_flagged(flags, value, tmp_path):
    pytest.importorskip("mrcfile").write(tmp_path / "a.mrc", np.full((2, 6, 8), -56, np.int8))
    with (tmp_path / "a.mrc").open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + flags.to_bytes(4, "little"))
    assert td.io.read(tmp_path / "a.mrc").data[0, 0, 0] == value


def test_a_top_down_fits_image_is_not_flipped_as_a_picture(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    fits.writeto(tmp_path / "a.fits", RAMP, fits.Header({"ROWORDER": "TOP-DOWN"}))
    td.io.write(tmp_path / "a.png", td.io.read(tmp_path / "a.fits"))
    np.testing.assert_array_equal(td.io.read(tmp_path / "a.png").data, RAMP)


def test_dicoms_dose_scaling_and_slices_out_of_order(tmp_path):
    np.testing.assert_allclose(
        td.io.read(_dicom(tmp_path / "a.dcm", RAMP, DoseGridScaling=0.5)).data, RAMP / 2
    )
    groups = []
    for depth in (0, 2, 1):
        group, position, orientation = (pytest.importorskip("pydicom").Dataset() for _ in range(3))
        position.ImagePositionPatient, orientation.ImageOrientationPatient = [0, 0, depth], [1, 0, 0, 0, 1, 0]
        group.update({"PlanePositionSequence": [position], "PlaneOrientationSequence": [orientation]})
        groups.append(group)
    path = _dicom(
        tmp_path / "b.dcm", np.stack([RAMP] * 3), Modality="MR", PerFrameFunctionalGroupsSequence=groups
    )
    with pytest.warns(td.DeblurWarning, match="not evenly spaced"):
        td.io.read(path)


def test_ome_zarrs_second_image_and_a_scale_in_an_array(tmp_path):
    group = pytest.importorskip("zarr").create_group(tmp_path / "a.zarr")
    for name, pixels in (("0", RAMP), ("1", RAMP + 1)):
        group.create_array(name, data=pixels)
    second = {"path": "1", "coordinateTransformations": [{"type": "scale", "path": "sizes"}]}
    images = [{"name": "raw", "datasets": [{"path": "0"}]}, {"name": "later", "datasets": [second]}]
    group.attrs["ome"] = {"multiscales": [one | {"axes": ["y", "x"]} for one in images]}
    with pytest.warns(td.DeblurWarning, match="holds 2 images"):
        assert td.io.read(tmp_path / "a.zarr").data[0, 0] == 0
    with pytest.warns(td.DeblurWarning, match="its scale in an array"):
        assert td.io.read(tmp_path / "a.zarr", part="later").data[0, 0] == 1


def test_what_is_named_ome_tiff_passes_the_schema(tmp_path):
    ome_types, path = pytest.importorskip("ome_types"), tmp_path / "a.ome.tif"
    stack = td.io.Image(np.stack([RAMP] * 2), "CYX", dict.fromkeys("YX", (0.1, "um")), ("a <b>", "µ & c"))
    td.io.write(path, stack, settings={"note": '<&">'})
    pixels = ome_types.from_tiff(path, validate=True).images[0].pixels
    assert (pixels.physical_size_x, pixels.channels[1].name) == (0.1, "µ & c")
    with pytest.warns(td.DeblurWarning, match="no angles"):
        td.io.write(path, td.io.Image(RAMP, "YX", dict.fromkeys("YX", (0.6, "arcsec"))))
    assert ome_types.from_tiff(path, validate=True).images[0].pixels.physical_size_x is None
