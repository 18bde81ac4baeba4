"""How well the solvers restore images with no setting, and the comparison behind `td.deblur`'s choices."""

import warnings

import numpy as np
import pywt.data
import skimage.data
import skimage.restoration
import torch

import torchdeblur as td

from . import cases
from .measure import table
from .motion import levin


@torch.no_grad()
def run(device):
    with warnings.catch_warnings(action="ignore"):
        return "\n\n".join([open_borders(), kinds(), others()])


def tuned_skimage(problems):
    """The best of scikit-image's two filters on edge-padded input, with the setting chosen on the truth."""

    def padded(function, setting):
        def solve(y, psf):
            whole = function(np.pad(y.numpy(), len(psf), "edge"), psf.numpy(), setting, clip=False)
            return torch.from_numpy(whole[len(psf) : -len(psf), len(psf) : -len(psf)])

        return solve

    filters = [padded(skimage.restoration.wiener, balance) for balance in (0.003, 0.01, 0.03, 0.1)]
    filters += [padded(skimage.restoration.richardson_lucy, steps) for steps in (7, 20)]
    return max(cases.mean_psnr(solve, problems) for solve in filters)


def open_borders():
    columns = [cases.open_border(sigma, name) for name in ("set12", "bsd68") for sigma in (0.01, 0.03)]
    columns.append(cases.open_border(0.01, "class_aerial")[::3])
    solvers = {
        "Input": lambda y, psf: y,
        "`Wiener`": td.Wiener(),
        "`TotalVariation`": td.TotalVariation(),
        '`td.load("unrolled")`': td.load("unrolled"),
    }
    rows = [
        [name, *(f"{cases.mean_psnr(solver, c):.2f}" for c in columns)] for name, solver in solvers.items()
    ]
    rows.insert(
        1, ["scikit-image, tuned on the truth", *(f"{tuned_skimage(c):.2f}" for c in columns[:2]), *"–––"]
    )
    for name, solver in (("`BOA`", td.BOA()), ("`td.deblur`", td.deblur)):
        rows.append([name, *(f"{cases.mean_psnr(solver, c):.2f}" for c in columns[:2]), *"–––"])
    return (
        "### Photographs with open borders\n\nMean PSNR in dB over the whole frame. Image i is blurred by Levin's "
        "kernel i mod 8, keeping the valid part, and gets Gaussian noise of the σ shown, which no solver is told. "
        "scikit-image gets edge-padded input and the best of six settings of its two filters. Published on Set12 "
        "with these kernels, under other border protocols: EPLL 27.61 and 25.24, IRCNN 30.53 and 27.09, FDN 31.43 "
        "and 27.89, VEM 31.93 and 28.47. Those cover every image under every kernel, "
        "96 cases, where ours cover 12.\n\n"
        + table(["Method", "Set12, 0.01", "Set12, 0.03", "BSD68, 0.01", "BSD68, 0.03", "Aerial, 0.01"], rows)
    )


def kinds():
    blur, cell = td.psf.gaussian(1.5), torch.from_numpy(skimage.data.cell()[250:450, 300:500] / 255).float()
    pollen = torch.from_numpy(np.asarray(td.io.read(cases.data() / "micro_samples/pollen.tif"), np.float32))
    pollen = pollen[4:28, 90:170, 90:170]
    scenes = {
        "Photograph": (cases.cameraman(), blur),
        "One smooth cell": (cell, blur),
        "Fluorescence": (cases.images("class_fluorescence")[25], blur),
        "MRI": (cases.images("class_mri")[8], blur),
        "Stars": (cases.star_field(blur, size=200)[0] / 1e4 + 0.01, blur),
        "Volume": (pollen / pollen.max(), td.psf.gaussian((1.5, 1.2, 1.2))),
        "1-D": (torch.from_numpy(pywt.data.ascent()[200:204].ravel() / 255).float(), blur.sum(0)),
    }
    classical = [td.RichardsonLucy(acceleration="auto"), td.WaveletWiener(), td.TotalVariation(), td.BOA()]
    rows = []
    for name, (scene, psf) in scenes.items():
        for noise, level in (("poisson", {"photons": 1000}), ("gaussian", {"sigma": 0.01})):
            truth, y, _ = cases.observe(scene, psf, **level)
            solvers = [lambda y, _: y, *classical] + [td.load("unrolled", noise=noise)] * (psf.ndim == 2)
            scores = [
                f"{td.metrics.psnr(solver(y, psf), truth, spatial_dims=psf.ndim):.1f}" for solver in solvers
            ]
            rows.append(
                [name, noise.title(), *scores, *["–"] * (psf.ndim != 2), f"`{td.choose(y, psf).method}`"]
            )
    header = [
        "Scene",
        "Noise",
        "Input",
        "RL, auto",
        "`WaveletWiener`",
        "`TotalVariation`",
        "`BOA`",
        "Network",
        "Chosen",
    ]
    return (
        "### Kinds of data\n\nPSNR in dB of one scene of each kind, under a Gaussian blur of σ = 1.5, at 1000 photons "
        "or Gaussian noise of 0.01, and what `td.deblur` chooses.\n\n" + table(header, rows)
    )


def others():
    y, psf, truth = (
        torch.from_numpy(td.io.read(cases.data() / f"micro_bars/{name}.tif").data)
        for name in ("data", "kernel", "actual")
    )
    bars = [
        np.corrcoef(x.ravel(), truth.ravel())[0, 1]
        for x in (y, td.RichardsonLucy(150, acceleration="auto")(y, psf))
    ]
    rows = [
        [
            'Hollow bars in 3-D (EPFL), correlation with the truth: the input, and 150 steps of `acceleration="auto"`',
            f"{bars[0]:.2f}, {bars[1]:.2f}",
        ]
    ]
    truth, y, grid = cases.widening_blur()
    for solver in (td.AALR(), td.BOA()):
        single = max(td.metrics.psnr(solver(y, td.psf.gaussian(sigma)), truth) for sigma in (1.3, 1.6, 2.0))
        what = f"A Gaussian that grows from σ = 1 to 3 across the frame, `{type(solver).__name__}`: the best single PSF, and a 5×5 `Grid`"
        rows.append([what, f"{single:.1f}, {td.metrics.psnr(solver(y, grid), truth):.1f} dB"])
    scores = np.mean(
        [[td.metrics.aligned_psnr(x, truth) for x in (y, td.deblur(y, psf))] for truth, y, psf in levin()], 0
    )
    rows.append(
        [
            "16 photographs with real shake (Levin), aligned PSNR: the input, and `td.deblur` with the measured PSF",
            f"{scores[0]:.1f}, {scores[1]:.1f} dB",
        ]
    )
    return "### Other cases\n\n" + table(["What", "Result"], rows)
