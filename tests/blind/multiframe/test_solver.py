"""What MultiFrameBlind finds, and what it does with awkward bursts."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import torchdeblur as td
from benchmarks.measure import peak_bytes
from tests.blind.multiframe.bursts import SHAKES, burst, score
from tests.scenes import SKEWED, close
from torchdeblur.blind.multiframe.passes import until_converged
from torchdeblur.blind.multiframe.solver import BurstResult
from torchdeblur.operators.centred import resized

schemes = pytest.mark.parametrize("scheme", ["joint", "fourier"])
BROAD = torch.stack(
    [resized(psf, (9, 9)) for psf in (td.psf.box((3, 7)), td.psf.box((7, 3)), td.psf.disk(2.5))]
)
SOLVER = td.MultiFrameBlind(psf_size=9)


def quick(scheme, **keywords):
    return td.MultiFrameBlind(3, psf_size=5, scheme=scheme, **keywords)


# The Fourier scheme smooths thin trails, so it is held to this on broad PSFs only.
@pytest.mark.parametrize(
    ("scheme", "iterations", "psfs"),
    [("joint", 10, SHAKES), ("joint", 10, BROAD), ("fourier", 40, BROAD)],
)
def test_the_result_beats_the_best_frame_and_the_psfs_are_the_true_ones(scheme, iterations, psfs, device):
    truth, frames = burst(80, psfs)
    result = td.MultiFrameBlind(iterations, psf_size=9, scheme=scheme).solve(frames[None, :, None].to(device))
    assert result.image.shape == (1, 1, 80, 80) and result.psf.shape == (1, 3, 9, 9)
    assert score(result.image.cpu(), truth) > score(frames, truth) + 10
    assert result.psf.min() >= 0
    torch.testing.assert_close(result.psf.sum((2, 3)).cpu(), torch.ones(1, 3))
    for found, true in zip(result.psf[0].cpu(), psfs, strict=True):
        assert np.corrcoef(found.ravel(), true.ravel())[0, 1] > 0.9


def test_each_burst_runs_until_its_own_psfs_stop_changing():
    truth, frames = burst(64, SHAKES)
    both, seen = torch.stack([frames, truth.expand_as(frames)])[:, :, None], []
    result = SOLVER.solve(both, callback=lambda step, _: seen.append(step))
    assert set(result.iterations.tolist()) <= {30, 70} and result.reason in ("converged", "cap")
    assert seen == list(range(1, result.iterations.max() + 1))
    assert result.history["residual"].shape == (len(seen), 2)
    assert score(result.image[0], truth) > score(frames, truth) + 10
    alone = SOLVER.solve(both[1])
    assert (alone.reason, alone.iterations) == ("converged", result.iterations[1])
    torch.testing.assert_close(alone.image, result.image[1], rtol=0, atol=2e-3)


def test_psfs_that_keep_moving_end_at_the_cap_and_settled_ones_are_kept():
    def run(steps, before, guess):
        psf = torch.eye(80)[[0, steps]].reshape(2, 1, 8, 10)
        return BurstResult(
            torch.full((2, 1), steps), psf, torch.full((2,), steps), shift=torch.zeros(2, 1, 2)
        )

    result = until_converged(run)
    assert result.reason == "cap"
    assert (result.iterations.tolist(), result.image.flatten().tolist()) == ([30, 70], [20, 40])


def test_far_frames_are_registered_and_the_result_explains_each_of_them():
    shifts = [(0, 0), (14, -9), (-12, 17)]
    psfs = torch.stack([SHAKES[0], torch.nn.functional.pad(SKEWED, [2] * 4), SHAKES[2]])
    truth, frames = burst(96, psfs, shifts=shifts)
    result = SOLVER.solve(frames)
    assert (result.shift - torch.tensor(shifts)).abs().max() <= 2
    assert score(result.image, truth) > score(frames[0], truth) + 5
    for frame, psf, shift in zip(frames, result.psf, result.shift, strict=True):
        model = ndimage.shift(signal.convolve2d(result.image, psf, "same"), shift.tolist(), order=0)
        assert np.abs(model - frame.numpy())[24:-24, 24:-24].mean() < 0.005


def test_the_image_lies_where_the_reference_frame_does():
    shifts = [(0, 0), (1, -1), (10, 12)]
    _, frames = burst(shifts=shifts)
    result = td.MultiFrameBlind(4, psf_size=9).solve(frames, reference=2)
    assert result.shift[2].tolist() == [0, 0]
    assert (result.image - frames[2]).std() < (result.image - frames[0]).std() / 2


@schemes
def test_known_psfs_are_kept_and_their_own_offsets_are_not_taken_for_shifts(scheme):
    psfs = torch.zeros(3, 9, 9)
    psfs[0, :5, :5], psfs[1, 4:, 4:], psfs[2] = SKEWED, SKEWED.T, SHAKES[1]
    truth, frames = burst(64, psfs, shifts=[(0, 0), (0, 0), (3, -5)])
    result = td.MultiFrameBlind(10, scheme=scheme).solve(frames, psf=5 * psfs)
    close(result.psf, psfs, 1e-6)
    assert result.shift.tolist() == [[0, 0], [0, 0], [3, -5]]
    assert td.metrics.psnr(result.image[6:-6, 6:-6], truth[6:-6, 6:-6]) > 36


def test_one_frame_with_its_psf_is_as_good_as_total_variation():
    truth, frames = burst(64)
    alone = td.metrics.psnr(td.TotalVariation()(frames[0], SHAKES[0]), truth)
    assert td.metrics.psnr(SOLVER(frames[:1], SHAKES[0]), truth) > alone - 1


def test_colour_channels_share_a_psf_and_keep_their_own_scale():
    frames = burst(48)[1]
    gains = torch.tensor([1.0, 50.0, 0.0])[:, None, None]
    result, grey = SOLVER.solve(frames[:, None] * gains), SOLVER.solve(frames)
    close(result.psf, grey.psf, 0.02)
    close(result.image[1] / 50, result.image[0], 1e-3)
    assert result.image[2].abs().max() < 1e-6


def test_a_long_burst_is_solved_in_groups():
    psfs = torch.stack([td.psf.motion(7, 25 * i, size=9) for i in range(8)])
    truth, frames = burst(56, psfs, sigma=0.01)
    assert score(SOLVER(frames), truth) > score(frames, truth) + 6


def test_memory_grows_in_proportion_to_the_frames():
    solver = td.MultiFrameBlind(2, psf_size=3, scheme="fourier", image_denoiser=False, psf_denoiser=False)
    few, many = (peak_bytes(lambda n=n: solver(torch.rand(n, 64, 64)), "cpu") for n in (12, 48))
    assert many < 4 * few


def test_exposure_may_differ_between_frames():
    truth, frames = burst()
    result = SOLVER(frames * torch.tensor([0.8, 1.0, 1.2])[:, None, None])
    assert score(result, truth) > score(frames, truth) + 10


def test_masked_and_missing_pixels_are_filled_from_the_other_frames():
    truth, frames = burst()
    spoiled, mask = frames.clone(), torch.ones_like(frames, dtype=torch.bool)
    spoiled[0, 30:38, 30:38], mask[0, 30:38, 30:38] = 1e6, False
    spoiled[1, :, 50], spoiled[2, 10, 10] = torch.nan, torch.inf
    assert score(SOLVER(spoiled, mask=mask), truth) > score(frames, truth) + 8


@pytest.mark.parametrize("kind", ["black", "white", "noise", "missing"])
def test_a_blank_frame_is_left_out(kind):
    truth, frames = burst(64)
    blank = {"black": 0, "white": 1, "noise": 0.05 * torch.randn(64, 64), "missing": torch.nan}[kind]
    with pytest.warns(td.DeblurWarning, match="blank frames.*index 0"):
        result = SOLVER(torch.cat([torch.zeros(1, 64, 64) + blank, frames]))
    assert score(result, truth) > score(frames, truth) + 8


def test_identical_frames_come_back_unchanged():
    frame = burst(48)[1][0]
    close(SOLVER(frame.expand(3, -1, -1)), frame, 0.01)


def test_sharp_frames_come_within_half_a_decibel_of_their_mean():
    truth, frames = burst(64, torch.ones(3, 1, 1), sigma=0.005)
    assert td.metrics.psnr(SOLVER(frames), truth) > td.metrics.psnr(frames.mean(0), truth) - 0.5


@schemes
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_flat_burst_stays_flat(scheme, level):
    flat = torch.full((3, 20, 20), level)
    torch.testing.assert_close(quick(scheme)(flat), flat[0], rtol=0, atol=1e-3)


@schemes
def test_units_and_background(scheme):
    frames, solver = burst(32)[1].double(), quick(scheme)
    expected = solver(frames)
    for factor in (1e-14, 1e12):
        close(solver(frames * factor) / factor, expected, 1e-6)
    close(solver(frames + 0.25, background=0.25), expected, 0.02)
    integers = (frames * 60000).clamp_min(0).to(torch.int32)
    close(solver(integers), solver(integers.float()), 1e-6)


@schemes
def test_bursts_of_a_batch_are_independent(scheme):
    first, second = burst(32)[1].double(), 100 * burst(32, SHAKES.flip(0), 0.02, [(0, 0), (6, 0), (0, 5)])[1]
    bursts, solver = torch.stack([first, second.double()])[:, :, None], quick(scheme)
    together = solver(bursts)
    for index in range(2):
        close(together[index], solver(bursts[index]), 1e-6)


@schemes
@pytest.mark.parametrize("shape", [(1, 2, 1, 17, 23), (1, 2, 2, 5, 5), (1, 3, 1, 1, 9), (0, 3, 1, 8, 8)])
@pytest.mark.parametrize(("psf_size", "boundary"), [((4, 7), "open"), (9, "periodic")])
def test_awkward_shapes(scheme, shape, psf_size, boundary):
    solver = td.MultiFrameBlind(2, psf_size=psf_size, scheme=scheme, boundary=boundary)
    result = solver.solve(torch.rand(shape))
    assert result.image.shape == (shape[0], *shape[2:]) and result.image.isfinite().all()
    assert result.psf.shape == (*shape[:2], *solver.psf_shape)


@schemes
def test_solve_reports_each_step(scheme):
    frames, seen = burst(32)[1][None, :, None], []
    result = quick(scheme).solve(frames, callback=lambda *step: seen.append(step))
    assert [iteration for iteration, _ in seen] == [1, 2, 3] and result.iterations.tolist() == [3]
    assert result.history["residual"].shape == (3, 1)
    assert torch.equal(seen[-1][1], result.image) and torch.equal(quick(scheme)(frames), result.image)


def test_a_frame_said_to_be_noisy_counts_for_less():
    truth, frames = burst(48, torch.ones(2, 1, 1), sigma=0.001)
    frames[1] += 0.1 * torch.randn(48, 48)
    solver = td.MultiFrameBlind(2)
    for shaped, sigma in ((frames, [0.001, 0.1]), (frames[None, :, None], [[0.001, 0.1]])):
        assert td.metrics.psnr(solver(shaped, torch.ones(1, 1), sigma=torch.tensor(sigma)), truth) > 45


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: SOLVER(torch.rand(1, 1, 1, 8, 8)), ValueError, "at least two frames"),
        (lambda: SOLVER([torch.rand(8, 8), torch.rand(8, 9)]), ValueError, r"same size.*\(8, 9\)"),
        (lambda: SOLVER(torch.rand(8, 8)), ValueError, r"\(B, T, C, H, W\)"),
        (lambda: SOLVER(np.ones((2, 8, 8))), TypeError, "torch.Tensor"),
        (lambda: SOLVER(torch.full((2, 8, 8), torch.nan)), ValueError, "no valid pixel"),
        (lambda: SOLVER(torch.rand(2, 8, 8), SHAKES), ValueError, "psf must be.*T=2"),
        (lambda: SOLVER(torch.rand(3, 8, 8), 0 * SHAKES), ValueError, "PSF sums to"),
        (lambda: SOLVER(torch.rand(3, 8, 8), SHAKES, guess=SHAKES), ValueError, "not both"),
        (lambda: SOLVER(torch.rand(3, 8, 8), sigma=torch.ones(2)), ValueError, "sigma"),
        (lambda: SOLVER(torch.rand(3, 8, 8), reference=3), ValueError, "reference"),
        (lambda: td.MultiFrameBlind(scheme="paper"), ValueError, "scheme"),
        (lambda: td.MultiFrameBlind(psf_size=0), ValueError, "psf_size"),
        (lambda: td.MultiFrameBlind(relaxation=0.5), ValueError, "fourier"),
        (lambda: td.MultiFrameBlind(psf_denoiser=td.priors.LPAICI()), ValueError, "fourier"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
