"""Colour pictures and cameras' files: the choice of network, linear light, and blind deblurring in tiles."""

import numpy as np
import pytest
import pywt.data
import torch

import torchdeblur as td
from benchmarks.photographs import camera_file
from torchdeblur._utils import srgb
from torchdeblur.cli import main
from torchdeblur.noise.features import gather_evidence
from torchdeblur.noise.rule import predict_decoding

GREY = torch.from_numpy(pywt.data.camera()[::2, ::2] / 510 + pywt.data.camera()[1::2, 1::2] / 510).float()
SCENE = 0.1 + 0.8 * GREY ** torch.tensor([0.8, 1.0, 1.5])[:, None, None]
PART, SHAKE = SCENE[:, 40:140, 80:180], td.psf.motion(9, 30)


def shot(path, scene=PART, psf=SHAKE, **keywords):
    light = td.simulate.poisson_noise(td.simulate.blur(srgb.decode(scene), psf), photons=4000, seed=0)
    return camera_file(srgb.encode(light), path, 92, **keywords)


def edited(path, scene=PART, **keywords):
    picture = td.simulate.gaussian_noise(td.simulate.blur(scene, SHAKE), sigma=0.005, seed=0)
    return camera_file(picture, path, 92, **keywords)


def psnr(pixels, scene=PART):
    image = torch.as_tensor(np.array(pixels)).movedim(-1, 0) / 255
    return float(td.metrics.aligned_psnr(image, td.simulate.visible(scene, SHAKE), margin=8).mean())


@pytest.mark.parametrize("labelled", [True, False])
def test_a_cameras_file_is_restored_in_linear_light_with_or_without_exif(labelled, tmp_path):
    path = shot(tmp_path / "photo.jpg", labelled=labelled)
    done, encoded = td.restore(path, SHAKE), td.restore(path, SHAKE, linear=False)
    assert done.method == encoded.method == "unrolled"
    assert "linear light" in done.notes[0] and "linear" not in " ".join(encoded.notes)
    assert psnr(done.image.data) > max(psnr(td.io.read(path).data) + 4, psnr(encoded.image.data) + 1)
    np.testing.assert_array_equal(done.image.data, td.deblur(td.io.read(path).data, SHAKE, linear=True))


@pytest.mark.parametrize("labelled", [True, False])
def test_a_picture_that_was_blurred_after_encoding_is_restored_as_it_is_stored(labelled, tmp_path):
    path = edited(tmp_path / "photo.jpg", labelled=labelled)
    done, forced = td.restore(path, SHAKE), td.restore(path, SHAKE, linear=True)
    assert "after it was encoded" in done.notes[0] and "linear light" not in " ".join(done.notes)
    np.testing.assert_array_equal(done.image.data, td.deblur(path, SHAKE, linear=False))
    assert psnr(done.image.data) > psnr(forced.image.data) + 1


@pytest.mark.parametrize("save", [shot, edited])
def test_the_encoding_is_told_with_no_psf_too(save, tmp_path):
    scene = SCENE[1, 20:200, 50:230]
    done = td.restore(save(tmp_path / "photo.jpg", scene, labelled=False), psf_size=15)
    assert ("linear light" in done.notes[0]) == (save is shot)


def test_a_sharp_picture_without_exif_is_searched_once_and_comes_back_as_it_was(tmp_path, monkeypatch):
    path, search = camera_file(PART, tmp_path / "photo.jpg", 92, labelled=False), td.BlindMotion.judge_blur
    searches = []
    monkeypatch.setattr(td.BlindMotion, "judge_blur", lambda *a, **k: searches.append(1) or search(*a, **k))
    with pytest.warns(td.DeblurWarning, match="sharp already"):
        np.testing.assert_allclose(td.deblur(path, psf_size=15), td.io.read(path).data, atol=1e-3)
    assert len(searches) == 1


def test_a_blur_that_is_declined_in_linear_light_is_sought_in_the_picture_as_it_is_stored(data):
    path = data / "blurry_photos" / "flower.jpg"
    done = td.restore(path)
    assert not any(note.is_warning for note in done.notes)
    before, after = (np.diff(np.asarray(one.data, float), axis=1) for one in (td.io.read(path), done.image))
    assert np.percentile(abs(after), 99) > 1.5 * np.percentile(abs(before), 99)


@pytest.mark.parametrize("psf", [SHAKE, td.psf.disk(3), td.psf.box(6)], ids=["line", "disk", "even"])
def test_the_gain_of_linear_light_follows_the_curve_under_which_the_blur_acted(psf):
    pictures = torch.stack(
        [td.simulate.blur(PART[1] ** power, psf) ** (1 / power) for power in (1, 1.6, 2.2)]
    )
    pictures = td.simulate.gaussian_noise(pictures, sigma=0.003, seed=0)
    found = predict_decoding(
        gather_evidence(pictures, torch.ones_like(pictures), psf[None]).features
    ).tolist()
    assert found == sorted(found) and found[0] < 0 < found[2]


def test_clipped_lights_do_not_speak_against_linear_light(tmp_path):
    scene = PART.clone()
    scene[:, 20:23, 30:33] = scene[:, 60:63, 70:73] = 4
    assert "linear light" in td.restore(shot(tmp_path / "photo.jpg", scene), SHAKE, method="wiener").notes[0]


