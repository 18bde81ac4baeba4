"""Solvers under a general operator: against the same blur as a PSF, and against DeepInverse."""

import warnings
from functools import partial

import torch

import torchdeblur as td

from . import cases
from .measure import seconds, table, threads

SOLVERS = {
    "`Wiener`": td.Wiener,
    "`TotalVariation`": td.TotalVariation,
    "`BOA`": td.BOA,
    "`AALR`": td.AALR,
    '`RichardsonLucy(acceleration="auto")`': partial(td.RichardsonLucy, acceleration="auto"),
    "`WaveletWiener`": td.WaveletWiener,
    "`PlugAndPlay`": td.PlugAndPlay,
    "`unrolled`": partial(td.load, "unrolled"),
    "`CleanBeam`": td.CleanBeam,
    "`PSFMatching(fwhm=4)`": partial(td.PSFMatching, fwhm=4),
}


def difference(make, scene, psf, boundary):
    """The dB that a solver gains by getting a convolution as a `Linear`."""
    blur = td.operators.Linear(partial(td.simulate.blur, psf=psf, boundary=boundary), scene.shape[-2:])
    y, solver = td.simulate.gaussian_noise(blur(scene), sigma=0.01, seed=0), make(boundary=boundary)
    seen = partial(td.simulate.visible, psf=psf) if boundary == "open" else torch.clone
    return float(
        td.metrics.psnr(seen(solver(y, blur)), seen(scene)) - td.metrics.psnr(solver(y, psf), seen(scene))
    )


def as_linear():
    scenes = [image[None, None, 100:200, 100:200] for image in cases.images("bsd68")[:3]]
    pairs, rows = list(zip(scenes, (td.psf.gaussian(1.2), td.psf.disk(3), cases.shake(2)), strict=True)), []
    for name, make in SOLVERS.items():
        found = [[difference(make, *pair, boundary) for pair in pairs] for boundary in ("open", "periodic")]
        rows.append([name, *(f"{min(each):+.2f} to {max(each):+.2f}" for each in found)])
    return (
        "A convolution given as `Linear`, against the same as a PSF: the change in dB on three crops of BSD68, under a "
        "Gaussian, a disk and a shake, with noise of 0.01.\n\n"
        + table(["Solver", "Open borders", "Periodic"], rows)
    )


def deepinv_tv(y, physics, weight):
    import deepinv

    prior, start = deepinv.optim.TVPrior(n_it_max=10), 4 * physics.A_adjoint(y)
    solver = deepinv.optim.FISTA(deepinv.optim.L2(), prior, lambda_reg=weight, stepsize=3.9, max_iter=60)
    return solver(y, physics, init=(start, start))


def super_resolution():
    import deepinv

    rows = []
    for image, width, sigma in zip(cases.images("set12")[1:3], (1.0, 1.6), (0.01, 0.03), strict=True):
        scene = image[None, None, 32:224, 32:224]
        physics = deepinv.physics.Downsampling(scene.shape[1:], td.psf.gaussian(width)[None, None], factor=2)
        y = td.simulate.gaussian_noise(physics.A(scene), sigma=sigma, seed=0)
        jobs = [partial(deepinv_tv, y, physics, factor * sigma**1.5) for factor in (0.5, 0.75, 1.1, 1.6)]
        score, best = max((float(td.metrics.psnr(job(), scene)), index) for index, job in enumerate(jobs))
        ours = partial(td.TotalVariation(), y, physics)
        mine, theirs = seconds(ours, jobs[best], repeats=1)
        cells = f"{float(td.metrics.psnr(ours(), scene)):.2f}", f"{score:.2f}", f"{theirs / mine:.1f}×"
        rows.append([f"σ = {width}, noise of {sigma}", *cells])
    header = ["Blur, then decimation by 2", "`TotalVariation()`", "DeepInverse's TV", "Ours is faster by"]
    return (
        "PSNR in dB on two scenes of Set12 under DeepInverse's `Downsampling`. Its FISTA takes 60 steps, at the best "
        "of four weights.\n\n" + table(header, rows)
    )


@torch.no_grad()
def run(device):
    with threads(1), warnings.catch_warnings(action="ignore"):
        return f"{as_linear()}\n\n{super_resolution()}"
