import math

import numpy as np
import pytest
import torch

from torchdeblur.metrics.ultrasound import speckle_width
from torchdeblur.simulate.speckle import speckle_phantom


def test_the_envelope_is_rayleigh_at_the_stated_echogenicity():
    phantom = speckle_phantom((200, 240), frames=6, correlation=0, dynamic_range=None, seed=0)
    tissue = phantom.frames[:, phantom.tissue]
    assert tissue.mean() / tissue.std() == pytest.approx(math.sqrt(math.pi / (4 - math.pi)), rel=0.03)
    for region in (phantom.tissue, phantom.cyst, phantom.lesion):
        amplitude = phantom.frames[:, region].square().mean().sqrt()
        assert amplitude == pytest.approx(phantom.echogenicity[region].mean().item(), rel=0.1)


def test_the_speckle_has_the_width_of_the_beam():
    frames = speckle_phantom((300, 300), frames=4, correlation=0, dynamic_range=None, seed=0).frames
    width = speckle_width(frames[:, :90].square(), smoothing=None).mean(0)
    torch.testing.assert_close(width, 2.355 * torch.tensor([1.5, 2.5]), rtol=0.07, atol=0)


def test_intensities_correlate_as_the_square_of_the_scatterers():
    phantom = speckle_phantom((200, 200), frames=2, correlation=0.8, dynamic_range=None, seed=0)
    assert np.corrcoef(phantom.frames[:, phantom.tissue].square())[0, 1] == pytest.approx(0.64, abs=0.05)


def test_a_seed_repeats_and_the_display_is_in_range():
    frames = speckle_phantom((33, 40), seed=1).frames
    assert torch.equal(frames, speckle_phantom((33, 40), seed=1).frames)
    assert frames.shape == (1, 33, 40) and 0 <= frames.min() < frames.max() <= 1


@pytest.mark.parametrize("keywords", [{"shape": 5}, {"frames": 0}, {"correlation": 2}, {"axial": 0}])
def test_bad_input_is_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        speckle_phantom(**keywords)
