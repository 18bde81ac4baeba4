import pytest
import pywt
import torch
from torch.nn import functional

import torchdeblur as td
from benchmarks import cases, motion
from torchdeblur.blind.motion import crops, lights, likelihood, pyramid, rounds, trust
from torchdeblur.blind.single import prepare_images
from torchdeblur.core import driver
from torchdeblur.core.call import Call

SCENE = torch.from_numpy(pywt.data.camera()[::2, ::2] / 510 + pywt.data.camera()[1::2, 1::2] / 510).float()


def quick(**settings):
    return td.BlindMotion(solver=td.TotalVariation(20), **settings)


def test_real_shake(data):
    scores = torch.tensor(
        [[motion.score(x, truth) for x in (y, td.deblur(y))] for truth, y, _ in motion.levin()[::3]]
    )
    assert scores[:, 1].mean() >= 31.0
    assert (scores[:, 1] - scores[:, 0]).min() >= 2


def test_sharp_pictures_come_back_unchanged(data):
    solver = td.BlindMotion()
    for scene in cases.images("set12")[:9:2]:
        with pytest.warns(td.DeblurWarning, match="sharp"):
            assert torch.equal(solver(scene), scene)


@pytest.mark.parametrize("psf", [td.psf.motion(13, 30), td.psf.motion(19, 100), td.psf.disk(4)])
@pytest.mark.parametrize("size", [None, 25])
def test_known_blurs(psf, size):
    truth, y, _ = cases.observe(SCENE, psf, sigma=0.004)
    result = quick(psf_size=size).solve(y)
    assert motion.score(result.image, truth) > motion.score(y, truth) + 3
    assert len(result.psf) == size if size else len(result.psf) <= 2 * len(psf)
    overlap = functional.conv2d(result.psf[None], psf[None, None], padding=len(psf)).max()
    assert overlap > 0.8 * psf.norm() * result.psf.norm()


def test_a_single_trial_finds_a_plain_shake():
    truth, y, _ = cases.observe(SCENE[32:160, 64:192], td.psf.motion(9, 30), sigma=0.004)
    assert motion.score(quick(psf_size=15, search="single")(y), truth) > motion.score(y, truth) + 3


def test_a_batch_of_a_sharp_and_a_shaken_colour_picture():
    truth, y, _ = cases.observe(
        SCENE * torch.tensor([1, 0.8, 0.5])[:, None, None], td.psf.motion(11), sigma=0.003
    )
    with pytest.warns(td.DeblurWarning, match="1 of 2 images"):
        result = quick().solve(torch.stack([truth, y]))
    assert torch.equal(result.image[0], truth)
    assert result.psf[0].max() == 1
    torch.testing.assert_close(result.psf[1, 0], quick().find_psf(y), atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    "y",
    [
        torch.full((96, 96), 0.5),
        torch.rand(96, 96),
        torch.arange(96.0).div(4).sin().expand(96, -1) + 1,
        torch.rand(4, 4),
    ],
    ids=["flat", "noise", "stripes", "tiny"],
)
def test_nothing_to_go_on(y):
    with pytest.warns(td.DeblurWarning, match="unchanged"):
        assert torch.equal(quick()(y), y)


def test_scattered_and_runaway_kernels_are_doubted():
    kernels = torch.zeros(3, 31, 31)
    kernels[0, ::4, ::4], kernels[1], kernels[2] = 1 / 64, 1 / 31**2, td.psf.motion(15, 20, 31)
    assessment = trust.assess_kernel(kernels, torch.randn(3, 1, 2, 20, 20), generous=True)
    assert assessment.doubtful.tolist() == assessment.unchanged.tolist() == [True, True, False]


def finest_level(y):
    y = y[None, None]
    return pyramid.pyramid(y, torch.ones_like(y), torch.full((1, 1, 1, 1), 0.004), 31, "open")[0]


def test_the_spectrum_is_likeliest_under_the_true_kernel():
    kernels = [td.psf.motion(length, angle, 31) for length, angle in ((13, 30), (9, 30), (17, 30), (13, 50))]
    level = finest_level(cases.observe(SCENE, kernels[0], sigma=0.004)[1])
    assert torch.cat([likelihood.misfit(level, kernel[None]) for kernel in kernels]).argmin() == 0


def test_a_kernel_in_pieces_or_of_another_blur_is_refuted():
    true, wrong = td.psf.motion(11, 30, 31), td.psf.motion(25, 120, 31)
    level = finest_level(cases.observe(SCENE, true, sigma=0.004)[1])
    split = 0.6 * true.roll(8, 0) + 0.4 * true.roll(-8, 0)
    assert trust.is_in_pieces(torch.stack([true, wrong, split])).tolist() == [False, False, True]
    assert [bool(trust.is_refuted(level, kernel[None])) for kernel in (true, wrong)] == [False, True]


def test_a_solver_that_is_given_restores_colour_too():
    given = td.TotalVariation()
    assert td.BlindMotion(solver=given).solver_for(3) is given
    network = td.BlindMotion().solver_for(3)
    assert [network.channel_count((2, count)) for count in (1, 3, 4)] == [1, 3, 1]


