"""No write loses, mixes or exposes a user's file."""

import os
import stat
import threading
from functools import partial

import numpy as np
import pytest
import tifffile
import torch
from matplotlib.figure import Figure
from PIL import Image as Picture
from torchdeblur.training.metrics_log import MetricsLog
from torchdeblur.training.resume import SafeCheckpoints

import torchdeblur as td
from tests.disks import contents, full_disk
from torchdeblur import io
from torchdeblur._utils.errors import spelling
from torchdeblur.io import animation, atomic, echoes
from torchdeblur.io.locks import locked, locked_folder
from torchdeblur.io.recognition import _SUFFIXES, READ_ONLY
from torchdeblur.report.saving import save_figure

PLANE = np.random.default_rng(0).integers(0, 256, (64, 80), dtype=np.uint8)
STACK = io.Image(np.stack([PLANE, PLANE[::-1]]), "ZYX", {"Z": (0.3, "µm")})


def _figure(path):
    figure = Figure(figsize=(1, 1))
    figure.figimage(PLANE)
    save_figure(path, figure)


IMAGES = [suffix for suffixes in _SUFFIXES.values() for suffix in suffixes.split() if suffix not in READ_ONLY]
WRITERS = {
    **{f"image{suffix}": partial(io.write, image=PLANE) for suffix in IMAGES},
    **{f"stack{suffix}": partial(io.write, image=STACK) for suffix in (".tif", ".ome.tif", ".ome.zarr")},
    **{
        f"echoes{suffix}": partial(echoes.write, arrays={"iq": PLANE * (1 + 1j)}, overwrite=True)
        for suffix in echoes.SUFFIXES
    },
    **{f"figure{suffix}": _figure for suffix in (".png", ".jpg", ".pdf", ".svg")},
    "clip.gif": partial(
        animation.write, clip=io.Image(STACK.data, "TYX"), source=PLANE.dtype, overwrite=True
    ),
    "last.ckpt": partial(SafeCheckpoints().save_checkpoint, {"weights": torch.ones(99)}),
    "module.safetensors": lambda path: td.save(td.AALR(3, learnable=True), path),
}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_is_an_error_and_leaves_the_old_output(name, tmp_path):
    WRITERS[name](tmp_path / name)
    before = contents(tmp_path)
    size = max(len(content) for content in before.values() if content)
    # A few bytes short, and not one: a header may hold a time, so sizes vary a little.
    for room in (0, size // 2, size - 8):
        with pytest.raises(OSError, match=f"cannot write .*{name}"), full_disk(room):
            WRITERS[name](tmp_path / name)
        assert contents(tmp_path) == before


def test_a_full_disk_leaves_the_log_of_a_run(tmp_path):
    log = MetricsLog(tmp_path, "curves")
    log.log_metrics({"score": 20.5}, 0)
    log.log_metrics({"loss": 0.25}, 9)
    with pytest.raises(OSError, match=r"cannot write .*metrics\.csv"), full_disk(20):
        log.log_metrics({"score": 21.5}, 9)
    path = tmp_path / "curves" / "version_0" / "metrics.csv"
    assert path.read_text().split() == ["score,step", "20.5,0"]
    log.finalize("success")
    assert path.read_text().split() == ["loss,score,step", ",20.5,0", "0.25,,9", ",21.5,9"]


@pytest.mark.parametrize("name", WRITERS)
def test_a_replaced_output_keeps_its_permissions(name, tmp_path, usual_umask):
    path = tmp_path / name
    WRITERS[name](path)
    assert mode(path) == (0o755 if path.is_dir() else 0o644)
    for part in (path, *path.rglob("*")):
        part.chmod(0o750 if part.is_dir() else 0o640)
        os.utime(part, (0, 0))
    WRITERS[name](path)
    for part in (path, *path.rglob("*")):
        assert mode(part) == (0o750 if part.is_dir() else 0o640)
        assert part.stat().st_mtime > 0


def test_only_its_owner_can_reach_a_temporary_file(tmp_path, usual_umask):
    with io.atomic_output(tmp_path / "a.txt") as temporary:
        temporary.write_text("private")
        assert mode(temporary.parent) == 0o700


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give a file to any group")
def test_a_groups_rights_never_pass_to_another_group(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    path = tmp_path / "a.tif"
    path.touch()
    os.chown(path, 1234, 1234)
    path.chmod(0o660)
    io.write(path, PLANE)
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (1234, 1234, 0o660)
    monkeypatch.setattr(os, "chown", refuse)
    io.write(path, PLANE)
    assert mode(path) == 0o600


def test_an_output_that_another_run_holds_is_not_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "_LOCK_WAIT_SECONDS", 0)
    path, errors = tmp_path / ("a" * 250 + ".npy"), []

    def other_run():
        with pytest.raises(OSError, match="another run is writing") as caught:
            io.write(path, PLANE + 1)
        errors.append(caught)

    with locked(path):
        io.write(path, PLANE)
        (thread := threading.Thread(target=other_run)).start()
        thread.join()
    assert errors and list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(np.load(path), PLANE)


def test_a_locked_folder_admits_nobody_and_leaves_no_trace(tmp_path):
    folder = tmp_path / "runs" / "first"
    with locked_folder(folder), pytest.raises(OSError, match="another run"), locked_folder(folder):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "uint32", "int64", "uint64"])
