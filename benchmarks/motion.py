"""BlindMotion on real shake and on sharp pictures, its speed, and the widths BlindRichardsonLucy finds."""

import warnings

import numpy as np
import torch

import torchdeblur as td

from . import cases
from .measure import seconds, table


def levin():
    """Truth, photograph and measured PSF of each of Levin's real shakes."""
    files = [np.load(path) for path in sorted((cases.data() / "levin_real").glob("*.npz"))]
    return [tuple(torch.from_numpy(file[name]) for name in ("x", "y", "psf")) for file in files]


def score(image, truth):
    return float(td.metrics.aligned_psnr(image, truth, max_shift=8))


def points(shape, count, seed, *, sky=10.0, flux=5000.0):
    """Stars or beads at random places, most of them faint."""
    generator = torch.Generator().manual_seed(seed)
    scene = torch.full(shape, sky)
    places = torch.randint(scene.numel(), (count,), generator=generator)
    scene.view(-1)[places] += flux * (0.2 + 3 * torch.rand(count, generator=generator) ** 3)
    return scene


def width(psf):
    """The standard deviation of a PSF along each axis."""
    profiles = [psf.movedim(axis, 0).reshape(size, -1).sum(1) for axis, size in enumerate(psf.shape)]
    return torch.stack([(p * (torch.arange(len(p)) - len(p) // 2) ** 2).sum().sqrt() for p in profiles])


def width_error(solver, scene, sigma, size, factor):
    """The largest relative error of the width along an axis, from a guess `factor` times too wide."""
    psf = td.psf.gaussian(sigma, size)
    y = td.simulate.poisson_noise(td.simulate.blur(scene, psf), photons=1, seed=0)
    found = solver.solve(y, td.psf.gaussian((factor * torch.tensor(sigma)).tolist(), size)).psf
    return float((width(found) / width(psf) - 1).abs().max())


def _shaken(height, width):
    """A colour mosaic of Set12 under a measured shake."""
    tiles = torch.cat(cases.images("set12")[7:], 1)
    scene = tiles.repeat(height // len(tiles) + 1, width // tiles.shape[1] + 1)[:height, :width]
    y = td.simulate.blur(scene, cases.shake(3), boundary="periodic")
    return td.simulate.gaussian_noise(y, sigma=0.005, seed=0).expand(3, -1, -1).contiguous()


def _real_shake(blind):
    rows, known = [], td.TotalVariation()
    for truth, y, psf in levin():
        images = y, blind(y), td.BlindMotion(solver=known)(y), known(y, psf, sigma=0.006)
        rows.append([score(image, truth) for image in images])
    scores = np.array(rows)
    names = (
        "Input",
        "`td.deblur(y)`",
        "`BlindMotion(solver=td.TotalVariation())`",
        "`TotalVariation`, measured PSF",
    )
    return table(
        ("", "Mean", "Least gain over the input", "Most behind the measured PSF"),
        [
            (
                name,
                f"{column.mean():.2f}",
                f"{(column - scores[:, 0]).min():.1f}",
                f"{(scores[:, 3] - column).max():.1f}",
            )
            for name, column in zip(names, scores.T, strict=True)
        ],
    )


def _sharp(blind):
    rows = []
    for name, stride in (("set12", 1), ("bsd68", 2), ("class_text", 4), ("class_aerial", 2)):
        scenes = cases.images(name)[::stride]
        rows.append((f"`{name}`", len(scenes), sum(blind.find_psf(scene).numel() == 1 for scene in scenes)))
    return table(("Set", "Images", "Returned unchanged"), rows)


def _speed(blind, device):
    _, y, psf = (value.to(device) for value in levin()[0])
    search, known = seconds(lambda: blind.find_psf(y), lambda: td.TotalVariation()(y, psf), repeats=5)
    small, large = _shaken(1000, 1000).to(device), _shaken(3000, 4000).to(device)
    one, twelve = seconds(lambda: blind.find_psf(small), lambda: blind.find_psf(large), repeats=2)
    rows = [("At 255×255, against one `TotalVariation` run", f"{search / known:.1f}×")]
    rows += [("At 12 megapixels in colour, against 1", f"{twelve / one:.1f}×")]
    return table(("Time of `find_psf`", "Ratio"), rows)


def _widths():
    problems = {
        "40 stars, σ = 2": (points((148, 148), 40, 0), 2.0, 21),
        "4 stars on a black sky, σ = 1.2": (points((84, 84), 4, 2, sky=0.0), 1.2, 13),
        "1500 crowded stars, σ = 3": (points((280, 280), 1500, 3), 3.0, 25),
        "30 faint stars on a bright sky, σ = 2": (points((148, 148), 30, 1, sky=100.0, flux=1000.0), 2.0, 21),
        "15 beads in 3-D, σ = 2.5, 1.5, 1.5": (
            points((44, 62, 62), 15, 4, sky=2.0, flux=2e4),
            (2.5, 1.5, 1.5),
            (19, 13, 13),
        ),
        "Cameraman, σ = 2": (2000 * cases.cameraman(), 2.0, 21),
        "Peppers, σ = 2": (2000 * cases.images("set12")[2], 2.0, 21),
    }
    solvers = td.BlindRichardsonLucy(), td.BlindRichardsonLucy(parametric=True)
    rows = [
        (
            name,
            *(
                f"{max(width_error(solver, *problem, factor) for factor in (0.7, 1.3)):.1%}"
                for solver in solvers
            ),
        )
        for name, problem in problems.items()
    ]
    return table(("Scene, with photon noise", "Free shape", "`parametric=True`"), rows)


@torch.no_grad()
def run(device):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", td.DeblurWarning)
        blind = td.BlindMotion()
        shake, sharp, widths = _real_shake(blind), _sharp(blind), _widths()
        speed = _speed(blind.to(device), device)
    return f"""\
Real camera shake: 16 photographs of Levin et al. (2009). PSNR in dB at the best quarter-pixel shift, less a
16-pixel rim. `BlindMotion`'s constants were chosen on these files and on the tuning half
of the generated cases.

{shake}

Sharp pictures, which `BlindMotion` should leave alone. Its thresholds for that were set with these in view:

{sharp}

{speed}

`BlindRichardsonLucy` from a Gaussian 30% too narrow and one 30% too wide: the largest error of the standard
deviation that it finds along any axis.

{widths}
"""
