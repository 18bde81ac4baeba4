"""Colour photographs with a known PSF: white noise, cameras' JPEG files, and the time that they take."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torchdeblur as td
from torchdeblur._utils import srgb

from . import cases
from .measure import seconds, table

_SIDE = 256


def camera_file(light, path, quality, *, labelled=True):
    """Save sRGB values `(3, H, W)` or `(H, W)` as a camera would: a JPEG that names its maker."""
    exif = Image.Exif()
    if labelled:
        exif[0x010F] = "Simulated"
    pixels = (255 * light.clamp(0, 1)).round().byte()
    Image.fromarray((pixels.movedim(0, -1) if light.ndim == 3 else pixels).numpy()).save(
        path, quality=quality, exif=exif
    )
    return path


def _planes(pixels):
    return torch.as_tensor(np.array(pixels)).float().movedim(-1, 0) / 255


def _psnr(image, truth):
    return float(td.metrics.psnr(image.clamp(0, 1), truth, spatial_dims=3))


def _crops(name):
    for image in cases.colour_images(name):
        top, left = ((length - _SIDE) // 2 for length in image.shape[1:])
        yield image[:, top : top + _SIDE, left : left + _SIDE]


def white_noise(scenes):
    """For each noise level, the PSNR of each scene: the input, its channels one by one, and together."""
    grey = td.load("unrolled", colour=False)
    for sigma in (0.01, 0.03):
        rows = []
        for index, scene in enumerate(scenes):
            truth, y, psf = cases.observe(scene, cases.shake(index), sigma=sigma)
            rows.append([_psnr(image, truth) for image in (y, grey(y, psf), td.deblur(y, psf))])
        yield sigma, np.array(rows)


def camera_suite(scenes, shakes, *, labelled=True, edited=False, **keywords):
    """For each blur and JPEG quality, the gain on each scene of `td.deblur` on the file.

    An `edited` picture is blurred after it was encoded.
    """
    with tempfile.TemporaryDirectory() as folder:
        for blur, psfs in (("Shake", shakes), ("Disk", [td.psf.disk(radius) for radius in (3, 4, 5)])):
            for quality in (92, 75):
                gains = []
                for index, scene in enumerate(scenes):
                    psf = psfs[index % len(psfs)]
                    if edited:
                        picture = cases.observe(scene, psf, index, sigma=0.005)[1]
                    else:
                        picture = srgb.encode(cases.observe(srgb.decode(scene), psf, index, photons=4000)[1])
                    path = camera_file(picture, Path(folder, "photo.jpg"), quality, labelled=labelled)
                    before, after = td.io.read(path).data, td.deblur(path, psf, **keywords)
                    truth = td.simulate.visible(scene, psf)
                    gains.append(_psnr(_planes(after), truth) - _psnr(_planes(before), truth))
                yield f"{blur}, quality {quality}", np.array(gains)


def _leaves():
    """DPIR's example: Levin's fourth kernel on `set3c`'s leaves, with periodic borders and noise of 0.03."""
    truth, psf = cases.colour_images("set3c")[1], cases.shake(3)
    y = td.simulate.gaussian_noise(td.simulate.blur(truth, psf, boundary="periodic"), sigma=0.03, seed=0)
    return _psnr(td.load("unrolled", boundary="periodic")(y, psf, sigma=0.03), truth)


def _relative_time(device):
    scene = torch.cat(cases.colour_images("set3c"), 2).repeat(1, 4, 2)[:, :1000, :1000]
    _, y, psf = (one.to(device) for one in cases.observe(scene, cases.shake(0), sigma=0.01))
    plain, default = seconds(lambda: td.TotalVariation()(y, psf), lambda: td.deblur(y, psf), repeats=2)
    return default / plain


@torch.no_grad()
def run(device):
    scenes = [*_crops("kodak"), *_crops("set3c")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DeblurWarning)
        white = [
            (sigma, *(f"{mean:.2f}" for mean in scores.mean(0)), f"{lead.mean():.2f} ({lead.min():.2f})")
            for sigma, scores in white_noise(scenes)
            for lead in [scores[:, 2] - scores[:, 1]]
        ]
        shakes = [cases.shake(number) for number in range(8)]
        suites = [
            dict(camera_suite(scenes, shakes, **kind))
            for kind in ({}, {"labelled": False}, {"labelled": False, "edited": True})
        ]
    for suite in suites:
        suite["All"] = np.concatenate(list(suite.values()))
    camera = [
        (name, *(f"{suite[name].mean():.1f} ({suite[name].min():.1f})" for suite in suites))
        for name in suites[0]
    ]
    return f"""\
The middle {_SIDE}² of the {len(scenes)} images of `kodak` and `set3c`, each under one of Levin's kernels, with open
borders. The network was neither trained nor chosen on them. PSNR in dB.

{table(("Noise", "Input", "`colour=False`", "`td.deblur(y, psf)`", "Lead (least)"), white)}

On DPIR's leaves (kernel 4, periodic, noise 0.03), the network scores {_leaves():.1f} dB, and DPIR publishes 30.3. On a colour
megapixel, `td.deblur(y, psf)` takes {_relative_time(device):.1f}× the time of `td.TotalVariation()`.

The camera suite: the same scenes, blurred in linear light, with 4000 photons at white, and saved as JPEG. In the last column
they are blurred after encoding, with noise of 0.005. The mean and worst gain in dB of `td.deblur(path, psf)` over the file:

{table(("Blur", "With EXIF", "Without", "Blurred after encoding"), camera)}
"""