def test_floats_up_to_one_fill_an_integer_type(dtype, tmp_path):
    io.write(tmp_path / "a.tif", PLANE / 255, dtype=dtype)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        stored, description = file.asarray(), file.pages[0].description
    assert stored.dtype == dtype and "multiplied by" in description
    np.testing.assert_allclose(stored / np.iinfo(dtype).max, PLANE / 255, atol=2e-5)


def test_floats_up_to_one_as_a_16_bit_picture(tmp_path):
    io.write(tmp_path / "a.png", PLANE / 255, dtype="uint16")
    np.testing.assert_array_equal(Picture.open(tmp_path / "a.png"), PLANE.astype(int) * 257)


@pytest.mark.parametrize(("scale", "star"), [(1e-9, 0), (0.002, 30)], ids=["tiny", "sharpened star"])
def test_faint_floats_are_not_rounded_away(scale, star, tmp_path):
    pixels = PLANE * scale
    pixels[5, 5] += star
    with pytest.warns(td.DeblurWarning, match="multiplied by"):
        io.write(tmp_path / "a.npy", pixels, dtype="uint16")
    np.testing.assert_allclose(np.load(tmp_path / "a.npy") / 65535, pixels / pixels.max(), atol=1e-5)


def test_counts_keep_their_units(tmp_path):
    sparse = np.zeros((64, 64))
    sparse[::16, ::16] = 300.3
    for pixels, keywords in [
        (PLANE + 0.2, {}),
        (np.eye(8), {}),
        (sparse, {}),
        (PLANE / 200, {"rescale": False}),
    ]:
        io.write(tmp_path / "a.npy", pixels, dtype="uint16", **keywords)
        np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.rint(pixels))


@pytest.mark.parametrize("dtype", ["uint12", "complex64", str])
def test_a_type_that_is_none_is_bad_input(dtype, tmp_path):
    with pytest.raises(td.InputError, match="dtype must be"):
        io.write(tmp_path / "a.tif", PLANE, dtype=dtype)


def test_messages_name_options_as_the_caller_spells_them(tmp_path):
    np.savez(path := tmp_path / "a.npz", one=PLANE, two=PLANE)
    io.write(tmp_path / "a.tif", PLANE)
    calls = {
        "part": partial(io.read, path),
        "overwrite": partial(io.write, tmp_path / "a.tif", PLANE, overwrite=False),
    }
    for name, call in calls.items():
        with pytest.raises((td.InputError, FileExistsError), match=f" {name}="):
            call()
        with pytest.raises((td.InputError, FileExistsError), match=f" --{name}"), spelling(flags=True):
            call()


def test_a_callers_bug_is_not_blamed_on_an_open_file(tmp_path):
    np.save(tmp_path / "a.npy", PLANE)
    with pytest.raises(KeyError), echoes.opened(tmp_path / "a.npy") as arrays:
        arrays.entries["absent"]
