"""The shipped checkpoints against the solvers that they started from, on images that training never saw."""

import torch

import torchdeblur as td

from . import cases
from .measure import table


def light_levels(scenes, blurs):
    rule, rows = td.load("aalr-rule"), []
    for photons in (100, 300, 1000, 3000, 10000, 30000):
        problems = [
            cases.observe(scene[40:200, 40:200], blurs[i % 4], i, photons=photons)
            for i, scene in enumerate(scenes)
        ]
        best = torch.stack(
            [cases.curve(td.AALR(int(20 + photons**0.55)), *problem).max() for problem in problems]
        )
        gaps = torch.stack([td.metrics.snr(rule(y, psf), truth) for truth, y, psf in problems]) - best
        rows.append([f"{photons:,}", f"{gaps.mean():+.2f}", f"{gaps.min():+.2f}"])
    return (
        "`aalr-rule` in its 12 steps, against `AALR` at each image's best count, in dB, on 160² crops under the same "
        "Gaussians and disks:\n\n" + table(["Photons", "Mean", "Worst"], rows)
    )


@torch.no_grad()
def run(device):
    scenes = [image[:256, :256] for image in cases.images("set12")]
    blurs = [td.psf.gaussian(1.5), td.psf.disk(3), td.psf.gaussian(2.0), td.psf.disk(4)]
    counted = [cases.observe(scene, blurs[i % 4], i, photons=30000) for i, scene in enumerate(scenes)]
    even = [
        cases.observe(scene, [blurs[i % 4], cases.shake(i)][i % 3 > 0], i, sigma=0.01)
        for i, scene in enumerate(scenes)
    ]

    def score(solver, problems):
        return f"{cases.mean_psnr(solver, problems):.2f}"

    plain = torch.stack([cases.curve(td.AALR(120), *problem) for problem in counted]).mean(0)
    learned = td.load("aalr-learned")
    reached = torch.stack([td.metrics.snr(learned(y, psf), truth) for truth, y, psf in counted]).mean()
    steps = int((plain < reached).sum())
    paper = f"{score(td.AAMAPE(30), counted)} with the paper's constants, at the same 30 steps"
    rows = [["`aamape-rule`", score(td.load("aamape-rule"), counted), paper]]
    same = f"`AALR` equals it after {steps} steps, {steps / learned.steps:.1f}× its {learned.steps}"
    rows.append(
        [
            "`aalr-learned`",
            score(learned, counted),
            f"{score(td.AALR(learned.steps), counted)} at the same count; {same}",
        ]
    )
    slow, quick = score(td.BOA(100, acceleration="none"), even), score(td.BOA(10), even)
    rows.append(
        [
            "`boa-learned`",
            score(td.load("boa-learned"), even),
            f"{slow} after 100 plain steps; {quick} after its own 10, untrained",
        ]
    )
    return (
        "Mean PSNR in dB on 256² crops of Set12, with open borders. The first two have Gaussian (σ = 1.5, 2) and disk "
        "(radius 3, 4) blurs at 30,000 photons. `boa-learned` has those and Levin's kernels, with Gaussian noise of "
        "0.01. The network is under [Quality](#quality).\n\n"
        + table(["Checkpoint", "Trained", "Untrained"], rows)
        + "\n\n"
        + light_levels(scenes, blurs)
    )
