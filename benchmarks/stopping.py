"""How near the automatic stop comes to the best count, on scenes that its rule was not trained on."""

import warnings
from functools import partial

import numpy as np
import torch

import torchdeblur as td

from . import cases, odd_scenes
from .measure import table

FAST = partial(td.RichardsonLucy, acceleration="auto")
# For each kind: what makes it, the frame, the count of cases, and the range of log10(photons).
KINDS = {
    "Photographs": (odd_scenes.photograph, (150, 150), 12, (2, 4)),
    "Photographs of 48²": (odd_scenes.photograph, (48, 48), 12, (2, 4)),
    "Specimens": (odd_scenes.specimen, (128, 128), 12, (2, 4)),
    "Points": (odd_scenes.sparse, (96, 96), 12, (2.3, 4)),
    "Spectra": (odd_scenes.spectrum, (700,), 12, (2, 4)),
    "Volumes": (odd_scenes.volume, (20, 40, 40), 12, (1.2, 3)),
}


def drawn(make, frame, photons, rng):
    psf = odd_scenes.psf_for(len(frame), rng)(1.0)
    scene = make(tuple(np.add(frame, psf.shape) - 1), rng)
    scene, psf = (torch.tensor(one).float() for one in (scene, psf))
    return cases.observe(scene, psf, int(rng.integers(2**31)), photons=float(10 ** rng.uniform(*photons)))


def widefield(rng):
    voxel = rng.uniform(0.2, 0.4), rng.uniform(0.07, 0.14)
    psf = td.psf.widefield(rng.uniform(1.1, 1.45), 0.52, 1.515, voxel, (31, 47, 47))
    scene = torch.full((46, 94, 94), 0.02)
    scene[10:36, 15:79, 15:79] = torch.tensor(odd_scenes.volume((26, 64, 64), rng))
    return cases.observe(
        scene, psf, photons=10 ** rng.uniform(1.3, 3.3) / float(td.simulate.blur(scene, psf).max())
    )


def loss(make, truth, y, psf):
    """The dB between the solver's own stop and its best count."""
    count, errors = int(make().calibrate(y, psf).iterations), []
    longer = make(min(3 * count + 30, make().cap))
    longer.solve(y, psf, callback=lambda _, x: errors.append(float((x - truth).square().mean())))
    return 10 * np.log10(errors[count - 1] / min(errors))


@torch.no_grad()
def run(device):
    rng = np.random.default_rng(5)
    sets = {
        name: [drawn(make, frame, photons, rng) for _ in range(count)]
        for name, (make, frame, count, photons) in KINDS.items()
    } | {"Volumes under a widefield PSF": [widefield(rng) for _ in range(8)]}
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for name, problems in sets.items():
            solvers = [FAST, td.AALR] if problems[0][1].ndim < 3 else [FAST]
            losses = np.array([[loss(make, *one) for one in problems] for make in solvers])
            cells = [f"{one.mean():.2f} ({one.max():.1f})" for one in losses]
            rows.append([name, len(problems), *cells, "–"][:4])
    return (
        'The dB that `iterations="auto"` loses against the same solver\'s best count: the mean, and the worst. The '
        "scenes have open borders and photon noise, under Gaussian, Moffat, disk and shake blurs. The rule was "
        "trained on other scenes, and designed on other draws of these. This draw chose between its last two fits.\n\n"
        + table(["Scenes", "Cases", '`RichardsonLucy(acceleration="auto")`', "`AALR()`"], rows)
    )
