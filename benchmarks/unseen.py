"""The blind solvers on generated cases that they were not tuned on."""

import warnings

import numpy as np
import torch

import torchdeblur as td

from . import shakes
from .measure import table

_BLURS = {"shake": "Shake", "loop": "Looping shake", "defocus": "Defocus", "shallow": "Partly out of focus"}


def score(image, truth):
    """The aligned PSNR, averaged over any colours."""
    return float(td.metrics.aligned_psnr(image.clamp(0, 1), truth).mean())


def gains(case):
    """Over the input: without the PSF and with it. Then whether the input came back."""
    found, known = (td.restore(case.y, psf, linear=case.camera) for psf in (None, case.psf))
    before = score(case.y, case.truth)
    after = (score(torch.as_tensor(np.array(done.image.data)), case.truth) for done in (found, known))
    return *(one - before for one in after), found.reason == "unchanged"


def sharp_gains():
    """On the reported scenes with no blur, and whether each came back."""
    generator, found = torch.Generator().manual_seed(0), []
    for index, (_, whole, _) in enumerate(list(shakes.scenes("reported"))[:54]):
        truth, camera = shakes.middle(whole, torch.ones(1, 1)), bool(index % 2)
        if camera:
            y = td.simulate.photograph(truth, torch.ones(1, 1), quality=90, seed=generator)
        else:
            y = td.simulate.gaussian_noise(truth, sigma=0.005, seed=generator)
        done = td.restore(y, linear=camera)
        image = torch.as_tensor(np.array(done.image.data))
        found.append(
            (
                0 if done.reason == "unchanged" else score(image, truth) - score(y, truth),
                0,
                done.reason == "unchanged",
            )
        )
    return np.array(found)


def _row(name, scores):
    blind, known, unchanged = scores.T
    counts = ((blind < -0.05).sum(), (blind < -1).sum(), int(unchanged.sum()))
    return name, len(blind), f"{blind.mean():.1f}", f"{blind.min():.1f}", *counts, f"{known.mean():.1f}"


def _single():
    cases = shakes.blind_cases("reported") + shakes.blind_cases("reported", draw=1)
    scores = np.array([gains(case) for case in cases])
    groups = {"White noise": [not one.camera for one in cases], "Camera JPEG": [one.camera for one in cases]}
    groups |= {name: [one.blur == blur for one in cases] for blur, name in _BLURS.items()}
    groups["All blurred"] = [True] * len(cases)
    header = ("Cases", "Count", "Mean", "Worst", "Worse", "By over 1 dB", "Unchanged", "True PSF")
    return table(
        header,
        [_row(name, scores[chosen]) for name, chosen in groups.items()]
        + [(*_row("Sharp", sharp_gains())[:-1], "")],
    )


def _bursts():
    solver, rows = td.MultiFrameBlind(), []
    for truth, frames, psfs in shakes.bursts("reported", 12):
        rows.append(
            [
                max(score(one, truth) for one in frames),
                *(score(solver(frames, given), truth) for given in (None, psfs)),
            ]
        )
    best, blind, known = np.array(rows).T
    means = (f"{column.mean():.1f}" for column in (best, blind, known))
    least = (f"{(column - best).min():.1f}" for column in (blind, known))
    header = (f"{len(rows)} bursts", "Best frame", "`MultiFrameBlind()`", "True PSFs")
    return table(header, [("Mean", *means), ("Least gain over the best frame", "", *least)])


@torch.no_grad()
def run(device):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DeblurWarning)
        return f"""\
`benchmarks/shakes.py` makes 216 cases of up to 256² from `bsd68`, `kodak` and the `class_*` sets: shakes of 7 to 35
pixels and disks of radius 2.5 to 6.5, with noise of 0.005 or as a camera's JPEG of quality 80 to 95. The search was
tuned on half. This is the other half, of other scenes, whose worst cases have been looked at; and with it a second draw of its
blurs, which has not. The gain in dB of `td.deblur(y)` over the input, at the best shift, with `linear=True` for the JPEGs.
The last row is 54 of those scenes with no blur. The `class_*` scenes were among those that the noise rule was trained on.

{_single()}

Bursts of four shakes of 9 to 19 pixels, half of them looping, on that half's `bsd68` scenes with noise of 0.005. PSNR in dB:

{_bursts()}
"""
