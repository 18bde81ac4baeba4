"""The sliding window, and the ultrasound preset."""

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.blind.multiframe.bursts import SHAKES, burst, scanner_clip
from tests.scenes import close
from torchdeblur.blind.multiframe.fan import find_fan, looks_like_ultrasound


def quick(before=1, after=1, **keywords):
    return td.VideoDeblur(td.MultiFrameBlind(3, psf_size=3, scheme="fourier"), before, after, **keywords)


def test_each_frame_is_sharpened_where_it_lies_the_ends_too():
    shifts = [(0, 0), (2, -3), (5, -4), (4, 1)]
    psfs = SHAKES[[0, 1, 2, 0]]
    frames, sharp = burst(64, psfs, shifts=shifts)[1], burst(64, impulses(4), 0, shifts)[1]
    result = td.VideoDeblur(td.MultiFrameBlind(psf_size=9)).solve(frames[None, :, None])
    assert result.image.shape == (1, 4, 1, 64, 64) and result.iterations.shape == (1, 4)
    assert result.history["residual"].shape == (10, 1, 4)
    assert (td.metrics.isnr(result.image[0, :, 0], sharp, frames) > 5).all()
    for found, true in zip(result.psf[0], psfs, strict=True):
        assert np.corrcoef(found.ravel(), true.ravel())[0, 1] > 0.8


def impulses(count):
    return torch.nn.functional.pad(torch.ones(count, 1, 1), [4] * 4)


@pytest.mark.parametrize(
    ("before", "after", "carry", "reached"),
    [
        (1, 1, False, [2, 3, 4]),
        (2, 0, False, [3, 4, 5]),
        (0, 1, False, [2, 3]),
        (1, 1, True, [2, 3, 4, 5, 6]),
    ],
)
def test_a_frame_reaches_only_its_windows_and_later_ones_through_the_psfs(before, after, carry, reached):
    frames = burst(24, SHAKES[torch.arange(7) % 3], 0.01)[1].double()
    changed = frames.clone()
    changed[3] += 0.02 * torch.randn(24, 24)
    video = quick(before, after, carry=carry)
    assert (video(frames) != video(changed)).flatten(1).any(1).nonzero().flatten().tolist() == reached


@pytest.mark.parametrize("count", [2, 3, 6])
def test_streaming_reads_one_window_ahead_and_equals_the_whole(count):
    frames, read = burst(24, SHAKES[torch.arange(count) % 3])[1], []
    video = quick(2, 1)
    results = []
    for index, result in enumerate(video.stream(read.append(0) or frame for frame in frames)):
        assert len(read) <= max(index + 2, 4)
        results.append(result)
    close(torch.stack(results), video(frames), 1e-5)


def test_sigma_mask_and_background_go_with_their_frames():
    frames = burst(24)[1].double()
    sigma, sky = torch.tensor([0.01, 0.02, 0.03]), torch.tensor([1.0, 2, 3])[:, None, None]
    mask = torch.rand(3, 24, 24) > 0.05
    expected = quick()(torch.where(mask, frames, torch.nan), sigma=sigma)
    close(
        quick()(torch.where(mask, frames + sky, 99), sigma=sigma, mask=mask, background=sky), expected, 1e-6
    )
    assert not torch.allclose(quick()(frames, sigma=sigma.flip(0), mask=mask), expected)


@pytest.mark.filterwarnings("ignore:blank frames")
def test_a_black_frame_stays_black():
    frames = burst(24)[1]
    frames[1] = 0
    result = quick()(frames)
    assert not result[1].any() and result[0].std() > 0.9 * frames[0].std()


def test_the_fan_is_found_and_told_from_a_film():
    clip, fan = scanner_clip()
    found = find_fan(clip)
    assert not (found & ~fan).any() and found.sum() > 0.9 * fan.sum()
    assert looks_like_ultrasound(clip)
    film = torch.rand(5, 64, 64)
    assert not looks_like_ultrasound(film)
    film[:, :12] = film[:, -12:] = 0
    assert not looks_like_ultrasound(film)


def test_the_preset_makes_speckle_finer_and_leaves_all_else_untouched():
    clip, fan = scanner_clip()
    result = td.VideoDeblur.ultrasound()(clip)
    assert torch.equal(result[:, ~fan], clip[:, ~fan])
    before, after = (td.metrics.speckle_width(frames[:, 40:70, 30:66]).mean(0) for frames in (clip, result))
    assert (after < before).all()


def test_the_preset_keeps_colour_and_units():
    clip = scanner_clip(3)[0].double()
    tint, video = torch.tensor([0.1, 0.0, -0.1])[:, None, None], td.VideoDeblur.ultrasound(iterations=3)
    close(video(1e-9 * (clip[:, None] + tint.double())) * 1e9, video(clip)[:, None] + tint.double(), 1e-6)


def test_a_frozen_clip_has_no_fan():
    clip = scanner_clip()[0][:1].expand(3, -1, -1)
    with pytest.warns(td.DeblurWarning, match="no ultrasound fan"):
        assert torch.equal(td.VideoDeblur.ultrasound(iterations=2)(clip), clip)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: quick()(torch.rand(1, 8, 8)), ValueError, "at least two frames, got 1"),
        (lambda: list(quick(fan=True).stream([])), ValueError, "at least two frames, got 0"),
        (lambda: list(quick().stream([torch.rand(8, 8), torch.rand(9, 8)])), ValueError, "frame 1 has shape"),
        (lambda: quick(0, 0), ValueError, "before and after"),
        (lambda: quick(-1), ValueError, "before"),
        (lambda: td.VideoDeblur(td.AALR()), TypeError, "MultiFrameBlind"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
