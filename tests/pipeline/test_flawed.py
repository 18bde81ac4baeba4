"""Flawed data through the one call: what is mended, what is left alone, and what gets a warning."""

import numpy as np
import pytest
import torch
from astropy.io import fits
from PIL import Image, ImageDraw

import torchdeblur as td
from benchmarks import flaws
from benchmarks.flawed import outcome
from tests.scenes import G, close, observed, photograph
from torchdeblur.cli import main

QUICK = {"method": "wiener"}


def said(done, words):
    return any(words in note for note in done.notes)


# The rule can miss these two; the benchmark has their figures.
MISSED = ("Hum", "Sharpened")
# A wrong PSF or a caption may leave nothing to gain.
HOPELESS = ("A caption", "A PSF 15 to 60% too wide", "A sharp image", "A turned PSF")
EVERYDAY = {name: apply for name, (apply, _) in (flaws.CLEAN | flaws.TRAINED | flaws.UNTRAINED).items()}


@pytest.mark.parametrize("flaw", [name for name in EVERYDAY if name not in MISSED])
def test_an_everyday_flaw_leaves_a_gain_and_a_hopeless_one_no_loss(flaw, monkeypatch):
    monkeypatch.setitem(
        flaws.SCENES, "Camera", (lambda shape, rng: photograph(max(shape)).numpy(), (112, 112))
    )
    monkeypatch.setattr("benchmarks.cases.shake", lambda index: td.psf.motion(9 + index, 30))
    found = outcome(*EVERYDAY[flaw](flaws.Case("Camera", 0, asymmetric=flaw == "A turned PSF")))
    assert found.gain > (-1 if flaw in HOPELESS else 0.3)
    assert abs(found.expected - found.gain) < 5


def test_hot_pixels_and_a_dead_column_are_as_if_masked_by_hand():
    (truth, y), good = observed(), torch.ones(96, 96, dtype=torch.bool)
    y[20, 30], y[70, 11], y[:, 50] = 3, -2, 0
    good[20, 30] = good[70, 11] = good[:, 50] = False
    done = td.restore(y, G, **QUICK)
    assert said(done, "dead or hot pixels") and said(done, "1 whole rows or columns")
    assert td.metrics.isnr(torch.as_tensor(done.image.data), truth, td.Wiener()(y, G, mask=good)) > -0.1
    close(td.deblur(y, G, inspect=False, **QUICK), td.Wiener()(y, G), 1e-4)


@pytest.mark.parametrize("value", [0, 1.5, -9999])
def test_a_fill_comes_back_unchanged(value):
    truth, y = observed()
    y[:15] = value
    x = td.deblur(y, G, **QUICK)
    assert torch.equal(x[:15], y[:15])
    assert td.metrics.isnr(x[17:], truth[17:], y[17:]) > 2


def test_a_zero_fill_in_a_subtracted_sky_is_found_though_its_edge_has_no_height():
    stars = torch.zeros(104, 104)
    stars[40::20, 20::20] = 20
    y = td.simulate.blur(stars, G) + 0.01 * torch.randn(96, 96)
    y[:12] = 0
    assert said(td.restore(y, G, **QUICK), "constant fill")


def test_banding_is_taken_out_on_request_and_the_level_is_kept():
    truth, y = observed()
    banded = y + 5 + 0.02 * torch.randn(96, 1)
    done = td.restore(banded, G, remove_banding=True, **QUICK)
    x = torch.as_tensor(done.image.data)
    assert said(done, "Offsets between rows") and td.metrics.isnr(x, truth + 5, banded) > 2
    assert x.mean().item() == pytest.approx(banded.mean().item(), abs=0.005)
    with pytest.raises(td.InputError, match=r"remove_banding needs .* a PSF"):
        td.restore(banded, remove_banding=True, method="blindmotion")


def test_a_scenes_own_bars_are_not_subtracted():
    bars = (torch.randint(0, 2, (56,)).repeat_interleave(2) * 0.8 + 0.1).expand(112, -1)
    y = td.simulate.gaussian_noise(td.simulate.blur(bars, td.psf.disk(3)), sigma=0.005, seed=0)
    assert not said(td.restore(y, td.psf.disk(3), **QUICK), "Offsets")


