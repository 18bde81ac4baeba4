"""Microscope makers' files, against the whole arrays of their readers and against files that they write."""

import pickle
import sys

import numpy as np
import pytest
import tifffile

import torchdeblur as td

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
