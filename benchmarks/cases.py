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


def colour_images(name):
    paths = sorted((data() / name).glob("*.png"))
    return [
        torch.from_numpy(np.array(Image.open(path).convert("RGB"))).movedim(-1, 0) / 255 for path in paths
    ]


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


def stopping_cases():
    """Photographs under Gaussian, disk and shake blurs at 300 to 10,000 photons, with open borders."""
    scenes = images("set12")[:7] + [image[:256, :256] for image in images("bsd68")[:22:2]]
    cases = []
    for i, scene in enumerate(scenes):
        psf = [td.psf.gaussian(1 + i / 10), td.psf.disk(2 + i / 5), shake(i)][i % 3]
        cases.append(observe(scene, psf, i, photons=(300, 1500, 10000)[i // 3 % 3]))
    return cases


def star_field(psf, seed=0, *, sky=0.0, size=128, fluxes=(3e3, 1e5)):
    """Stars on a jittered grid, blurred and counted: the truth, the observation and the stars' positions."""
    generator = torch.Generator().manual_seed(seed)
    nodes = torch.cartesian_prod(*[torch.arange(20, size - 19, 22)] * 2)
    places = nodes + torch.randint(-2, 3, nodes.shape, generator=generator)
    truth = torch.zeros(size, size)
    truth[tuple(places.T)] = torch.logspace(*np.log10(fluxes), len(places))
    blurred = td.simulate.blur(truth, psf, boundary="periodic")
    return truth, td.simulate.poisson_noise(blurred + sky, photons=1, seed=generator), places


def boa_cases():
    """Truth, observation, PSF and σ of the BOA paper's three Cameraman cases, in grey levels."""
    truth, lorentzian = 255 * cameraman(), td.psf.lorentzian(1.0, 15)
    found = []
    for psf, variance in ((lorentzian, 2), (lorentzian, 8), (td.psf.box(9), 0.308)):
        blurred = td.simulate.blur(truth, psf, boundary="periodic")
        found.append(
            (truth, td.simulate.gaussian_noise(blurred, sigma=variance**0.5, seed=0), psf, variance**0.5)
        )
    return found


def mean_psnr(solver, problems):
    with torch.no_grad():
        return float(np.mean([td.metrics.psnr(solver(y, psf), truth).cpu() for truth, y, psf in problems]))


def widening_blur():
    """A photograph under a Gaussian that grows from σ = 1 to 3 across it, with a 5×5 grid of its PSFs."""

    def grid(rows, columns):
        row = torch.stack([td.psf.gaussian(1 + 2 * (i + 0.5) / columns, 25) for i in range(columns)])
        return td.psf.Grid(row.expand(rows, -1, -1, -1))

    truth, y, _ = observe(images("set12")[4], grid(1, 40), sigma=0.005)
    return truth, y, grid(5, 5)


def stopping_losses(solvers):
    """For each case and solver, how many dB its own stop is below the plain iteration's best."""
    losses = []
    for truth, y, psf in stopping_cases():
        results = [solver.solve(y, psf) for solver in solvers]
        steps = 4 * max(int(result.iterations) for result in results) + 30
        best = curve(td.RichardsonLucy(steps), truth, y, psf).max()
        losses.append([best - td.metrics.snr(result.image, truth) for result in results])
    return np.array(losses)


def filaments(seed, shape=(40, 72, 72)):
    """A volume of soft filaments and a few round bodies on a dark field, with a peak of 1."""
    generator = torch.Generator().manual_seed(seed)
    size, volume = torch.tensor(shape), torch.zeros(shape)
    for _ in range(14):
        turns = 0.08 * torch.randn(200, 3, generator=generator).cumsum(0) + torch.randn(
            3, generator=generator
        )
        path = size * torch.rand(3, generator=generator) + (
            0.4 * turns / turns.norm(dim=1, keepdim=True)
        ).cumsum(0)
        volume[tuple(path[((path >= 0) & (path < size)).all(1)].long().T)] = 1
    volume = td.simulate.blur(volume, td.psf.gaussian(0.8, spatial_dims=3), boundary="periodic").relu()
    grid = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1)
    for centre in size * torch.rand(4, 3, generator=generator):
        volume += 0.5 * volume.max() * torch.sigmoid(2 * (7 - (grid - centre).norm(dim=-1)))
    return volume / volume.max()


def widefield_stack():
    """Truth, counts and PSF of a cell with filaments, under an oil objective whose PSF is wider than the stack."""
    scene = torch.zeros(118, 381, 281)
    scene[45:75, 100:280, 95:185] = filaments(3, (30, 180, 90))
    places = torch.stack(torch.meshgrid(*map(torch.arange, scene.shape), indexing="ij"), -1)
    radius = ((places - torch.tensor([59, 190, 140])) / torch.tensor([11, 70, 38])).norm(dim=-1)
    scene += 0.15 * torch.sigmoid(20 * (1 - radius)) + 0.003
    return observe(
        30000 * scene, td.psf.widefield(1.45, 0.461, 1.512, (0.3, 0.13), (79, 181, 181)), photons=1
    )


def best_count(truth, observed, psf, steps=100):
    """The count at which plain Richardson-Lucy is best on a volume, and its SNR there."""
    scores = []
    td.RichardsonLucy(steps).solve(
        observed, psf, callback=lambda _, x: scores.append(float(td.metrics.snr(x, truth, spatial_dims=3)))
    )
    return int(np.argmax(scores)) + 1, max(scores)
