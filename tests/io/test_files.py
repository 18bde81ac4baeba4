import errno
import sys

import numpy as np
import pytest
import torch

import torchdeblur as td
from torchdeblur import io
from torchdeblur.io import lazy, memory

PLANE = np.random.default_rng(0).integers(0, 256, (64, 80), dtype=np.uint8)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr", "a.ome.zarr", "a.fits", "a.npy"])
def test_random_images_make_the_round_trip(tmp_path, name, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK_BYTES", 100)
    rng = np.random.default_rng(1)
    for _ in range(12):
        axes = "".join(rng.permutation(list("TZC"))[: rng.integers(4)]) + "YX"
        shape = [*rng.integers(2, 4, len(axes) - 2), *rng.integers(5, 9, 2)]
        pixels = rng.uniform(0, 100, shape).astype(rng.choice(["uint8", "int16", "float32", "float64"]))
        spacing = {axis: io.Step(rng.integers(1, 9) / 8, "µm") for axis in "ZYX"}
        image = io.Image(pixels, axes, spacing)
        io.write(tmp_path / name, image)
        back = io.read(tmp_path / name)
        if name != "a.npy":
            assert back.spacing == image.spacing
            back = back.transpose(axes)
            assert back.axes == axes
        np.testing.assert_array_equal(back.data, pixels, strict=True)


@pytest.mark.parametrize("suffix", [".tif", ".npy", ".zarr", ".fits"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 6, 7), (4, 1, 6, 7), (1, 6, 7), (6, 7, 1), (5, 4, 3)])
def test_bare_arrays_keep_their_shape(tmp_path, suffix, shape):
    pixels = torch.rand(shape, requires_grad=True)
    io.write(tmp_path / f"a{suffix}", pixels)
    np.testing.assert_array_equal(io.read(tmp_path / f"a{suffix}"), pixels.detach().numpy(), strict=True)


@pytest.mark.parametrize("suffix", [".tif", ".png", ".jpg", ".fits", ".npy"])
@pytest.mark.parametrize("fraction", [0, 0.002, 0.6])
def test_an_empty_or_cut_off_file_is_named(tmp_path, suffix, fraction):
    path = tmp_path / f"a{suffix}"
    io.write(path, PLANE)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cannot read .*a{suffix}"):
        io.read(path)


def test_content_decides_the_format_not_the_name(tmp_path):
    io.write(tmp_path / "a.png", PLANE)
    np.testing.assert_array_equal(io.read((tmp_path / "a.png").rename(tmp_path / "a.jpg")), PLANE)


def test_floats_in_a_picture(tmp_path):
    path = tmp_path / "a.png"
    for pixels in [PLANE / 255, PLANE + 0.2, torch.tensor(PLANE / 255)[None, None]]:
        io.write(path, pixels)
        np.testing.assert_array_equal(io.read(path), PLANE, strict=True)
    io.write(path, np.stack([PLANE] * 3) * 200.0)
    np.testing.assert_array_equal(io.read(path).data[..., 2], PLANE.astype(np.uint16) * 200, strict=True)
    with pytest.warns(td.DeblurWarning, match="multiplied by"):
        io.write(path, PLANE * 1e6)
    with pytest.raises(ValueError, match="one grey or colour picture"):
        io.write(path, np.zeros((5, 8, 8)))


def test_a_given_type_clips_with_a_warning_and_never_wraps(tmp_path):
    with pytest.warns(td.DeblurWarning, match="50.0% .* clipped"):
        io.write(tmp_path / "a.tif", np.array([[-5, 0.6], [254.4, 300]]), dtype="uint8")
    assert io.read(tmp_path / "a.tif").data.tolist() == [[0, 1], [254, 255]]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.tif"
    path.write_bytes(b"old")
    with pytest.raises(OSError, match=r"cannot write .*a.tif: No space"), io.atomic_output(path) as temporary:
        temporary.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")
    with pytest.raises(FileExistsError):
        io.write(path, PLANE, overwrite=False)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_an_ordinary_folder_is_never_replaced(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(IsADirectoryError):
        io.write(tmp_path / "mine.zarr", PLANE)


def test_a_file_larger_than_memory_is_refused_but_can_be_read_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**8)
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (100, 1000, 1000))
    with pytest.raises(MemoryError, match=r"400 MB.*max_memory="):
        io.read(tmp_path / "a.npy")
    assert io.read(tmp_path / "a.npy", lazy=True).data[50, :10].shape == (10, 1000)


def test_a_missing_extra_is_named_with_its_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ImportError, match=r"pip install 'torchdeblur\[fits\]'"):
        io.write(tmp_path / "a.fits", PLANE)


def test_a_folder_lists_in_natural_order(tmp_path):
    for name in ["f10.png", "f2.png", ".f1.png", "f3.zarr", "notes.txt"]:
        io.write(tmp_path / name, PLANE)
    assert [path.name for path in io.list_images(tmp_path)] == ["f2.png", "f3.zarr", "f10.png"]
