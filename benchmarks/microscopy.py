"""Microscopes' models: against psfmodels, on stacks, and fitted to beads."""

import warnings

import numpy as np
import psfmodels
import torch

import torchdeblur as td

from . import cases
from .measure import table, threads

OIL, VOXEL = (1.4, 0.52, 1.515), (0.25, 0.1, 0.1)


def _volumes(name):
    paths = (cases.data() / name / f"{part}.tif" for part in ("data", "kernel", "actual"))
    return [torch.from_numpy(td.io.read(path).data.astype("f4")) for path in paths]


def _correlation(x, truth):
    return np.corrcoef(np.ravel(x), np.ravel(truth))[0, 1]


def _reference(model, sample, depth, planes, side, step, pixel):
    """The PSF of psfmodels, with its brightest plane in the middle."""
    function = getattr(psfmodels, f"{model}_psf")
    lens = {"dxy": pixel, "pz": depth, "wvl": 0.52, "params": {"NA": 1.4, "ni": 1.515, "ns": sample}}
    near = depth + np.arange(-200, 200) / 100
    focus = near[function(near, nx=3, **lens)[:, 1, 1].argmax()]
    return torch.tensor(function(focus + step * (np.arange(planes) - planes // 2), nx=side, **lens)).float()


def _width_error():
    pairs = []
    for model in ("scalar", "vectorial"):
        for sample, depth in ((1.515, 0), (1.38, 10), (1.33, 5)):
            ours = td.psf.widefield(
                *OIL, (0.1, 0.03), 41, sample_index=sample, depth=depth, vectorial=model == "vectorial"
            )
            pairs.append((ours, _reference(model, sample, depth, 41, 41, 0.1, 0.03)))
        for pinhole in (0.3, 1, 2):
            ours = td.psf.confocal(
                1.4, 0.488, 0.52, 1.515, (0.1, 0.03), 41, pinhole=pinhole, vectorial=model == "vectorial"
            )
            lens = {
                "NA": 1.4,
                "ex_wvl": 0.488,
                "em_wvl": 0.52,
                "ns": 1.515,
                "pinhole_au": pinhole,
                "model": model,
            }
            pairs.append((ours, psfmodels.confocal_psf(41, nx=41, dxy=0.03, dz=0.1, **lens)))
    return max(np.abs(np.divide(*map(td.psf.fwhm, pair)) - 1).max() for pair in pairs)


def _mismatch(truth):
    """The phantom's truth under oil into 1.38 at 10 µm, with three PSFs."""
    psf = _reference("vectorial", 1.38, 10, 47, 63, *VOXEL[:2])
    scene = torch.nn.functional.pad(truth, (31, 31, 31, 31, 23, 23))
    y = td.simulate.poisson_noise(td.simulate.blur(scene, psf).clamp_min(0), photons=1, seed=0)
    model = {"psf": "widefield:1.4,520,1.515", "voxel_size": VOXEL}
    settings = ({"psf": psf}, model | {"sample_index": 1.38, "depth": 10}, model)
    return [_correlation(td.deblur(y, **one), truth) for one in settings]


def _bead_errors(count=8):
    for seed in range(count):
        generator = np.random.default_rng(seed)
        terms = dict(zip((5, 6, 7, 11), generator.uniform(-0.5, 0.5, 4), strict=True))
        bead = td.psf.widefield(*OIL, (0.2, 0.08), (31, 41, 41), zernike=terms).numpy()
        found = td.psf.fit_pupil(generator.poisson(100 + 500 * bead / bead.max()), *OIL, (0.2, 0.08)).zernike
        yield max(abs(size - terms.get(index, 0)) for index, size in found.items())


@torch.no_grad()
def run(device):
    with threads(1), warnings.catch_warnings(action="ignore"):
        y, kernel, truth = _volumes("micro_phantom")
        results = [
            td.deblur(y, "widefield:1.4,520,1.515", voxel_size=VOXEL, psf_size=size)
            for size in (None, tuple(kernel.shape))
        ]
        rows = [
            (
                "Widths of 6 widefield and 6 confocal PSFs at NA 1.4, scalar and vectorial, against psfmodels",
                f"within {_width_error():.1%}",
            ),
            (
                "`micro_phantom` under `widefield:1.4,520,1.515`: flux against the truth, and correlation; the same at the `psf_size` that it was made with",
                "; ".join(f"{x.sum() / truth.sum():.2f}, {_correlation(x, truth):.3f}" for x in results),
            ),
            (
                "Its truth under psfmodels' vectorial PSF for oil into 1.38 at 10 µm: correlation with that PSF, with our scalar model, and without `--sample-index`",
                "{:.3f}, {:.3f}, {:.3f}".format(*_mismatch(truth)),
            ),
            (
                "Seven Zernike terms from each of 8 beads of 500 photons at the peak over 100, simulated by our own model: the largest error",
                f"{max(_bead_errors()):.3f} radian",
            ),
        ]
        y, psf, truth = _volumes("micro_bars")
        rows.append(
            ("`micro_bars` with no settings: correlation", f"{_correlation(td.deblur(y, psf), truth):.3f}")
        )
    return table(("Case", "Result"), rows)