def test_saturated_lights_do_not_ring():
    scene, psf, near = 0.6 * SCENE.clone(), td.psf.motion(13, 30), torch.zeros(256, 256)
    for row, column in [(35, 40), (40, 200), (200, 215)]:
        scene[row : row + 4, column : column + 4] = 25
        near[row - 22 : row + 26, column - 22 : column + 26] = 1
    truth, y, _ = cases.observe(scene, psf, sigma=0.003)
    truth, y, near = truth.clamp_max(1), y.clamp_max(1), td.simulate.visible(near, psf) > 0
    restored, naive = quick()(y), td.TotalVariation(20)(y, psf)

    def undershoot(image):
        return (truth - image).relu()[near & (truth < 1)].square().mean().sqrt()

    assert undershoot(restored) < min(0.5 * undershoot(naive), 0.02)
    assert td.metrics.aligned_psnr(restored, truth) > td.metrics.aligned_psnr(y, truth) + 1


def test_white_paper_and_an_unclipped_peak_are_not_lights():
    page = torch.ones(1, 1, 64, 64)
    page[..., ::8, :] = 0
    peak = td.psf.gaussian(12.0, 64)[None, None]
    found = [
        lights.saturated(x, torch.ones_like(x)).any() for x in (page, peak, peak.clamp_max(peak.max() / 2))
    ]
    assert found == [False, False, True]


def test_crops_go_where_the_edges_are():
    image = torch.arange(400.0).div(5).sin().expand(1, 1, 320, -1).clone()
    image[..., 200:264, 304:368] = 10 + 3 * SCENE[64:128, 64:128]
    chosen, mask = crops.best_crops(image, torch.ones_like(image), 96)
    assert chosen.shape == mask.shape == (1, 2, 96, 96)
    assert (chosen[0, 0] >= 10).sum() >= 0.9 * 64**2


def test_a_large_photograph_is_searched_on_crops(monkeypatch):
    monkeypatch.setattr("torchdeblur.blind.motion.solver.SIDE", 160)
    psf = td.psf.motion(11, 60, 17)
    y = td.simulate.blur(functional.pad(SCENE[None], (250, 0, 0, 100), "replicate")[0], psf)
    found = quick(psf_size=17).find_psf(y)
    assert functional.conv2d(found[None], psf[None, None], padding=3).max() > 0.8 * psf.norm() * found.norm()


def test_the_default_network_is_frozen():
    assert not any(parameter.requires_grad for parameter in td.BlindMotion().parameters())


def test_bad_sizes_are_named():
    with pytest.raises(ValueError, match="psf_size must be odd"):
        quick(psf_size=20)
    with pytest.raises(ValueError, match=r"psf_size=41.*\(32, 32\)"):
        quick(psf_size=41)(torch.rand(32, 32))


def blocks():
    generator = torch.Generator().manual_seed(0)
    return torch.rand(8, 8, generator=generator).repeat_interleave(16, 0).repeat_interleave(16, 1)


def test_an_image_that_comes_back_unchanged_still_has_its_holes_filled():
    y = blocks()
    y[40, 40] = torch.nan
    with pytest.warns(td.DeblurWarning, match="sharp already"):
        x = td.BlindMotion(solver=td.TotalVariation())(y)
    assert torch.equal(x[y.isfinite()], y[y.isfinite()])
    assert x[40, 40] == pytest.approx(float(y[41, 41]), abs=0.02)


def test_the_search_predicts_missing_pixels_better_than_a_smooth_fill():
    y, solver = td.simulate.blur(blocks(), td.psf.motion(9, 30)), td.BlindMotion(psf_size=13)
    mask = torch.ones_like(y, dtype=torch.bool)
    mask[::5] = False
    whole, holed = (
        solver._build_problem(prepare_images(Call(y, mask=valid))[0])[0] for valid in (None, mask)
    )
    truth, start = whole.levels[0], holed.levels[0]
    predicted = driver.run(solver, holed, len(holed.plan)).observed
    errors = [
        ((guess - truth.observed) * (truth.mask - start.mask)).norm() for guess in (predicted, start.observed)
    ]
    assert errors[0] < 0.7 * errors[1]


def test_a_speckled_haze_is_cleared_and_a_faint_trail_is_kept():
    trail = td.psf.motion(9, 30, size=31)
    specks = torch.rand(31, 31, generator=torch.Generator().manual_seed(0)) ** 4
    hazy = 0.7 * trail + 0.3 * specks / specks.sum()
    assert (rounds.without_haze(hazy[None])[0] - trail).abs().sum() < 0.5 * (hazy - trail).abs().sum()
    dwelling = 0.75 * td.psf.gaussian(1.0, 31) + 0.25 * td.psf.gaussian((5.0, 0.9), 31)
    torch.testing.assert_close(rounds.without_haze(dwelling[None])[0], dwelling, atol=1e-4, rtol=0)
