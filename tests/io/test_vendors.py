"""Microscope makers' files, against the whole arrays of their readers and against files that they write."""

import pickle
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile

import torchdeblur as td
from torchdeblur.io.formats.czi import _optics
from torchdeblur.io.optics import channel_optics

PIXELS = np.arange(2 * 3 * 5 * 7, dtype=np.uint16).reshape(2, 3, 5, 7)
WHOLE = {
    "cluster.nd2": ("nd2", None, lambda module, path: module.imread(path)),
    "toxo.dv": ("mrc", None, lambda module, path: module.imread(str(path))),
    "xz-example.lif": ("liffile", "xzy", lambda module, path: module.imread(path, 1).transpose(1, 2, 0, 3)),
    "s_1_t_1_c_1_z_1.czi": (
        "pylibCZIrw.czi",
        None,
        lambda module, path: module.CziReader(str(path)).read()[..., 0],
    ),
}


def micrometres(image):
    return [round(image.spacing[axis].to("µm"), 4) for axis in "ZYX" if axis in image.spacing]


@pytest.mark.parametrize("name", WHOLE)
def test_a_file_is_read_whole_or_in_boxes_and_a_cut_one_is_named(name, data, tmp_path):
    module, part, whole = WHOLE[name]
    path = data / "formats_vendor" / name
    expected = whole(pytest.importorskip(module), path)
    np.testing.assert_array_equal(td.io.read(path, part=part).data, expected)
    lazy = pickle.loads(pickle.dumps(td.io.read(path, part=part, lazy=True).data))
    np.testing.assert_array_equal(lazy[1:, ..., 5:20], expected[1:, ..., 5:20])
    (tmp_path / name).write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=r"^cannot read .* cut off$"):
        td.io.read(tmp_path / name, part=part)


def test_a_confocal_file_states_its_optics(data):
    pytest.importorskip("nd2")
    image = td.io.read(data / "formats_vendor" / "cluster.nd2")
    assert (image.axes, image.channels[0], micrometres(image)) == (
        "TZCYX",
        "5-FAM/pH 9.0",
        [0.5, 0.1678, 0.1678],
    )
    airy_units = 38.314 / 60 / (1.22 * 0.7 / 0.95)
    expected = {"na": 0.95, "index": 1, "excitation": 561, "emission": 700, "pinhole": airy_units}
    assert image.metadata["optics"][1] == pytest.approx(expected, rel=1e-3)


def test_leicas_series_are_listed_and_an_xz_scan_has_one_row(data):
    pytest.importorskip("liffile")
    path = data / "formats_vendor" / "xz-example.lif"
    with pytest.raises(ValueError, match=r"part=.*0 \(xzt\), 1 \(xzy\), 2 \(xz\)"):
        td.io.read(path)
    image = td.io.read(path, part=0, lazy=True)
    assert (image.axes, image.shape, image.channels) == ("TCZYX", (20, 2, 128, 1, 128), ("FITC", "TRITC"))
    assert [(one["na"], one["excitation"]) for one in image.metadata["optics"]] == [(1.3, 488), (1.3, 552)]


def test_the_scenes_of_a_czi_are_its_parts(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(tmp_path / "two.czi")) as file:
        for scene, channel, depth in np.ndindex(2, 2, 3):
            plane = {"C": channel, "Z": depth}
            file.write(PIXELS[channel, depth] + scene, location=(100 * scene, -9), plane=plane, scene=scene)
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)
    image = td.io.read(tmp_path / "two.czi", part=1)
    np.testing.assert_array_equal(image.data, PIXELS + 1)
    assert (image.axes, image.channels, micrometres(image)) == ("CZYX", ("DAPI", "GFP"), [0.3, 0.1, 0.1])