def points(psf, sky):
    scene = torch.full((112, 112), float(sky))
    scene[tuple(torch.randint(10, 100, (2, 25)))] += 10 ** (2 + 3 * torch.rand(25))
    return torch.poisson(td.simulate.blur(scene, psf).clamp_min(0))


def drawn(paper, draw):
    picture = Image.new("L", (112, 112), paper)
    draw(ImageDraw.Draw(picture))
    return td.simulate.blur(torch.tensor(np.asarray(picture)).float(), G)


def head():
    inside = drawn(0, lambda pen: pen.ellipse((25, 15, 90, 100), 160, 255, 4))
    return torch.where(inside > 2, inside + 2 * torch.randn_like(inside), 0).clamp_min(0).round()


SHARP = td.psf.gaussian(0.8, 9)
CLEAN = {
    "sharp stars": lambda: (points(SHARP, 50), SHARP),
    "beads on a field that is exactly dark": lambda: (points(G, 0), G),
    "a dark field": lambda: (
        torch.poisson(drawn(0, lambda pen: pen.rectangle((30, 30, 80, 80), 100)).relu()),
        G,
    ),
    "an MRI's black surround": lambda: (head(), G),
    "text": lambda: (
        drawn(255, lambda pen: pen.text((10, 20), "A blurred\npage of\nblack text", 0)).round(),
        G,
    ),
    "a grating in 8 bits": lambda: (
        (128 + 100 * torch.sin(torch.arange(96.0) * 0.86)).round()[:, None].repeat(1, 96),
        td.psf.moffat(3, 3.0, 25),
    ),
    "a drawing": lambda: (drawn(255, lambda pen: pen.rectangle((30, 30, 80, 80), 128, 0, 2)).round(), G),
}


@pytest.mark.parametrize("scene", CLEAN)
def test_what_only_looks_like_a_flaw_is_left_alone(scene):
    y, psf = CLEAN[scene]()
    done = outcome(y.numpy(), y.numpy() + 1, psf)
    assert done.masked < 0.001 and not said(done, "Offsets") and not said(done, "may be worse")


@pytest.mark.parametrize(("count", "width"), [(100, 0.7), (100, 1.3), (1500, 0.7), (1500, 1.3)])
def test_a_field_of_points_is_not_taken_for_coloured_noise(count, width):
    generator, scene, psf = np.random.default_rng(0), np.full((150, 150), 20.0), td.psf.gaussian(width, 11)
    np.add.at(scene, tuple(generator.integers(0, 150, (2, count))), generator.uniform(1000, 2000, count))
    y = generator.poisson(td.simulate.blur(torch.tensor(scene), psf).numpy())
    found, plain = (outcome(y, scene[5:-5, 5:-5], psf, inspect=on) for on in (True, False))
    assert not any(note.is_warning for note in found.notes)
    assert found.gain > plain.gain - 0.1


def test_undersampled_stars_that_are_narrower_than_their_psf_are_not_hot_pixels():
    scene = torch.zeros(140, 140)
    scene[20::20, 20::20] = 5000
    y = td.simulate.poisson_noise(td.simulate.blur(scene + 20, td.psf.gaussian(0.63)), photons=1, seed=0)
    y[7, 9] = 3000
    notes = td.restore(y, td.psf.gaussian(0.77), method="wiener").notes
    assert [note.split()[0] for note in notes if "hot pixel" in note] in ([], ["1"])


def test_much_clipping_gets_a_warning_and_highlights_stay_white():
    y = observed(sigma=0.01)[1].clamp_max(0.75)
    with pytest.warns(td.DeblurWarning, match="clipped at white"):
        x = td.deblur(y, G, **QUICK)
    assert (x[y == 0.75] == 0.75).all()


@pytest.mark.parametrize("offset", [1e4, -1e4])
def test_a_large_offset_changes_nothing_but_the_level(offset):
    truth, y = (part.double() for part in observed(sigma=0.01))
    assert td.metrics.isnr(td.deblur(y + offset, G) - offset, truth, y) > 2


