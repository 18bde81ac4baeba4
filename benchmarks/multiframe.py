"""Multi-frame blind deconvolution: the paper's cases, real camera shake, and an ultrasound cine."""

import time
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from scipy import ndimage

import torchdeblur as td
from torchdeblur.blind.multiframe import fourier
from torchdeblur.operators.centred import resized

from .cases import cameraman, data, shake
from .measure import peak_bytes, seconds, table, threads

CINE_FRAMES = [3, 9, 15, 21, 27]


class Case(NamedTuple):
    truth: torch.Tensor
    frames: torch.Tensor
    psfs: torch.Tensor
    boundary: str
    margin: int

    def solver(self, **keywords):
        return td.MultiFrameBlind(psf_size=self.psfs.shape[-1], boundary=self.boundary, **keywords)

    def score(self, image):
        return td.metrics.aligned_psnr(image.cpu(), self.truth, margin=self.margin, max_shift=8).max().item()


def _periodic(kernels, size, bsnr):
    truth, psfs = cameraman(), torch.stack([resized(k / k.sum(), (size, size)) for k in kernels])
    blurred = torch.stack([td.simulate.blur(truth, psf, boundary="periodic") for psf in psfs])
    return Case(truth, td.simulate.gaussian_noise(blurred, bsnr=bsnr, seed=0), psfs, "periodic", 8)


def boxes(bsnr):
    """Cameraman under a 9×9 box, a diamond of radius 6 and a disk of radius 4."""
    r = torch.arange(-7.0, 8)
    shapes = [r.abs()[:, None] + r.abs() <= 6, r[:, None] ** 2 + r**2 <= 16]
    return _periodic([torch.ones(9, 9), *(shape.float() for shape in shapes)], 15, bsnr)


def levin_kernels():
    """Cameraman under Levin's kernels 1, 2, 3 and 5, at a BSNR of 40 dB."""
    return _periodic([shake(i) for i in (0, 1, 2, 4)], 21, 40)


def already_sharp():
    """Three frames without blur, at a BSNR of 40 dB."""
    return _periodic([torch.ones(1, 1)] * 3, 15, 40)._replace(boundary="open")


def real_shake(scene, numbers=(1, 2, 3, 5)):
    """Levin's photographs, with the first one's sharp image."""
    files = [np.load(data() / "levin_real" / f"im{scene:02}_ker{number:02}.npz") for number in numbers]
    frames = torch.stack([torch.from_numpy(file["y"]) for file in files])
    psfs = torch.stack([resized(torch.from_numpy(file["psf"]), (23, 23)) for file in files])
    return Case(torch.from_numpy(files[0]["x"]), frames, psfs, "open", 20)


def psf_correlation(found, truth):
    """The least, over the frames, of the correlation with the true PSF at the best whole shift."""
    reach = range(-3, 4)
    moved = [found.roll((down, across), (-2, -1)) for down in reach for across in reach]
    each = [[np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in zip(m, truth, strict=True)] for m in moved]
    return float(np.max(each, 0).min())


def cine():
    return torch.from_numpy(td.io.read(data() / "us_cardiac_cine" / "cine.tif").data).float()


def cine_scores(frames, original):
    """Speckle width down and across, contrast-to-noise and correlation with the input, over some frames."""
    frames, original = (clip[:, 28:212, 70:262] for clip in (frames, original))
    width = td.metrics.speckle_width(frames[:, 25:140, 65:140]).mean(0)
    contrast = td.metrics.contrast_to_noise(frames, np.s_[55:80, 76:86], np.s_[55:80, 98:112]).mean()
    alike = [np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in zip(frames, original, strict=True)]
    return (*width.tolist(), contrast.item(), float(np.mean(alike)))


def _synthetic():
    return {
        "Boxes, BSNR 40": boxes(40),
        "Boxes, BSNR 30": boxes(30),
        "Levin kernels, BSNR 40": levin_kernels(),
    }


def _ablation():
    case = boxes(40)

    def score(**keywords):
        return f"{case.score(case.solver(scheme='fourier', **keywords)(case.frames)):.1f}"

    rows = [
        ["The cross-channel term", score(cross_weight=0)],
        ["LPA-ICI on the PSFs", score(psf_denoiser=False)],
        ["The wavelet shrinkage", score(image_denoiser=False)],
    ]
    with mock.patch.object(fourier, "project_psfs", lambda psf, last: psf):
        rows.append(["Clipping and normalising the PSFs", score()])
    return rows


def _cine_rows():
    clip = cine()
    chosen = clip[CINE_FRAMES]
    unsharp = 2 * chosen - torch.from_numpy(ndimage.gaussian_filter(chosen.numpy(), (0, 1.5, 1.5)))
    results = {
        "Input": chosen,
        "`VideoDeblur.ultrasound()`": td.VideoDeblur.ultrasound()(clip)[CINE_FRAMES],
        "Control: unsharp mask, σ = 1.5, amount 1": unsharp,
    }
    return [[name, *(f"{x:.2f}" for x in cine_scores(frames, chosen))] for name, frames in results.items()]


