"""The figures of the floor, of a PSF from stars, and of `auto`: `python -m benchmarks.measurements`.

The constants were chosen on other seeds, and on the other half of the micrographs.
"""

import os
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, signal

import torchdeblur as td


def _floor(rng: np.random.Generator, iterations: int | str) -> Iterator[tuple[float, float, float]]:
    """The deepest pixel over the noise; and faint stars' error in flux, against the true and the local sky."""
    psfs, radius = (td.psf.gaussian(1.5), td.psf.moffat(3.0, 3.0, 31)), np.hypot(*np.mgrid[-11:12, -11:12])
    for psf, (sky, faint), given in product(psfs, ((10, 300), (400, 1000), (1000, 3000)), (False, True)):
        scene = np.zeros((192, 192))
        scene[12::24, 12::24], scene[60, 60] = faint, 1e6
        mean = signal.fftconvolve(scene, psf.numpy(), "same") + sky
        y = rng.poisson(mean).astype("f4")
        light = td.deblur(y, psf, iterations=iterations, background=sky if given else None) - sky * (
            not given
        )
        # The noise that was drawn is taken off, so that what is left is the method's own error.
        stars = (light - (y - mean)).reshape(8, 24, 8, 24)[4:].mean((0, 2))[1:, 1:] / faint
        local = stars - stars[radius > 8].mean()
        yield light.min() / sky**0.5, stars[radius <= 5].sum() - 1, local[radius <= 5].sum() - 1


def _knots(rng: np.random.Generator) -> Iterator[float]:
    """The error in width, from 10 stars among 40 knots that are 1.1 to 2.5 times as wide."""
    rows, columns = np.mgrid[:320, :320]
    for brightness, _ in product((0.2, 1, 10), range(16)):
        fwhm, field = rng.uniform(2.2, 4.5), np.full((320, 320), 100.0)
        for index, (row, column) in enumerate(rng.uniform(8, 312, (50, 2))):
            flux = 10 ** rng.uniform(4, 5) * (1 if index < 10 else brightness)
            alpha = 0.98 * fwhm * (1 if index < 10 else rng.uniform(1.1, 2.5))
            field += (
                2
                * flux
                / np.pi
                / alpha**2
                * (1 + (np.hypot(rows - row, columns - column) / alpha) ** 2) ** -3
            )
        yield float(np.mean(td.psf.fwhm(td.psf.from_points(rng.poisson(field))))) / fwhm - 1


def _drawn(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Scenes with no softness of their own: cells, their outlines, and points."""
    for _ in range(6):
        smooth = ndimage.gaussian_filter(rng.normal(size=(192, 192)), rng.uniform(3, 8))
        cells = smooth > smooth.std()
        yield from (cells, cells ^ ndimage.binary_erosion(cells), rng.random(cells.shape) < 0.004)


def _auto(rng: np.random.Generator, scenes: Any) -> Iterator[tuple[float, float]]:
    """The gain in dB with no PSF, and with the true one."""
    for scene in scenes:
        sigma = rng.uniform(1, 2.5)
        blurred = ndimage.gaussian_filter(scene * 1.0, sigma)
        scale, sky = rng.choice([100, 500, 3000]) / blurred.max(), rng.choice([5, 20, 100])
        truth, y = scene * scale + sky, rng.poisson(blurred * scale + sky).astype("u2")
        before, found, known = (
            np.mean((x - truth) ** 2) for x in (y, td.deblur(y), td.deblur(y, f"gaussian:{sigma}"))
        )
        yield 10 * np.log10(before / found), 10 * np.log10(before / known)


def main() -> None:
    """Print the figures."""
    warnings.simplefilter("ignore")
    for iterations in (30, 80, "auto"):
        ring, *errors = np.abs(list(_floor(np.random.default_rng(1000), iterations))).T
        fluxes = ", ".join(f"{one.mean():.1%} (worst {one.max():.1%})" for one in errors)
        print(f"Floor, {iterations} steps: ring {ring.max():.1f} σ; flux {fluxes}")
    widths = np.abs(list(_knots(np.random.default_rng(1000))))
    print(f"Stars: {np.median(widths):.1%} (worst {widths.max():.1%}), {(widths > 0.1).sum()} of 48 over 10%")
    files = sorted(Path(os.environ["TORCHDEBLUR_DATA"], "class_fluorescence").iterdir())[1::2]
    rng = np.random.default_rng(1000)
    for name, scenes in {
        "micrographs": (td.io.read(one).data for one in files),
        "drawn": _drawn(rng),
    }.items():
        found, known = np.array(list(_auto(rng, scenes))).T
        print(
            f"Auto, {len(found)} {name}: {found.mean():.1f} dB (least {found.min():.1f}, {(found < 0).sum()} "
            f"lose), true PSF {known.mean():.1f}; {(known - found > 1.5).sum()} over 1.5 dB behind, the worst "
            f"{(known - found).max():.1f}"
        )


if __name__ == "__main__":
    main()