def test_each_scene_of_a_czi_has_its_own_planes(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(tmp_path / "three.czi")) as file:
        for scene, depths in enumerate([range(5), (2, 3, 4), (1, 3)]):
            for z in depths:
                file.write(
                    np.full((8, 8), z, "u2"), location=(99 * scene, 0), plane={"Z": z, "T": 4}, scene=scene
                )
    assert td.io.read(tmp_path / "three.czi", part=1).data[:, 0, 0].tolist() == [2, 3, 4]
    with pytest.warns(td.DeblurWarning, match="lacks 1 of its 3 planes"):
        assert td.io.read(tmp_path / "three.czi", part=2).data[:, 0, 0].tolist() == [1, 0, 3]


def test_zen_blue_gives_the_laser_and_one_pinhole_for_a_track(data):
    header = ElementTree.parse(data / "field_files" / "Confocal_test_4c.czi.xml")
    information = header.find(".//Metadata/Information")
    found = [_optics(information, one) for one in information.iterfind("Image/Dimensions/Channels/Channel")]
    assert [one["excitation"] for one in found] == [561, 488, 405, 639]
    # The diameters in the sample are in the ratio of the file's physical ones.
    ratios = [one["pinhole"] * one["emission"] for one in found] / np.array([57.28, 49.66, 43.28, 43.28])
    np.testing.assert_allclose(ratios, ratios[1], rtol=0.01)
    assert found[1]["pinhole"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("name", "modes", "index"),
    [
        ("field_files/tiles_z.czi", ("confocal", "transmitted"), 1.333),
        ("field_files/CD_s_1_t_3_c_2_z_5.czi", ("deconvolved",) * 2, 1.33),
        ("formats_vendor/toxo.dv", ("widefield",) * 2, 1.515),
        ("formats_vendor/cluster.nd2", ("confocal",) * 2, 1),
    ],
)
def test_a_file_says_how_it_was_recorded(data, name, modes, index):
    metadata = td.io.read(data / name, lazy=True).metadata
    assert (metadata["modes"], metadata["optics"][0]["index"]) == (modes, index)


@pytest.mark.parametrize(
    ("objective", "index"),
    [
        ("Plan Apo 60x WI DIC H", 1.333),
        ("Apo LWD 25x 1.10W", 1.333),
        ("60x Silicone Oil", 1.406),
        ("LWD", None),
    ],
)
def test_an_objectives_name_gives_its_immersion(objective, index):
    assert channel_optics(na=1.1, index=1.0, medium=objective).get("index") == index


def test_a_wavelength_scan_has_a_channel_for_each_step(data):
    path = data / "field_files" / "wavelength-sweep.lif"
    image = td.io.read(path, part="x_y_z_t_lambdaEmi")
    np.testing.assert_array_equal(image, pytest.importorskip("liffile").imread(path, 2))
    assert (image.axes, image.channels[1]) == ("TCZYX", "557.5 nm")
    np.testing.assert_allclose(
        [one["emission"] for one in image.metadata["optics"]], 552.5 + 5 * np.arange(10)
    )
    optics = td.io.read(path, part="x_y_lambdaExc").metadata["optics"]
    np.testing.assert_allclose([one["excitation"] for one in optics], 490 + 5 * np.arange(15))


def test_a_tile_scan_keeps_its_tiles_and_their_positions(data, tmp_path):
    image = td.io.read(data / "field_files" / "PR2729_mosaic.lif")
    td.io.write(tmp_path / "a.ome.tif", image)
    planes = (
        pytest.importorskip("ome_types")
        .from_tiff(tmp_path / "a.ome.tif", validate=True)
        .images[0]
        .pixels.planes
    )
    places = {one.the_t: (round(one.position_x), round(one.position_y)) for one in planes}
    assert image.axes == "TMCZYX" and len(places) == 8
    assert places[0] == places[4] and np.allclose(np.subtract(places[3], places[0]), 132.8, atol=1)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.ome.zarr"])