@pytest.mark.parametrize("labelled", [True, False])
def test_exif_decides_where_the_pixels_cannot(labelled, tmp_path):
    small, whole = (
        shot(tmp_path / f"{side}.jpg", PART[:, :side, :side], labelled=labelled) for side in (28, 100)
    )
    for path, keywords in ((small, {}), (whole, {"inspect": False})):
        assert ("linear light" in td.restore(path, SHAKE, method="wiener", **keywords).notes[0]) == labelled


@pytest.mark.parametrize("noise", ["auto", "gaussian"])
def test_a_stated_noise_holds_in_linear_light(noise):
    y, sigma = td.simulate.photograph(PART[:, :64, :64], SHAKE, seed=0), 0.01
    network = td.load("unrolled-colour", noise="camera" if noise == "auto" else noise)
    expected = srgb.encode(network(srgb.decode(y), SHAKE, sigma=sigma).relu()).detach()
    found = td.deblur(y, SHAKE, linear=True, noise=noise, sigma=sigma, inspect=False)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


def test_a_cameras_grey_file_gets_the_same_network(tmp_path):
    path, truth = shot(tmp_path / "photo.jpg", PART[1]), td.simulate.visible(PART[1], SHAKE)
    done = td.restore(path, SHAKE)
    before, after = (
        td.metrics.psnr(torch.tensor(x.data) / 255, truth) for x in (td.io.read(path), done.image)
    )
    assert done.method == "unrolled" and after > before + 3


def test_a_dark_side_and_a_bright_one_are_not_taken_for_banding(tmp_path):
    done = td.restore(shot(tmp_path / "photo.jpg", SCENE[:, 20:200, 50:230]), SHAKE, method="wiener")
    assert "Offsets" not in " ".join(done.notes)


def test_the_command_can_turn_linear_light_off(tmp_path):
    path, output = shot(tmp_path / "photo.jpg"), tmp_path / "out.tif"
    arguments = ["--psf", "motion:9,30", "--method", "wiener", "--dtype", "float32", "--no-linear"]
    assert main(["deblur", str(path), "-o", str(output), *arguments]) == 0
    expected = td.deblur(td.io.read(path).data, "motion:9,30", method="wiener")
    np.testing.assert_allclose(td.io.read(output).data, expected, atol=0.01)


@pytest.mark.parametrize("keywords", [{"sigma": 2.0}, {"measurement": True}, {"background": 3}])
def test_numbers_in_the_files_units_keep_it_as_it_is(keywords, tmp_path):
    done = td.restore(shot(tmp_path / "photo.jpg"), SHAKE, method="wiener", **keywords)
    assert "linear" not in " ".join(done.notes)


def test_a_batch_tells_a_cameras_file_from_one_that_was_edited(tmp_path):
    (folder := tmp_path / "in").mkdir()
    shot(folder / "camera.jpg", labelled=False)
    edited(folder / "drawn.jpg")
    td.restore_files(folder, SHAKE, output=tmp_path / "out", method="wiener")
    for name, linear in (("camera", True), ("drawn", False)):
        td.restore(
            folder / f"{name}.jpg", SHAKE, output=tmp_path / f"{name}.jpg", method="wiener", linear=linear
        )
        together, alone = (
            td.io.read(next(place.glob(f"{name}.*"))).data for place in (tmp_path / "out", tmp_path)
        )
        assert np.abs(together.astype(float) - alone).mean() < 1.5


def test_three_unrelated_planes_are_not_taken_for_colour():
    planes = torch.stack([PART[1], PART[1].T, PART[1].flip(0)])
    colour, unrelated = (td.simulate.blur(scene, SHAKE) for scene in (PART, planes))
    assert [td.choose(y, SHAKE).solver.ties_channels for y in (colour, unrelated)] == [True, False]
    both = td.deblur(torch.stack([colour, unrelated]), SHAKE)
    torch.testing.assert_close(both[0], td.deblur(colour, SHAKE), atol=1e-3, rtol=0)
    torch.testing.assert_close(both[1], td.deblur(unrelated, SHAKE), atol=1e-3, rtol=0)


def test_a_burst_of_cameras_files_is_fused_in_linear_light(tmp_path):
    paths = [
        shot(tmp_path / f"{angle}.jpg", PART[:, :60, :60], td.psf.motion(5, angle, 7)) for angle in (0, 90)
    ]
    done, asked = (td.fuse(paths, psf_size=7, iterations=3, linear=linear) for linear in (None, True))
    assert "linear light" in done.notes[0]
    np.testing.assert_array_equal(done.image.data, asked.image.data)


def test_a_large_photograph_is_deblurred_blindly_in_tiles(tmp_path):
    scene = SCENE[:, 20:200, 50:230]
    path = shot(tmp_path / "photo.jpg", scene)
    whole, tiled = (td.restore(path, psf_size=15, tile=tile) for tile in (None, 100))
    assert tiled.method == "blindmotion" and any(line.startswith("Tiles: ") for line in tiled.notes)
    torch.testing.assert_close(tiled.psf, whole.psf, rtol=0, atol=1e-3)
    assert psnr(whole.image.data, scene) > psnr(td.io.read(path).data, scene) + 3
    assert psnr(tiled.image.data, scene) == pytest.approx(psnr(whole.image.data, scene), abs=0.3)


def test_sharp_pictures_come_back_from_their_tiles_as_they_were():
    y = torch.stack([GREY[:128, 64:192], GREY[100:228, 64:192]])[:, None]
    with pytest.warns(td.DeblurWarning, match="unchanged"):
        torch.testing.assert_close(td.deblur(y, psf_size=9, tile=64), y, rtol=0, atol=1e-4)
