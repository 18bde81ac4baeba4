"""Time and memory, as ratios to a peer in the same run."""

import warnings
from functools import partial

import torch

import torchdeblur as td

from . import cases, peers
from .measure import peak_bytes, seconds, step_seconds, table, threads


def run(device):
    with warnings.catch_warnings(action="ignore"):
        parts = [single_figures(device), steps(device), growth(device)]
    return "\n\n".join(parts)


def single_figures(device):
    with threads(1):
        rows = [
            figure(device) for figure in (bare_ffts, time_to_quality, total_variation, stopping, backward)
        ]
        rows += [recompute(device), compiled(device), widefield(device)]
    return "### Single figures, on one thread\n\n" + table(["What", "Result"], rows)


@torch.no_grad()
def bare_ffts(device):
    y, psf, canvas = (
        torch.rand(516, 516, device=device),
        td.psf.gaussian(3.0, 25),
        torch.rand(540, 540, device=device),
    )

    def ffts(steps):
        for _ in range(2 * steps):
            torch.fft.irfft2(torch.fft.rfft2(canvas), s=canvas.shape)

    ours, bare = step_seconds(lambda n: td.RichardsonLucy(n)(y, psf), ffts, steps=30, repeats=9)
    return (
        "A plain step at 516² with a 25² PSF, against four bare FFTs of 540²",
        f"{ours / bare:.2f}× the time",
    )


@torch.no_grad()
def time_to_quality(device):
    truth, y, psf = (value.to(device) for value in cases.first_experiment())
    make = partial(td.RichardsonLucy, boundary="periodic")
    plain, fast = (
        int((cases.curve(make(300, acceleration=kind), truth, y, psf) >= 24.3).int().argmax()) + 1
        for kind in ("none", "auto")
    )
    solver = make(fast, acceleration="auto")
    ours, peer = seconds(lambda: solver(y, psf), partial(peers.skimage_rl(y, psf), plain), repeats=5)
    what = f'Time to 24.3 dB in the papers\' first experiment: {fast} steps of `acceleration="auto"`, against {plain} of scikit-image'
    return what, f"{peer / ours:.0f}× faster"


@torch.no_grad()
def total_variation(device):
    truth, y, psf = (
        x.to(device) for x in cases.observe(cases.images("set12")[9], cases.shake(4), sigma=0.01)
    )
    peer = peers.deepinv_tv(y, psf, 0.45 * 0.01**1.5 / float(y.std()) ** 0.5)
    images = [], []
    td.TotalVariation().solve(y, psf, callback=lambda _, image: images[0].append(image))
    peer(60, images[1].append)
    curves = [td.metrics.psnr(torch.stack(passed), truth) for passed in images]
    best = min(curve.max() for curve in curves)
    mine, theirs = (int((curve >= best - 0.1).int().argmax()) + 1 for curve in curves)
    ours, other = seconds(lambda: td.TotalVariation(mine)(y, psf), partial(peer, theirs))
    what = f"`TotalVariation` on a 512² scene, {mine} steps, against {theirs} of DeepInverse's FISTA, both to {best - 0.1:.1f} dB"
    return what, f"{other / ours:.1f}× faster"


@torch.no_grad()
def stopping(device):
    scene = torch.cat(
        [torch.cat([cases.images("set12")[7 + (i + j) % 5] for i in range(4)]) for j in range(4)], 1
    )
    _, y, psf = (value.to(device) for value in cases.observe(scene, td.psf.gaussian(2.0), photons=3000))
    count = int(td.AALR().calibrate(y, psf).iterations)
    automatic, fixed = seconds(lambda: td.AALR()(y, psf), lambda: td.AALR(count)(y, psf), repeats=2)
    return (
        f"`AALR()` on a 2048² scene, against a fixed run of the {count} steps it chose",
        f"{automatic / fixed:.2f}× the time",
    )


def backward(device):
    y, psf = (
        torch.rand(4, 256, 256, device=device, requires_grad=True),
        td.psf.gaussian(3.0, 25, device=device),
    )
    ours, peer = seconds(
        lambda: td.RichardsonLucy(20)(y, psf).square().sum().backward(),
        lambda: peers.deepinv_rl(y, psf, unfold=True)(20).square().sum().backward(),
    )
    return (
        "Forward and backward through 20 steps of 4×256², against DeepInverse",
        f"{peer / ours:.1f}× faster",
    )


def recompute(device):
    y, psf = torch.rand(4, 256, 256, device=device, requires_grad=True), td.psf.gaussian(3.0, 25)
    jobs = [
        lambda flag=flag: td.AALR(150, recompute=flag)(y, psf).square().sum().backward()
        for flag in (False, True)
    ]
    (stored, again), (large, small) = seconds(*jobs, repeats=2), [peak_bytes(job, device) for job in jobs]
    what = "A backward pass through 150 `AALR` steps of 4×256², `recompute=True` against stored"
    return what, f"{large / small:.0f}× less memory, {again / stored:.2f}× the time"