@pytest.mark.parametrize("axes", ["TMCZYX", "MCZYX", "MYX", "MTZYX", "QTZYX"])
def test_tiles_voxels_and_optics_survive_the_round_trip(tmp_path, name, axes):
    shape = [{"T": 2, "M": 3, "Q": 3, "C": 2, "Z": 4, "Y": 5, "X": 6}[axis] for axis in axes]
    count, spacing = 2 if "C" in axes else 1, {"Z": (0.3, "µm"), "Y": (0.1, "µm"), "X": (0.1, "µm")}
    optics = {"optics": ({"na": 1.2, "pinhole": 0.8},) * count, "modes": ("confocal",) * count}
    image = td.io.Image(np.arange(np.prod(shape), dtype="u2").reshape(shape), axes, spacing, (), optics)
    td.io.write(tmp_path / name, image)
    back = td.io.read(tmp_path / name)
    np.testing.assert_array_equal(back.transpose(axes.replace("Q", "M")), image)
    assert sorted(back.axes) == sorted(axes.replace("Q", "M")) and back.spacing == image.spacing
    assert {key: back.metadata[key] for key in optics} == optics


def test_a_czis_colours_are_turned_to_rgb(tmp_path):
    czi, colours = pytest.importorskip("pylibCZIrw.czi"), np.moveaxis(PIXELS[0], 0, -1).copy()
    with czi.create_czi(str(tmp_path / "colour.czi")) as file:
        file.write(colours)
    np.testing.assert_array_equal(td.io.read(tmp_path / "colour.czi").data, colours[..., ::-1])


def test_an_mrc_file_keeps_its_order_of_axes(tmp_path):
    with pytest.importorskip("mrcfile").new(tmp_path / "map.mrc", PIXELS[0]) as file:
        file.voxel_size = (1000, 2000, 3000)
        file.header.mapc, file.header.maps = 3, 1
    image = td.io.read(tmp_path / "map.mrc")
    np.testing.assert_array_equal(image.data, PIXELS[0].T)
    assert (image.axes, micrometres(image)) == ("ZYX", [0.3, 0.2, 0.1])


def test_a_missing_reader_is_named_with_its_install_command(tmp_path, monkeypatch):
    (tmp_path / "cells.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(99))
    monkeypatch.setitem(sys.modules, "nd2", None)
    with pytest.raises(ImportError, match=r"needs nd2.*pip install 'torchdeblur\[microscopy\]'"):
        td.io.read(tmp_path / "cells.nd2")


def test_ome_states_its_optics(tmp_path):
    channel = {"EmissionWavelength": [0.52], "EmissionWavelengthUnit": ["µm"], "PinholeSize": [31.72]}
    header = tifffile.OmeXml()
    header.addimage(np.uint16, (3, 5, 7), (3, 1, 1, 5, 7, 1), axes="ZYX", Channel=channel)
    lens = '<Objective ID="Objective:0" LensNA="1.2" Immersion="Water" NominalMagnification="60"/>'
    text = header.tostring().replace("<Image ", f'<Instrument ID="Instrument:0">{lens}</Instrument><Image ')
    tifffile.imwrite(
        tmp_path / "a.ome.tif", PIXELS[0], description=text.encode(), metadata=None, photometric=1
    )
    (optics,) = td.io.read(tmp_path / "a.ome.tif").metadata["optics"]
    assert optics == pytest.approx({"na": 1.2, "index": 1.333, "emission": 520, "pinhole": 1}, rel=1e-3)
    # A Leica's or a Zeiss's scan head magnifies again, by a factor that the file does not state.
    text = text.replace("<Objective ", '<Microscope Manufacturer="Leica"/><Objective ')
    tifffile.imwrite(
        tmp_path / "b.ome.tif", PIXELS[0], description=text.encode(), metadata=None, photometric=1
    )
    assert td.io.read(tmp_path / "b.ome.tif").metadata["optics"][0].keys() == {"na", "index", "emission"}
