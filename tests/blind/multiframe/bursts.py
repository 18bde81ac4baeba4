"""Small bursts that need no outside data."""

import torch

import torchdeblur as td
from tests.scenes import photograph

SHAKES = torch.stack([td.psf.motion(7, angle, size=9) for angle in (0, 60, 120)])


def burst(size=80, psfs=SHAKES, sigma=0.002, shifts=None, seed=0):
    """The truth under the first frame, and noisy frames with open borders, moved by `shifts`."""
    shifts = shifts or [(0, 0)] * len(psfs)
    reach, side = max(abs(n) for shift in shifts for n in shift), size + psfs.shape[-1] - 1
    whole = photograph(side + 2 * reach)
    scenes = [whole[reach - down :, reach - across :][:side, :side] for down, across in shifts]
    frames = torch.stack([td.simulate.blur(scene, psf) for scene, psf in zip(scenes, psfs, strict=True)])
    return td.simulate.visible(scenes[0], psfs[0]), td.simulate.gaussian_noise(frames, sigma=sigma, seed=seed)


def score(image, truth):
    """The PSNR at the best shift of up to a pixel; of the best image, if there are several."""
    return td.metrics.aligned_psnr(image, truth, margin=4, max_shift=1).max().item()


def scanner_clip(count=4):
    """Speckle in a sector, with a black surround, a label, a marker inside and a blinking stroke; the fan."""
    speckle = td.simulate.speckle_phantom((80, 96), frames=count, seed=0).frames
    rows, columns = torch.meshgrid(torch.arange(80.0), torch.arange(96.0) - 48, indexing="ij")
    fan = (columns.abs() < 0.7 * (rows - 2)) & (torch.hypot(rows, columns) < 74)
    clip = speckle * fan
    clip[:, 4:12, 2:20] = torch.rand(8, 18, generator=torch.Generator().manual_seed(0))
    clip[:, 24:28, 46:50], fan[24:28, 46:50] = 1, False
    clip[::2, 6:9, 76:92] = 1
    return clip, fan
