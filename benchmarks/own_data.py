"""Training on what researchers have: real pairs with no PSF, and a class of stacks."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from torchdeblur.training.run import train

import torchdeblur as td

from . import cases
from .measure import table, threads

PHOTONS = (50, 300, 2000)
QUIET = ["--trainer.enable_progress_bar", "false", "--trainer.devices", "1"]


def pairs(shake):
    """The gains on the second scene of `levin_real`: after training on the first, and with the measured PSF."""
    first, second = (np.load(cases.data() / "levin_real" / f"im0{scene}_ker0{shake}.npz") for scene in (1, 2))
    with tempfile.TemporaryDirectory() as folder:
        for side in "xy":
            Path(folder, side).mkdir()
            td.io.write(Path(folder, side, "scene.tif"), first[side])
        options = ["--data", f"{folder}/x", "--data.blurred", f"{folder}/y", "-o", f"{folder}/run", *QUIET]
        layer = td.load(train("pairs", options).path)
    x, y, psf = (torch.from_numpy(second[name]) for name in ("x", "y", "psf"))
    with torch.no_grad():
        before, *after = (float(td.metrics.aligned_psnr(one, x)) for one in (y, layer(y), td.BOA(10)(y, psf)))
    return [f"{one - before:+.1f}" for one in after]


def stacks():
    """The gain over Richardson-Lucy at its best count, on three held-out stacks at each light level."""
    psf = td.psf.gaussian((1.8, 1.1, 1.1), (11, 7, 7))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sharp").mkdir()
        td.io.write(f"{folder}/psf.npy", psf)
        for seed in range(16):
            td.io.write(f"{folder}/sharp/{seed}.tif", td.io.Image(cases.filaments(100 + seed), "ZYX"))
        options = [
            "--data",
            f"{folder}/sharp",
            "--data.psf",
            f"{folder}/psf.npy",
            "-o",
            f"{folder}/run",
            *QUIET,
        ]
        network = td.load(train("unrolled-stacks", options).path)
    gains = []
    with torch.no_grad():
        for seed, photons in enumerate(PHOTONS * 3):
            truth, y, _ = cases.observe(cases.filaments(seed, (34, 62, 62)), psf, photons=photons)
            gains.append(
                td.metrics.snr(network(y, psf), truth, spatial_dims=3)
                - cases.best_count(truth, y, psf, 150)[1]
            )
    return np.reshape([float(gain) for gain in gains], (-1, len(PHOTONS)))


def run(device):
    with threads(1), warnings.catch_warnings(action="ignore"):
        rows, gains = [[f"Shake {shake}", *pairs(shake)] for shake in (1, 4)], stacks()
    return (
        "`train pairs` on one scene of `levin_real` with no PSF: the gain in dB on the other scene under the same shake, "
        "after alignment.\n\n"
        + table(["", "Trained, with the learned PSF", "Untrained, with the measured PSF"], rows)
        + "\n\n`train unrolled-stacks` on 16 simulated stacks of filaments and round bodies, under their Gaussian PSF. On "
        f"nine new stacks it is {gains.mean():+.1f} dB from Richardson-Lucy at its best count, and {gains.min():+.1f} at worst: "
        f"{', '.join(f'{one:+.1f}' for one in gains.mean(0))} at 50, 300 and 2,000 photons."
    )
