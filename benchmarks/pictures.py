"""Draw the pictures of the docs, from images that PyWavelets ships: python -m benchmarks.pictures."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pywt.data
import torch

import torchdeblur as td

from . import cases

FOLDER = Path(__file__).parent.parent / "docs" / "pictures"


def draw(name, rows, side):
    """Rows of (title, image) panels, in [0, 1]."""
    size = (side * len(rows[0]), (side + 0.3) * len(rows))
    figure, axes = plt.subplots(len(rows), len(rows[0]), figsize=size, squeeze=False, layout="constrained")
    for places, panels in zip(axes, rows, strict=True):
        for place, (title, image) in zip(places, panels, strict=True):
            place.imshow(image, cmap="gray", vmin=0, vmax=1)
            place.set_title(title, fontsize=10)
            place.set_axis_off()
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / name, dpi=100, pil_kwargs={"quality": 88})


def main():
    scene = torch.from_numpy(pywt.data.camera() / 255).float()
    truth, y, psf = cases.observe(scene[40:340, 90:470], td.psf.motion(15, 30), sigma=0.005)
    panels = ("Blurred", y), ("td.deblur(y, psf)", td.deblur(y, psf))
    draw(
        "before-after.jpg",
        [[(f"{name}: {td.metrics.psnr(x, truth):.1f} dB", x[:, 30:-40]) for name, x in panels]],
        3.6,
    )

    solvers = {
        "Input": lambda y, psf: y,
        "RichardsonLucy": td.RichardsonLucy(acceleration="auto"),
        "WaveletWiener": td.WaveletWiener(),
        "TotalVariation": td.TotalVariation(),
        "BOA": td.BOA(),
        "Network": td.load("unrolled", noise="poisson"),
    }
    truth, y, psf = cases.observe(scene[90:260, 170:340], td.psf.disk(3), photons=3000)
    images = {name: solver(y, psf) for name, solver in solvers.items()}
    first = [(f"{name}: {td.metrics.psnr(x, truth):.1f} dB", x) for name, x in images.items()]
    psf = td.psf.gaussian(2.0)
    _, y, _ = cases.star_field(psf, sky=30, size=84, fluxes=(1e3, 3e4))
    # A stretch that shows the sky at mid-grey, so that dark rings can be seen.
    second = [("", 0.3 + 0.12 * (solver(y - 30, psf) / 10).asinh()) for solver in solvers.values()]
    draw("methods.jpg", [first, second], 2.0)


if __name__ == "__main__":
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        main()
