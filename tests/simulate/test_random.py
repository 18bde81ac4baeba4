"""Random crops, PSFs and scenes, and noise that is drawn on the device."""

from typing import get_args

import numpy as np
import PIL.Image
import pytest
import torch
from scipy import stats

import torchdeblur as td
from tests.scenes import photograph
from torchdeblur.simulate.psfs import Family
from torchdeblur.simulate.scenes import SceneKind


@pytest.mark.parametrize("family", get_args(Family))
def test_psfs_have_unit_sum_and_their_own_support(family, device):
    psfs = td.simulate.random_psfs(6, [9, 21] * 3, [family], seed=1, device=device)
    assert psfs.device.type == device.type and psfs.shape == (6, 1, 21, 21)
    psfs = psfs.cpu()
    torch.testing.assert_close(psfs, td.simulate.random_psfs(6, [9, 21] * 3, [family], seed=1))
    torch.testing.assert_close(psfs.sum((1, 2, 3)), torch.ones(6))
    torch.testing.assert_close(psfs[::2, :, 6:15, 6:15].sum((1, 2, 3)), torch.ones(3))
    assert psfs.min() >= 0 and not torch.equal(psfs[1], psfs[3])


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_a_gaussian_is_scipys_and_suits_its_support(dims):
    for psf in td.simulate.random_psfs(5, 21, ["gaussian"], spatial_dims=dims).double():
        profile = psf.reshape(21, -1).sum(1).numpy()
        sigma = (2 * np.log(profile[10] / profile[11])) ** -0.5
        expected = stats.norm.pdf(np.arange(21), 10, sigma)
        np.testing.assert_allclose(profile, expected / expected.sum(), atol=1e-5)
        assert 21 / 14 <= sigma <= 21 / 6


def test_a_family_that_is_named_twice_is_drawn_twice_as_often():
    psfs = td.simulate.random_psfs(900, 9, ["disk", "disk", "lorentzian"])
    assert (psfs[:, 0, 0, 0] == 0).float().mean() == pytest.approx(2 / 3, abs=0.05)


def test_a_perturbed_psf_has_the_error_asked_for():
    psfs = torch.ones(2, 1, 41, 41) / 41**2
    found = td.simulate.perturb_psfs(psfs, torch.tensor([0, 0.2]))
    torch.testing.assert_close(found[0], psfs[0])
    assert found[1].log().std() == pytest.approx(0.2, rel=0.06) and found[1].sum() == pytest.approx(1)


def test_crops_are_windows_at_every_place_and_in_all_eight_turns(device):
    image = torch.arange(20.0).reshape(4, 5)
    found = td.simulate.random_crops([image.to(device)] * 600, (3, 3), turn=True).cpu()
    windows = np.lib.stride_tricks.sliding_window_view(image.numpy(), (3, 3)).reshape(-1, 3, 3)
    expected = [np.rot90(side, k) for window in windows for side in (window, window.T) for k in range(4)]
    assert {one.tobytes() for one in found.numpy()} == {one.tobytes() for one in expected}


def test_zoomed_crops_keep_their_order_and_are_reduced_as_pillow_reduces(device):
    image = photograph(32)
    images = [image + index if index % 3 else image[:16, :16] + index for index in range(60)]
    found = td.simulate.random_crops(images, (16, 16), zoom=0.5, seed=0, device=device).cpu()
    found = found - torch.arange(60)[:, None, None]
    torch.testing.assert_close(found[::3], image[:16, :16].expand(20, -1, -1))
    halved = np.array(PIL.Image.fromarray(image.numpy()).resize((16, 16), PIL.Image.BICUBIC))
    halved = torch.from_numpy(halved).clamp(image.min(), image.max())
    assert 3 <= ((found - halved).abs().amax((1, 2)) < 1e-4).sum() <= 16


@pytest.mark.parametrize("kind", get_args(SceneKind))
def test_scenes_differ_and_a_seed_gives_the_same_on_any_device(kind, device):
    found = td.simulate.random_scenes(4, 64, kind, seed=0, device=device).cpu()
    assert (found - td.simulate.random_scenes(4, 64, kind, seed=0)).abs().mean() < 1e-4
    assert found.shape == (4, 3, 64, 64) and found.min() >= 0 and found.max() <= 1
    assert found.diff().abs().max() > 0.1 and not torch.equal(found[0], found[1])


def test_photons_that_are_counted_on_the_device_have_poissons_moments(device):
    means = torch.tensor([0.5, 20, 1e10])
    counts = td.simulate.poisson_noise(means[:, None, None].expand(-1, 300, 300).to(device), photons=1)
    for sample, mean in zip(counts.cpu().double().flatten(1).numpy(), means.tolist(), strict=True):
        assert sample.mean() == pytest.approx(mean, rel=0.02)
        assert sample.var() == pytest.approx(mean, rel=0.03)
        assert stats.skew(sample) == pytest.approx(mean**-0.5, abs=0.06)


def test_photographs_take_no_read_and_no_more_operations_for_more_samples():
    simulated = pytest.importorskip("benchmarks.simulated")
    totals = []
    with simulated.Simulation() as log, td.no_host_reads():
        image = torch.rand(3, 50, 60).to(simulated.DEVICE)
        for count in (2, 4, 40):  # The first round uploads the constants.
            levels = torch.full((count,), 80).to(simulated.DEVICE)
            log.clear()
            scenes = td.simulate.random_crops([image] * count, (24, 24), turn=True)
            psfs = td.simulate.random_psfs(count, 9, device=simulated.DEVICE)
            td.simulate.photograph(scenes, psfs, photons=10 * levels, quality=levels)
            totals.append(log.totals())
    assert totals[1] == totals[2]
    _, reads, uploads = totals[2]
    assert reads == 0 and uploads <= 2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: td.simulate.random_psfs(2, 8), "must be odd"),
        (lambda: td.simulate.random_psfs(2, [9]), "one for each of 2"),
        (lambda: td.simulate.random_psfs(2, 9, "disk"), "list of names"),
        (lambda: td.simulate.random_psfs(2, 9, spatial_dims=3), "shake is 2-D"),
        (lambda: td.simulate.random_crops([], (4, 4)), "need an image"),
        (lambda: td.simulate.random_crops([torch.ones(3, 9)], (4, 4)), "holds no crop"),
        (lambda: td.simulate.random_crops([torch.ones(9, 9), torch.ones(3, 9, 9)], (4, 4)), "image 1"),
        (lambda: td.simulate.random_crops([torch.ones(9, 9)], (4, 4), zoom=2), "at most 1"),
        (lambda: td.simulate.random_scenes(1, 8, "cats"), "kind must be"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
