"""The test problems that the benchmarks, the paper experiments and the tests share."""

import os
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torchdeblur as td


def data():
    folder = os.environ.get("TORCHDEBLUR_DATA")
    if not folder:
        raise SystemExit("set TORCHDEBLUR_DATA to the folder of test images")
    return Path(folder)


def grey(path):
    """An 8-bit image in [0, 1]."""
    return torch.from_numpy(np.asarray(Image.open(path).convert("L"), dtype=np.float32) / 255)


def images(name):
    return [grey(path) for path in sorted((data() / name).glob("*.png"))]


def cameraman():
    return grey(data() / "set12" / "01_cameraman.png")


def shake(index):
    """One of Levin's eight kernels; the index wraps round."""
    return torch.from_numpy(np.load(data() / "levin_kernels" / f"kernel{index % 8 + 1}.npy")).float()


def first_experiment(seed=0):
    """Truth, observation and PSF of the AALR and AAMAPE papers: 5×5 box, periodic, Poisson at 40 dB."""
    truth, psf = cameraman(), td.psf.box(5)
    blurred = td.simulate.blur(truth, psf, boundary="periodic")
    return truth, td.simulate.poisson_noise(blurred, bsnr=40, seed=seed), psf


def observe(scene, psf, seed=0, *, sigma=None, photons=None):
    """Truth, observation and PSF with open borders, under Gaussian or Poisson noise."""
    blurred = td.simulate.blur(scene, psf)
    if photons is None:
        noisy = td.simulate.gaussian_noise(blurred, sigma=sigma, seed=seed)
    else:
        noisy = td.simulate.poisson_noise(blurred, photons=photons, seed=seed)
    return td.simulate.visible(scene, psf), noisy, psf


def open_border(sigma, name="set12"):
    """Image i of a set under Levin kernel i mod 8, with Gaussian noise."""
    return [observe(scene, shake(i), i, sigma=sigma) for i, scene in enumerate(images(name))]


def curve(solver, truth, observed, psf, **keywords):
    """The SNR after each step."""
    scores = []
    solver.solve(observed, psf, callback=lambda _, x: scores.append(td.metrics.snr(x, truth)), **keywords)
    return torch.stack(scores)
