import pytest
import torch

import torchdeblur as td
from benchmarks import cases
from benchmarks.motion import points, width, width_error
from torchdeblur.blind.richardson_lucy.width import stretched

STARS = points((148, 148), 40, 0)


def counted(scene, psf):
    return td.simulate.poisson_noise(td.simulate.blur(scene, psf), photons=1, seed=0)


@pytest.mark.parametrize("factor", [0.7, 1.3])
@pytest.mark.parametrize("parametric", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_width_on_stars(factor, parametric, seed):
    solver = td.BlindRichardsonLucy(30, parametric=parametric)
    assert width_error(solver, points((148, 148), 40, seed), 1.5 + seed / 2, 21, factor) < 0.1


@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_width_on_beads_in_a_volume(factor):
    beads = points((44, 62, 62), 15, 4, sky=2.0, flux=2e4)
    assert width_error(td.BlindRichardsonLucy(10), beads, (2.5, 1.5, 1.5), (19, 13, 13), factor) < 0.1


def test_a_long_run_does_not_copy_the_noise_of_one_faint_bead():
    """Of these beads, the borders cut all but one."""
    psf = td.psf.gaussian((2.5, 1.5, 1.5), (19, 13, 13))
    y = counted(points((44, 62, 62), 15, 4, sky=2.0, flux=2e4), psf)
    found = td.BlindRichardsonLucy(45).solve(y, psf).psf
    assert (found - psf).abs().sum() < 0.15


def test_width_in_one_dimension():
    psf, guess = (td.psf.gaussian(sigma, 31, spatial_dims=1) for sigma in (3.0, 2.1))
    found = td.BlindRichardsonLucy(20).solve(counted(points((2000,), 40, 0), psf), guess).psf
    assert float(width(found)) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("kind", [td.RichardsonLucy, td.AALR, td.MAPE, td.AAMAPE])
def test_any_poisson_solver_and_no_slide(kind):
    psf = td.psf.gaussian(2.0, 21)
    y, truth = counted(STARS, psf), td.simulate.visible(STARS, psf)
    result = td.BlindRichardsonLucy(150, solver=kind()).solve(y, td.psf.gaussian(1.4, 21))
    assert (result.history["width"] / 2 - 1).abs().max() < 0.1
    assert td.metrics.snr(result.image, truth) > td.metrics.snr(kind(150)(y, td.psf.gaussian(1.4, 21)), truth)


def test_the_shape_is_refined_unless_parametric():
    offsets = torch.arange(21.0) - 10
    psf = torch.exp(
        -((offsets[:, None] + offsets) / 4.8).square() - ((offsets[:, None] - offsets) / 3.2).square()
    )
    psf, guess = psf / psf.sum(), td.psf.gaussian(2.0, 21)
    free, held = (
        td.BlindRichardsonLucy(40, parametric=p).solve(counted(STARS, psf), guess).psf for p in (False, True)
    )
    assert (free - psf).abs().sum() < 0.5 * (guess - psf).abs().sum()
    torch.testing.assert_close(held, td.psf.gaussian(float(width(held)[0]), 21), atol=2e-4, rtol=0)


def test_another_model_keeps_its_shape():
    psf = td.psf.moffat(4.0, size=31)
    found = (
        td.BlindRichardsonLucy(1, parametric=True).solve(counted(STARS, psf), td.psf.moffat(3.0, size=31)).psf
    )
    assert (found - psf).abs().sum() < 0.1


def test_a_photograph_does_not_slide_to_no_blur(data):
    with torch.no_grad():
        assert width_error(td.BlindRichardsonLucy(), 2000 * cases.cameraman(), 2.0, 21, 0.7) < 0.15


def test_automatic_counts_and_shared_channels():
    ys = [counted(STARS * level, td.psf.gaussian(sigma, 21)) for level, sigma in ((0.02, 1.6), (1.0, 2.4))]
    y = torch.stack([torch.stack([each, 0.5 * each]) for each in ys])
    solver, guess = td.BlindRichardsonLucy(), td.psf.gaussian(2.0, 21)
    result = solver.solve(y, guess)
    assert result.psf.shape == (2, 1, 21, 21)
    assert result.iterations[0, 0] == result.iterations[0, 1] != result.iterations[1, 0]
    torch.testing.assert_close(result.history["width"][-1, :, 0], torch.tensor([1.6, 2.4]), rtol=0.05, atol=0)
    assert td.metrics.snr(result.image[1], solver(y[1], guess)).min() > 40


def test_a_guess_for_each_channel_stays_apart():
    y = torch.stack([counted(STARS, td.psf.gaussian(sigma, 21)) for sigma in (1.6, 2.4)])[None]
    found = td.BlindRichardsonLucy(5).solve(y, td.psf.gaussian(2.0, 21).expand(1, 2, -1, -1)).psf
    assert [float(width(psf).mean()) for psf in found[0]] == pytest.approx([1.6, 2.4], rel=0.05)


@pytest.mark.parametrize("factors", [(1.0, 1.0), (1.3, 0.8)])
def test_stretching_a_gaussian_gives_a_gaussian(factors):
    found = stretched(td.psf.gaussian(2.0, 25)[None], torch.tensor([factors]))[0]
    torch.testing.assert_close(found, td.psf.gaussian([2 * f for f in factors], 25), atol=5e-4, rtol=0)


def test_refusals():
    with pytest.raises(TypeError, match="solver must be"):
        td.BlindRichardsonLucy(solver=td.Wiener())
    with pytest.raises(ValueError, match="Grid"):
        td.BlindRichardsonLucy()(STARS, td.psf.Grid(torch.ones(2, 2, 3, 3)))
