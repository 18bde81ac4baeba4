"""The experiments of the AALR, AAMAPE and BOA papers."""

from functools import partial

import torch

import torchdeblur as td

from . import cases
from .measure import table

PERIODIC = {"boundary": "periodic"}


def lena():
    return cases.images("set12")[7]


@torch.no_grad()
def poisson():
    return "\n\n".join([experiments(), superresolution(), noise_growth()])


def experiments():
    small, box = torch.nn.functional.avg_pool2d(lena()[None], 2)[0], td.psf.box(5)
    second = small, td.simulate.poisson_noise(td.simulate.blur(small, box, **PERIODIC), bsnr=32, seed=0), box
    first, rl = cases.first_experiment(), partial(td.RichardsonLucy, **PERIODIC)

    def best(solver, problem):
        curve = cases.curve(solver, *problem)
        return f"{curve.max():.2f} at {curve.argmax() + 1}"

    entries = [
        ("`RichardsonLucy`", rl(450), "24.54 at 355", "best at 89"),
        ("`AALR`", td.AALR(300, **PERIODIC), "24.54 at 200", "best at 52"),
        ("`MAPE`", td.MAPE(480, **PERIODIC), "24.46 at 348", "24.54 at 79"),
        ("`AAMAPE`", td.AAMAPE(300, **PERIODIC), "24.46 at 201", "24.54 at 44"),
        ("`AAMAPE`, linearised", td.AAMAPE(300, linearised=True, **PERIODIC), "–", "–"),
        ('`acceleration="momentum"`', rl(90, acceleration="momentum"), "–", "–"),
        ('`acceleration="auto"`', rl(30, acceleration="auto"), "–", "–"),
    ]
    rows = [[name, one, best(solver, first), two, best(solver, second)] for name, solver, one, two in entries]
    for name, inner, paper in [
        ("`AALR`", td.AALR(**PERIODIC), "26.10"),
        ("`AAMAPE`", td.AAMAPE(**PERIODIC), "–"),
        ('`acceleration="auto"`', rl(acceleration="auto"), "–"),
    ]:
        results = [(td.WaveletWiener(inner).solve(y, psf), truth) for truth, y, psf in (first, second)]
        one, two = (f"{td.metrics.snr(r.image, truth):.2f} at {int(r.iterations)}" for r, truth in results)
        rows.append([f"{name}, then `WaveletWiener`, stopping by itself", paper, one, "–", two])
    inputs = [f"{td.metrics.snr(y, truth):.2f}" for truth, y, _ in (first, second)]
    return (
        "### The first two experiments\n\nThe best SNR in dB and the step that reaches it, under a periodic 5×5 box "
        "blur with Poisson noise: Cameraman at a BSNR of 40 dB, and Lena at 32 dB. Our Lena is that of Set12, "
        "averaged down to 256². It is not the papers' own, as the input's SNR shows, so compare only the ratios "
        "of the counts. The AAMAPE paper's third image is not public.\n\n"
        + table(
            ["Method", "Cameraman, paper", "Ours", "Lena, paper", "Ours"],
            [["Input", "17.35", inputs[0], "20.27", inputs[1]], *rows],
        )
    )


def superresolution(size=128, cutoff=0.2):
    frequency = torch.fft.fftfreq(size, dtype=torch.float64)
    radius = torch.hypot(frequency, frequency[:, None])
    psf = torch.fft.fftshift(torch.fft.ifft2((radius <= cutoff / 2).double()).abs().square())
    beyond = (radius > 1.05 * cutoff) & (radius < 1.5 * cutoff)
    scenes = {
        "Stars": cases.star_field(td.psf.box(1))[0],
        "Cameraman": cases.cameraman()[30 : 30 + size, 70 : 70 + size],
    }
    rows = []
    for name, truth in scenes.items():
        y = td.simulate.poisson_noise(td.simulate.blur(truth.double(), psf, **PERIODIC), bsnr=40, seed=0)
        wanted, cells = torch.fft.fft2(truth.double())[beyond], []
        for solver in (td.Wiener(**PERIODIC), *(td.AAMAPE(steps, **PERIODIC) for steps in (20, 200, 1000))):
            found = torch.fft.fft2(solver(y, psf))[beyond]
            size_ratio = found.norm() / wanted.norm()
            likeness = torch.vdot(found, wanted).real / (found.norm() * wanted.norm())
            cells.append(f"{size_ratio:.2f} ({likeness:.2f})" if size_ratio > 1e-6 else "0")
        rows.append([name, *cells])
    return (
        "### Frequencies past the cut-off\n\nThe AAMAPE paper claims that the iteration restores frequencies "
        f"that the optics removed. Here the blur is a circular pupil's, with nothing above {cutoff} cycles a pixel, "
        "at a BSNR of 40 dB. Each cell gives the result's amplitude between 1.05 and 1.5 times the cut-off as a "
        "share of the truth's, and in brackets its correlation with the truth there. The claim holds where most "
        "of the scene is dark, so that non-negativity carries information, and only weakly on a photograph.\n\n"
        + table(["Scene", "`Wiener`", "`AAMAPE`, 20 steps", "200", "1000"], rows)
    )


