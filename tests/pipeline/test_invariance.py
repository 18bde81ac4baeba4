"""An array, its file, a batch and tiles give one result, at any memory limit."""

import numpy as np
import pytest
import torch
from astropy.nddata import CCDData

import torchdeblur as td
from tests.psf.fields import star_field
from tests.scenes import G, observed, photograph
from torchdeblur.pipeline import windows

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")


def agreement(found, expected):
    """The PSNR of one result against another."""
    error = np.mean((np.asarray(found, float) - np.asarray(expected, float)) ** 2)
    return 10 * np.log10(np.ptp(np.asarray(expected)) ** 2 / max(error, 1e-30))


def flawed(y, rng):
    """With hot pixels, a hole, and a fill that is larger than a block."""
    y = np.array(y, np.float32)
    y[(..., *rng.integers(0, y.shape[-2:], (12, 2)).T)] = 4 * y.max()
    y[..., :70, :70], y[..., 100:103, 20:24] = -y.max(), np.nan
    return y


def counts(rng, side=144):
    return rng.poisson(500 * observed(side)[1].clamp_min(0).numpy())


CASES = {
    "photograph": lambda rng: (flawed(observed(144, sigma=0.01, seed=1)[1], rng), G, {}),
    "counts": lambda rng: (flawed(counts(rng) + 100, rng), G, {"background": 100}),
    "stars": lambda rng: (flawed(star_field((144, 144), 30, 1.5), rng), G, {"saturation": 1e9}),
    "colour": lambda rng: (
        np.stack([observed(96, sigma=0.01, seed=n)[1] ** 2 * (n + 1) / 3 for n in range(3)]),
        G,
        {},
    ),
    "volume": lambda rng: (star_field((12, 48, 48), 9, 1.0), "gaussian:1,1,1", {"iterations": 10}),
    "series": lambda rng: (
        np.stack([counts(rng, 72) for _ in range(2)]),
        G,
        {"axes": "TYX", "method": "aalr"},
    ),
    "weights": lambda rng: (
        counts(rng),
        G,
        {"method": "tv", "mask": rng.uniform(1, 2, (144, 144)) * np.arange(9, 153)},
    ),
    "variance": lambda rng: (y := counts(rng), G, {"method": "boa", "variance": y + 9.0}),
    "too wide": lambda rng: (observed(144)[1].numpy(), td.psf.gaussian(2.3), {"method": "rl"}),
}


@pytest.mark.parametrize("block", [windows.BLOCK_PIXELS, 2**12], ids=["one block", "many blocks"])
@pytest.mark.parametrize("name", CASES)
def test_every_door_gives_one_result(name, block, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "BLOCK_PIXELS", block)
    y, psf, keywords = CASES[name](np.random.default_rng(0))
    (tmp_path / "in").mkdir()
    td.io.write(tmp_path / "in" / "a.npy", y)
    td.io.write(tmp_path / "in" / "b.npy", y[..., ::-1])
    td.io.write(tmp_path / "y.tif", y)
    whole = td.restore(y, psf, **keywords)
    assert td.choose(y, psf, **keywords).method == whole.method

    doors = {
        "its file": td.restore(tmp_path / "in" / "a.npy", psf, **keywords),
        "tiles": td.restore(torch.from_numpy(y), psf, tile=y.shape[-1] // 2, **keywords),
        # The file is too large to load in this much memory, and so is its result.
        "little memory": td.restore(
            tmp_path / "y.tif",
            psf,
            max_memory=y.size * {"unrolled": 2100, "aalr": 150}.get(whole.method.split("-")[0], 400),
            output=tmp_path / "x.tif",
            **keywords,
        ),
    }
    for door, done in doors.items():
        assert (done.method, done.counts.tolist()) == (whole.method, whole.counts.tolist()), door
        assert [one for one in done.notes if one.kind == "defects"] == [
            one for one in whole.notes if one.kind == "defects"
        ]
        assert agreement(done.image, whole.image) > 50, door
    assert any(one.startswith("Tiles") for one in doors["little memory"].notes)
    td.restore_files(tmp_path / "in", psf, output=tmp_path / "out", **keywords)
    assert agreement(np.load(tmp_path / "out" / "a.npy"), whole.image) > 80


def test_a_blind_run_is_the_same_in_tiles_even_round_saturated_lights():
    scene, shake = 0.6 * photograph(150), td.psf.motion(9, 30)
    scene[30::45, 30::45] = 40
    y = td.simulate.gaussian_noise(td.simulate.blur(scene, shake), sigma=0.003, seed=0).clamp_max(1)
    whole, tiles = (td.restore(y, psf_size=13, tile=tile) for tile in (None, 72))
    assert whole.reason != "unchanged" and torch.equal(whole.psf, tiles.psf)
    assert agreement(tiles.image, whole.image) > 50
    assert agreement(whole.image, td.BlindMotion(psf_size=13)(y)) > 50


def test_blocks_find_the_flaws_that_the_whole_image_shows(monkeypatch):
    y = flawed(observed(144, sigma=0.01)[1].clamp_max(0.8), np.random.default_rng(0))
    whole = td.restore(y, G, method="tv")
    monkeypatch.setattr(windows, "BLOCK_PIXELS", 2**10)
    blocks = td.restore(y, G, method="tv")
    np.testing.assert_array_equal(blocks.image.data[:68, :68], y[:68, :68])
    assert agreement(blocks.image, whole.image) > 50


def test_errors_are_those_of_the_plan_that_ran():
    y = td.simulate.jpeg(observed(sigma=0.01)[1], 80).numpy()
    done = td.restore(y, G, method="boa", errors=True, error_draws=10)
    sigma = float(done.plan.sigma)
    kept = td.restore(y, G, method="boa", errors=True, error_draws=10, inspect=False, sigma=sigma)
    np.testing.assert_allclose(done.image.data, kept.image.data, atol=1e-4)
    np.testing.assert_allclose(done.errors.data, kept.errors.data, rtol=0.01)


def test_choose_reads_a_picture_as_deblur_does():
    y = td.simulate.blur(photograph(72) ** torch.tensor([0.8, 1, 1.4])[:, None, None], G).movedim(0, -1)
    assert td.choose(y, G).method == td.restore(y, G).method == "unrolled"
    assert td.choose(y, G).solver.ties_channels


def test_astropys_mask_is_used():
    y, hidden = observed(32)[1].numpy(), np.eye(32, dtype=bool)
    found = td.deblur(
        CCDData(y + np.float32(9) * hidden, unit="adu", mask=hidden), G, method="wiener", inspect=False
    )
    np.testing.assert_allclose(found, td.Wiener()(torch.from_numpy(y), G, mask=~hidden), atol=1e-3)


def test_a_list_of_psfs_has_one_for_each_image():
    psfs = [td.psf.gaussian(1, 7), td.psf.motion(7, 40, 11)]
    images = [observed(32, psf)[1] for psf in psfs]
    alone = [td.deblur(y, psf, method="tv") for y, psf in zip(images, psfs, strict=True)]
    for found in (
        td.deblur(images, psfs, method="tv"),
        td.deblur(torch.stack(images)[:, None], psfs, method="tv"),
    ):
        assert min(map(agreement, found, alone)) > 40