def test_a_psf_that_does_not_blur_changes_nothing():
    y = observed()[1]
    assert torch.equal(td.deblur(y, torch.ones(1, 1)), y)


def sharp_picture():
    return td.simulate.gaussian_noise(photograph(96), sigma=0.01, seed=0)


def test_a_sharp_image_is_handed_back_with_its_cause_and_the_others_are_restored():
    (truth, y), sharp = observed(), sharp_picture()
    sharp[40, 40] = torch.nan
    with pytest.warns(td.DeblurWarning, match="unchanged for 1 of 2 samples.*PSF may be too wide"):
        done = td.restore(torch.stack([y, sharp]), G, method="boa")
    x = torch.as_tensor(done.image.data)
    assert torch.equal(x[1][sharp.isfinite()], sharp[sharp.isfinite()]) and x.isfinite().all()
    assert td.metrics.isnr(x[0], truth, y) > 3
    assert (
        done.reason == "unchanged"
        and done.plan.gains[1] == 0
        and done.expected_gain == done.plan.gains[0] / 2
    )


@pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")
@pytest.mark.parametrize("stated", [{"sigma": 0.01}, {"iterations": 5}, {"weight": 0.01}])
def test_what_is_stated_stands(stated):
    done = td.restore(sharp_picture(), G, method="wiener", **stated)
    assert (
        done.plan.strength == 1 and td.metrics.rmse(torch.as_tensor(done.image.data), sharp_picture()) > 0.01
    )
    assert "sigma" not in stated or done.plan.sigma == 0.01


def test_the_plan_says_all_that_was_done_and_the_solver_runs_once():
    y, wide, steps = td.simulate.jpeg(observed(sigma=0.01)[1], 80), td.psf.gaussian(1.7), []
    with td.progress(lambda stage, step, total: steps.append(step)):
        done = td.restore(y, wide, method="tv")
    assert steps == list(range(1, 31)) and said(done, "above what was measured")
    expected = y.lerp(td.TotalVariation()(y, wide, sigma=done.plan.sigma), float(done.plan.strength))
    close(torch.as_tensor(done.image.data), expected, 1e-4)


def test_the_colours_of_a_picture_and_the_frames_of_a_series_get_one_strength():
    frames = torch.stack([observed()[1], sharp_picture().lerp(observed()[1], 0.8), observed(seed=1)[1]])
    strengths = {
        axes: td.restore(frames, G, method="wiener", axes=axes).plan.strength.tolist()
        for axes in ("CYX", "TYX")
    }
    assert len(set(strengths["CYX"])) > 1 and len(set(strengths["TYX"])) == 1
    assert len(set(td.restore(frames.movedim(0, -1), G, method="wiener").plan.strength.tolist())) == 1


def test_views_and_a_finer_grid_get_the_rules_noise_level():
    views, fine = (
        td.psf.Views([td.psf.gaussian((1.2, 2.0)), td.psf.gaussian((2.0, 1.2))]),
        td.psf.Oversampled(td.psf.gaussian(3.0), 2),
    )
    for psf in (views, fine):
        scene = photograph(160)
        y = td.simulate.gaussian_noise(td.simulate.blur(scene, psf), sigma=0.01, seed=0)
        y, truth = td.simulate.jpeg(y.unsqueeze(-3), 85).squeeze(-3), td.simulate.visible(scene, psf)
        plain = td.Wiener()(y, psf, sigma=td.noise.estimate_sigma(y).mean())
        ladder = (td.Wiener()(y, psf, sigma=sigma) for sigma in (0.007, 0.01, 0.014, 0.02))
        best = max(td.metrics.isnr(image, truth, plain) for image in ladder)
        assert best > 3 and td.metrics.isnr(td.deblur(y, psf, method="wiener"), truth, plain) > best - 0.3


@pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")
def test_stars_under_a_psf_that_is_too_wide_keep_their_cores():
    scene = torch.zeros(128, 128)
    scene[16::24, 16::24] = 2e3 + 2e4 * torch.rand(5, 5)
    y = torch.poisson(td.simulate.blur(scene, td.psf.gaussian(0.7), boundary="periodic").relu() + 100)
    done = td.restore(y, td.psf.gaussian(1.4), background=100)
    assert not said(done, "masked") and done.image.data.sum() == pytest.approx(float(scene.sum()), rel=0.05)