def noise_growth(marks=(1, 10, 50, 200, 600)):
    truth, psf = cases.cameraman()[30:158, 70:198], td.psf.box(5)
    blurred = td.simulate.blur(truth, psf, **PERIODIC)
    y, spreads = td.simulate.poisson_noise(blurred.expand(8, -1, -1), photons=90000, seed=0), {}
    td.AAMAPE(marks[-1], **PERIODIC).solve(
        y, psf, callback=lambda k, x: k in marks and spreads.update({k: x.var(0)})
    )
    rows = [
        [name, *(f"{255 * variance[where].mean().sqrt():.2f}" for variance in (y.var(0), *spreads.values()))]
        for name, where in (("Dark (under 25)", truth < 0.1), ("Bright (over 150)", truth > 0.6))
    ]
    return (
        "### Noise growth\n\nThe paper also derives that noise builds up from step to step, and follows the signal. "
        "This is the standard deviation, in grey levels, over eight noise draws of the first experiment on a "
        "128² crop, after each number of `AAMAPE` steps.\n\n" + table(["Pixels", "Input", *marks], rows)
    )


@torch.no_grad()
def boa():
    taps = torch.tensor([1.0, 4, 6, 4, 1])
    truth, psf = 255 * lena(), torch.outer(taps, taps)
    third = (
        truth,
        td.simulate.gaussian_noise(td.simulate.blur(truth, psf, **PERIODIC), sigma=7, seed=0),
        psf,
        7.0,
    )
    names = [
        "Cameraman, 1/(1 + r²), σ² = 2",
        "The same, σ² = 8",
        "Cameraman, 9×9 box, σ² = 0.308",
        "Lena, 5×5 binomial, σ = 7",
    ]
    paper = [("7.46", "7.39"), ("5.24", "5.24"), ("8.16", "7.98"), ("2.84", "–")]
    rows, speeds = [], []
    for name, printed, (truth, y, psf, sigma) in zip(names, paper, [*cases.boa_cases(), third], strict=True):
        rows.append([name])
        for prior, figure in zip(("garrote", "ggd"), printed, strict=True):
            solvers = td.BOA(prior=prior, acceleration="none", **PERIODIC), td.BOA(prior=prior, **PERIODIC)
            plain, fast = (
                cases.curve(s, truth, y, psf, sigma=sigma) - td.metrics.snr(y, truth) for s in solvers
            )
            rows[-1] += [len(plain)] * (prior == "garrote") + [figure, f"{plain[-1]:.2f}", f"{fast[-1]:.2f}"]
            if prior == "garrote":
                slow, quick = (int((curve >= plain[-1] - 0.1).nonzero()[0]) + 1 for curve in (plain, fast))
                speeds.append([name, slow, quick, f"{slow / quick:.1f}×"])
    header = [
        "Case",
        "Plain steps",
        "Garrote, paper",
        "Plain",
        "Default",
        "p = 0.7, paper",
        "Plain",
        "Default",
    ]
    return (
        "### The three tables\n\nThe ISNR in dB after the last step, with periodic borders and σ given. Plain is "
        '`acceleration="none"`; the default takes 30 steps. Lena is the 512² grey one of Set12; the paper does not '
        "say which it used.\n\n"
        + table(header, rows)
        + "\n\nSteps until the garrote is within 0.1 dB of the plain iteration's result:\n\n"
        + table(["Case", "Plain", "Default", "Fewer by"], speeds)
    )