@torch.no_grad()
def compiled(device):
    _, y, psf = (
        x.to(device) for x in cases.observe(cases.images("set12")[9], td.psf.gaussian(2.0), photons=3000)
    )
    gains = []
    for make in (td.AALR, td.BOA):

        def fast(steps, make=make):
            solver = make(3 + steps)
            solver.compile()
            return solver(y, psf)

        fast(1)
        plain, quick = step_seconds(lambda steps, make=make: make(3 + steps)(y, psf), fast, steps=20)
        gains.append(f"{plain / quick:.1f}×")
    return "A step of `AALR` and of `BOA` at 500², after `solver.compile()`", " and ".join(gains) + " faster"


@torch.no_grad()
def widefield(device):
    _, y, psf = (value.to(device) for value in cases.widefield_stack())
    count = td.restore(y, psf).iterations
    jobs = partial(td.deblur, y, psf), partial(td.RichardsonLucy(count, acceleration="auto"), y, psf)
    default, fixed = seconds(*jobs, repeats=1)
    return (
        f"`td.deblur` on a 40×201×101 widefield stack under a 79×181×181 PSF, against a fixed run of its {count} steps",
        f"{default / fixed:.2f}× the time; {peak_bytes(jobs[0], device) / y.nbytes:.0f}× the stack's memory",
    )


@torch.no_grad()
def steps(device):
    rows = []
    for shape, dims in (((512, 512), 2), ((32, 256, 256), 2), ((2048, 2048), 2), ((64, 256, 256), 3)):
        y, psf = (
            torch.rand(shape, device=device) + 0.1,
            td.psf.gaussian(3.0, 25, spatial_dims=dims, device=device),
        )
        solvers = [
            lambda n, y=y, psf=psf: td.RichardsonLucy(n)(y, psf),
            peers.skimage_rl(y, psf),
            peers.deepinv_rl(y, psf),
        ]
        if dims == 2:
            solvers.append(lambda n, y=y, psf=psf: td.RichardsonLucy(n, boundary="periodic")(y, psf))
            solvers.append(peers.deepinv_rl(y, psf, periodic=True))
        for count in (1, 2):
            with threads(count):
                small = y.numel() < 1e6
                times = step_seconds(*solvers, steps=20 if small else 6, repeats=5 if small else 3)
            ratios = [times[1] / times[0], times[2] / times[0]] + ([times[4] / times[3]] if dims == 2 else [])
            rows.append(
                ["×".join(map(str, shape)), count, *(f"{r:.1f}×" for r in ratios), *["–"] * (3 - len(ratios))]
            )
    return (
        "### A plain Richardson-Lucy step\n\nHow many times faster ours is, with a PSF 25 wide and the setup subtracted. "
        "The last row pair is a volume. DeepInverse runs `MLEM` on `Blur(use_fft=True)`, and in the last column "
        "on `BlurFFT`, against our periodic step.\n\n"
        + table(["Shape", "Threads", "scikit-image", "DeepInverse", "DeepInverse, periodic"], rows)
    )


@torch.no_grad()
def growth(device):
    psf, rows = td.psf.gaussian(1.5, 9), []
    scene = cases.observe(cases.images("set12")[9].repeat(2, 2), psf, sigma=0.01)[1].to(device)
    inputs = [scene[:256, :256], scene[:810, :810], scene[:256, :256].repeat(10, 1, 1)]
    solvers = [
        kind(10) for kind in (td.RichardsonLucy, td.AALR, td.MAPE, td.AAMAPE, td.Wiener, td.TotalVariation)
    ]
    solvers += [td.BOA(5), td.WaveletWiener(td.AALR(10)), td.load("unrolled", iterations=2), td.QML(5)]
    for solver in solvers:
        solver.to(device)
        blind = isinstance(solver, td.QML)
        jobs = [partial(solver, y.unsqueeze(-3)) if blind else partial(solver, y, psf) for y in inputs]
        with threads(1):
            costs = [seconds(*jobs), [peak_bytes(job, device) for job in jobs]]
        rows.append(
            [
                f"`{type(solver).__name__}`",
                *(f"{cost[i] / cost[0] / 10:.2f}" for i in (1, 2) for cost in costs),
            ]
        )
    header = ["Solver", "Time, 810²", "Memory, 810²", "Time, batch of 10", "Memory, batch of 10"]
    return (
        "### Growth\n\nThe cost per pixel at ten times the pixels, against one image of 256², on one thread.\n\n"
        + table(header, rows)
    )