@pytest.mark.parametrize("method", ["wiener", "boa", "totalvariation"])
def test_a_ruin_that_was_asked_for_gets_a_warning(method):
    truth, y = observed(sigma=0.03)
    with pytest.warns(td.DeblurWarning, match="may be worse than the input"):
        x = td.deblur(y, G, method=method, sigma=1e-4)
    assert td.metrics.isnr(x, truth, y) < -2


def test_a_series_has_one_count():
    scene = td.simulate.blur(photograph(64), G)
    frames = torch.stack([torch.poisson(photons * scene) for photons in (30, 300, 3000)])
    assert len(td.restore(frames, G, method="richardsonlucy").counts.unique()) > 1
    done = td.restore(frames, G, method="richardsonlucy", axes="TYX")
    assert len(done.counts.unique()) == 1


def test_the_command_takes_a_mask_and_can_be_told_not_to_inspect(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, good = observed()[1], torch.ones(96, 96, dtype=torch.bool)
    y[40:44, 40:44], good[40:44, 40:44], y[10, 10] = 2, False, 3
    td.io.write("y.tif", y.numpy())
    np.save("psf.npy", G.numpy())
    Image.fromarray(good.numpy()).save("mask.png")
    line = "deblur y.tif --psf psf.npy --psf-raw --method wiener --mask mask.png --no-inspect -o x.tif"
    assert main(line.split()) == 0
    close(torch.from_numpy(td.io.read("x.tif").data), td.Wiener()(y, G, mask=good), 1e-3)


def test_a_bayer_mosaic_is_refused_or_doubted(tmp_path):
    y = observed()[1] * torch.tensor([[0.5, 1], [1, 0.7]]).repeat(48, 48)
    with pytest.warns(td.DeblurWarning, match="Bayer"):
        td.deblur(y, G, **QUICK)
    fits.writeto(tmp_path / "raw.fits", y.numpy(), fits.Header({"BAYERPAT": "RGGB"}))
    with pytest.raises(ValueError, match="demosaic"):
        td.restore(tmp_path / "raw.fits", G)


@pytest.mark.parametrize("name", ["micro_bars", "micro_bead"])
def test_the_rule_withdraws_from_a_volume_under_a_psf_of_its_own_size(data, name):
    done = td.restore(data / name / "data.tif", data / name / "kernel.tif", iterations=2)
    assert said(done, "trained on no data like these") and done.plan.sigma is None and done.expected_gain >= 0


@pytest.mark.parametrize("door", ["array", "file", "weights"])
def test_a_view_that_is_zero_outside_its_field_is_missing_there(door, tmp_path):
    views = td.psf.Views([td.psf.gaussian((2.0, 1.0), 13), td.psf.gaussian((1.0, 2.0), 13)])
    scene = 0.2 + photograph(92)
    y = td.simulate.gaussian_noise(td.simulate.blur(scene, views), sigma=0.01, seed=0)
    whole = td.deblur(y, views, method="tv")
    y[1, :, :30] = 0
    keywords = {"mask": torch.full_like(y, 2.0)} if door == "weights" else {}
    if door == "file":
        td.io.write(tmp_path / "views.tif", y)
        y, keywords = tmp_path / "views.tif", {"max_memory": "4MB"}
    done = td.restore(y, views, method="tv", **keywords)
    found, truth = torch.as_tensor(np.asarray(done.image)), scene[6:-6, 6:-6]
    assert abs(found[:, :30].mean() / truth[:, :30].mean() - 1) < 0.01
    assert td.metrics.psnr(found, truth) > td.metrics.psnr(whole, truth) - 1


@pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")
def test_nothing_is_invented_where_every_view_is_zero():
    views = td.psf.Views([td.psf.gaussian((2.0, 1.0), 13), td.psf.gaussian((1.0, 2.0), 13)])
    y = td.simulate.gaussian_noise(td.simulate.blur(0.2 + photograph(92), views), sigma=0.01, seed=0)
    y[:, :, :30] = 0
    assert td.deblur(y, views, method="tv")[:, :20].abs().max() < 0.05
