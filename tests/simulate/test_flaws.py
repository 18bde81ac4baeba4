from typing import get_args

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchdeblur as td
from tests.scenes import close
from torchdeblur.simulate.patterns import Pattern

SHAPES = [(90,), (40, 36), (12, 20, 22)]


def scene_and_psf(shape):
    psf = torch.rand((5,) * len(shape), generator=torch.Generator().manual_seed(0))
    return 0.05 + 0.9 * td.simulate.random_patterns(1, shape, "clouds", seed=0)[0, 0], psf / psf.sum()


@pytest.mark.parametrize("shape", SHAPES)
def test_with_no_flaw_it_is_a_convolution(shape):
    scene, psf = scene_and_psf(shape)
    y, truth = td.simulate.flawed(scene, psf)
    inner = (slice(2, -2),) * len(shape)
    close(y, torch.from_numpy(ndimage.convolve(scene, psf))[inner], 1e-5)
    assert torch.equal(truth, scene[inner])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("flaw", td.simulate.FLAWS)
def test_each_flaw_changes_the_data_and_repeats_with_its_seed(flaw, shape):
    scene, psf = scene_and_psf(shape)
    plain = td.simulate.flawed(scene, psf)[0]
    drawn = [td.simulate.flawed(scene, psf, [flaw], seed=seed) for seed in (0, 0, 1, 2, 3)]
    assert all(one.shape == plain.shape and one.isfinite().all() for pair in drawn for one in pair)
    assert torch.equal(drawn[0][0], drawn[1][0])
    assert max((y - plain).abs().max() for y, _ in drawn) > 1e-3


def test_a_psf_that_is_too_wide_blurred_less_than_it_says():
    point, psf = torch.zeros(81), td.psf.gaussian(4.0, 41, spatial_dims=1)
    point[40] = 1
    for flaw, low, high in (("wide psf", 0.9, 3.9), ("needless psf", 0, 1e-2), ("narrow psf", 4.1, 6.6)):
        y = td.simulate.flawed(point, psf, [flaw], seed=0)[0].double().numpy()
        assert (
            y.sum() == pytest.approx(1, abs=1e-4) and low <= np.sqrt(abs(y @ np.arange(-20, 21) ** 2)) < high
        )


def test_the_median_is_scipys():
    scene, psf = scene_and_psf((30, 30))
    expected = ndimage.median_filter(td.simulate.flawed(scene, psf)[0], 3, mode="nearest")
    close(td.simulate.flawed(scene, psf, ["median"])[0], torch.from_numpy(expected), 1e-6)


def test_an_unknown_flaw_is_named():
    with pytest.raises(td.InputError, match=r"flaws must be .*jpeg"):
        td.simulate.flawed(*scene_and_psf((30, 30)), ["jpg"])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", get_args(Pattern))
def test_patterns_fill_the_unit_range_and_differ(kind, shape):
    scenes = td.simulate.random_patterns(6, shape, kind, seed=0)
    assert scenes.shape == (6, 1, *shape) and scenes.min() == 0 and scenes.max() == pytest.approx(1)
    assert torch.equal(scenes, td.simulate.random_patterns(6, shape, kind, seed=0))
    assert (scenes[0] - scenes[1]).abs().max() > 0.1