@torch.no_grad()
def papers() -> str:
    """The Fourier scheme's figures, its ablation, and the cine."""
    rows = []
    for name, case in (_synthetic() | {"Real shake, scene 1": real_shake(1)}).items():
        result = case.solver(scheme="fourier").solve(case.frames)
        scores = (f"{case.score(image):.1f}" for image in (case.frames, result.image))
        rows.append([name, *scores, f"{psf_correlation(result.psf, case.psfs):.2f}"])
    return f"""### Multi-frame blind deconvolution (Rabbani)

`MultiFrameBlind(scheme="fourier")`, 100 iterations. The paper's own scores were not available to us, so
none stand beside ours. The first three cases are Cameraman with periodic borders and
Gaussian noise: under a 9×9 box, a diamond of radius 6 and a disk of radius 4 with `psf_size=15`, and under
kernels 1, 2, 3 and 5 of Levin et al. (2009) with `psf_size=21`. The last is their photographs under the same
four shakes, with `psf_size=23` and open borders. Scores are `td.metrics.aligned_psnr` in dB, less a rim of
8 pixels, or 20 for the photographs. The correlation is that of the worst PSF with its truth.

{table(["Case", "Best frame", "Result", "PSF correlation"], rows)}

### Multi-frame ablation

The boxes at a BSNR of 40 dB, with one part left out at a time.

{table(["Left out", "Result, dB"], [["Nothing", rows[0][2]], *_ablation()])}

### Ultrasound cine

The echocardiogram that ships with pydicom, restored whole. Scores are means over frames 3, 9, 15, 21 and 27,
cropped to `[28:212, 70:262]`. In that crop, speckle width is taken on `[25:140, 65:140]`, and contrast-to-noise
compares `[55:80, 76:86]` with `[55:80, 98:112]`. The preset was tuned on this clip. Finer speckle is not
recovered resolution: the control narrows it too.

{table(["", "Width down", "Width across", "Contrast-to-noise", "Correlation with input"], _cine_rows())}

### Departures from the multi-frame paper

| Printed | Ours | Why |
| --- | --- | --- |
| βᵢⱼ from the frames' energy | βᵢⱼ = 1 / (σᵢ²‖pⱼ‖² + σⱼ²‖pᵢ‖²) | That is the variance of the term's noise. The printed form all but switches the term off. |
| γ₃ is constant | It rises over the first 30% of the run, and for the first half the PSFs are kept centred and their lower quartile is taken off them | Otherwise the PSFs spread into a haze and drift, and do not always return. |
| σᵢ is fixed | What the residual holds beyond it is added at each step | Real photographs never fit the model, and the iteration would diverge. |
| All pairs of frames | Pairs within groups of up to six | Time and memory grow in proportion to the frames. |
| x is projected onto [0, 1], and γ₁ pulls it to 0 | There is no upper bound, and γ₁ pulls it to its mean | Intensities have any scale, and the flux is kept. |
| Periodic borders | Open by default: unseen pixels come from the model, and the PSF step sees tapered gradients | Real frames do not wrap round. |
| Each frame's noise from the median of first differences | From high-order differences, less what neighbouring frames share | Edges and texture are not taken for noise. |
| An LPA-ICI window is kept or dropped | It fades out over half a standard deviation | The result is continuous, and the threshold can be learned. |
| Soft threshold on each wavelet coefficient | On its complex magnitude | The phase, and so shift invariance, is kept. |
| Each window starts afresh | It starts from the last window's PSFs | Most of its frames have been solved already. |
"""


def _time_ratio(device):
    case = real_shake(1)
    frames, psfs = case.frames.to(device), case.psfs.to(device)
    jobs = (
        lambda: case.solver(iterations=10)(frames),
        lambda: td.TotalVariation()(frames[:, None], psfs[:, None]),
    )
    if device != "cpu":
        return seconds(*jobs)
    times = [[], []]
    with threads(1):
        for _ in range(3):
            for job, taken in zip(jobs, times, strict=True):
                start = time.process_time()
                job()
                taken.append(time.process_time() - start)
    return [min(taken) for taken in times]


def _memory(count, device):
    """Every step holds the same tensors, so two of them reach the peak."""
    frames = torch.rand(count, 512, 512, generator=torch.Generator().manual_seed(0)).to(device)
    return peak_bytes(lambda: td.MultiFrameBlind(2)(frames), device)


@torch.no_grad()
def run(device: str) -> str:
    """The default scheme's quality, time and memory."""
    cases = _synthetic() | {"Frames that are sharp already": already_sharp()}
    for numbers in ((1, 2, 3, 5), (5, 6, 7, 8)):
        for scene in (1, 2):
            cases[f"Real shake, scene {scene}, frames {str(numbers)[1:-1]}"] = real_shake(scene, numbers)
    rows = []
    for name, case in cases.items():
        frames, solver = case.frames.to(device), case.solver(iterations=10)
        images = (frames, solver(frames), solver(frames, case.psfs))
        rows.append([name, *(f"{case.score(image):.1f}" for image in images)])
    blind, known = _time_ratio(device)
    memory = [[count, f"{_memory(count, device) / 1e6:.0f} MB"] for count in (10, 100)]
    return f"""### Multi-frame blind deconvolution

One pass of `MultiFrameBlind(10)`, with `psf_size` and, for the three periodic cases, `boundary` given. The default
makes up to three passes, and takes up to seven times as long. The cases and the
score, in dB, are those of the [paper's experiments](papers.md). The defaults were tuned on these cases among
others. The last column gives the same solver the true PSFs; those of the photographs were measured, and hold
errors of their own.

{table(["Case", "Best frame", "Blind", "True PSFs"], rows)}

Four frames of 255² take {blind:.2f} s on `{device}` (one thread on a CPU). That is {blind / known:.1f} times
the {known:.2f} s of `TotalVariation` on each of them with its true PSF.

{table(["Frames of 512²", "Peak memory of the tensors"], memory)}
"""
