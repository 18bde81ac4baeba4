import io

import numpy as np
import PIL.Image
import pytest
import torch

import torchdeblur as td
from tests.scenes import photograph


def picture(channels, height, width):
    grey = photograph(96)[:height, :width].clamp(0, 1)
    return torch.stack([grey, grey.flip(0) ** 2, grey.flip(1)])[:channels]


def pillows(image, quality):
    file, levels = io.BytesIO(), (255 * image).round().byte().movedim(0, -1).squeeze(-1).numpy()
    PIL.Image.fromarray(levels).save(file, "JPEG", quality=quality, subsampling="4:2:0")
    return torch.from_numpy(np.atleast_3d(np.array(PIL.Image.open(file)))).movedim(-1, 0) / 255


@pytest.mark.parametrize("quality", [10, 50, 75, 92])
@pytest.mark.parametrize("shape", [(1, 96, 96), (3, 96, 96), (1, 45, 70), (3, 45, 70)])
def test_jpeg_loses_what_pillows_codec_loses(shape, quality):
    image = picture(*shape)
    found, expected = td.simulate.jpeg(image, quality), pillows(image, quality)
    loss = float((expected - image).square().mean())
    assert (found - expected).square().mean() < 0.1 * loss
    assert (found - image).square().mean() == pytest.approx(loss, rel=0.03)
    torch.testing.assert_close(255 * found, (255 * found).round())


def test_each_picture_has_its_own_quality(device):
    image, qualities = picture(3, 24, 40), [20, 95]
    found = td.simulate.jpeg(image.expand(2, -1, -1, -1).to(device), torch.tensor(qualities).to(device))
    for one, quality in zip(found.cpu(), qualities, strict=True):
        assert (one - td.simulate.jpeg(image, quality)).abs().mean() < 0.2 / 255


@pytest.mark.parametrize("quality", [0, 101, torch.tensor([50, 101]), torch.tensor([50, 60.5]), [50, 60, 70]])
def test_a_bad_quality_is_refused(quality):
    with pytest.raises(ValueError, match="quality"):
        td.simulate.jpeg(torch.rand(2, 1, 8, 8), quality)
