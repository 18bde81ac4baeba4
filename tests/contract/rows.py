"""Every solver that takes a PSF. A new one joins the whole contract suite by adding a row."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest

import torchdeblur as td


class Row(NamedTuple):
    """How to build a solver from the common keywords, and which promises apply to it."""

    make: Callable
    poisson: bool = False  # Its result is non-negative, and keeps each source's flux.
    dims: tuple = (1, 2, 3)
    start: bool = True  # It takes a first estimate.
    adapts: bool = True  # Its defaults follow the noise.
    steps: int = 15  # Enough to sharpen an image.
    noise: float = 0.003  # At most this much noise leaves its result nearer to the truth than the data are.
    repeatable_count: int | str = "auto"  # At this count, its steps do not yet amplify rounding errors.


def _network(iterations="auto", **options):
    if options.get("learnable"):  # Few enough parameters to check their gradients.
        return td.UnrolledNet(iterations, denoiser=td.priors.Denoiser((4, 6)), **options)
    return td.load("unrolled", iterations=iterations, colour=False, **options).requires_grad_(False)


def _plugged(denoiser, iterations="auto", **options):
    return td.PlugAndPlay(denoiser, iterations, **options)


def _filtered(iterations="auto", **options):
    return td.WaveletWiener(td.AALR(iterations, **options))


def _cleaned(iterations="auto", **options):
    return td.CleanBeam(td.RichardsonLucy(iterations, acceleration="auto", **options))


ROWS = {
    "rl": Row(td.RichardsonLucy, poisson=True),
    "rl-momentum": Row(partial(td.RichardsonLucy, acceleration="momentum"), poisson=True),
    "rl-wiener": Row(partial(td.RichardsonLucy, acceleration="wiener"), steps=8),
    "rl-auto": Row(partial(td.RichardsonLucy, acceleration="auto"), poisson=True, steps=8),
    "aalr": Row(td.AALR, poisson=True),
    "mape": Row(td.MAPE, poisson=True),
    "aamape": Row(td.AAMAPE, poisson=True),
    "aamape-linearised": Row(partial(td.AAMAPE, linearised=True), poisson=True),
    "wavelet-wiener": Row(_filtered),
    "wiener": Row(td.Wiener, start=False),
    "tv": Row(td.TotalVariation),
    "boa": Row(td.BOA),
    "boa-plain-ggd": Row(partial(td.BOA, prior="ggd", acceleration="none")),
    "boa-orthogonal": Row(partial(td.BOA, prior="laplace", transform="orthogonal", wavelet="db2", levels=2)),
    "boa-dual-tree": Row(partial(td.BOA, transform="dual-tree", levels=2), dims=(2,)),
    "unrolled": Row(_network, dims=(2,), steps=6),
    "plug-and-play": Row(partial(_plugged, td.priors.TVDenoiser(iterations=4)), steps=6),
    "plug-and-play-poisson": Row(partial(_plugged, td.priors.HessianDenoiser(iterations=3), noise="poisson")),
    # Whatever the noise, it reaches its target. Under these PSFs that multiplies the noise by 20.
    "psf-matching": Row(td.PSFMatching, start=False, adapts=False, noise=3e-4, repeatable_count=6),
    "clean-beam": Row(_cleaned, steps=8),
}

# The least gain in dB of each row on the cases of `scores.py`, in their order: 0.1 to 0.2 under its score.
FLOORS = {
    "rl": (3.8, 3.4, 3.7, 2.5, 2.4, 3.3, 3.6, 4.1),
    "rl-momentum": (5.4, 5.2, 3.5, 3.0, 3.0, 3.5, 3.6, 4.2),
    "rl-wiener": (5.6, 6.7, 3.6, 6.9, 5.8, 3.0, 2.8, 4.3),
    "rl-auto": (5.6, 6.7, 3.6, 6.9, 2.6, 3.0, 2.8, 4.3),
    "aalr": (4.5, 4.2, 3.7, 2.8, 2.8, 3.5, 3.6, 4.1),
    "mape": (3.7, 3.3, 3.7, 2.4, 2.3, 3.3, 3.6, 4.1),
    "aamape": (4.4, 4.0, 3.7, 2.8, 2.7, 3.3, 3.6, 4.1),
    "aamape-linearised": (4.4, 4.0, 3.7, 2.8, 2.7, 3.3, 3.6, 4.1),
    "wavelet-wiener": (4.5, 4.2, 4.3, 2.9, 2.8, 3.9, 3.5, 4.3),
    "wiener": (6.1, 6.9, 3.8, 7.3, 6.9, 3.9, 3.7, 4.1),
    "tv": (8.4, 10.9, 4.7, 23.5, 24.5, 4.2, 3.4, 4.6),
    "boa": (8.0, 10.7, 4.7, 26.7, 20.8, 3.7, 3.3, 4.1),
    "boa-plain-ggd": (5.1, 6.4, 4.9, 7.0, 8.5, 4.5, 3.1, 4.5),
    "boa-orthogonal": (6.2, 8.3, 1.9, 8.3, 10.7, 3.7, 3.9, 2.2),
    "boa-dual-tree": (6.6, 8.9, 4.0, None, None, 3.8, 3.9, 4.1),
    "unrolled": (9.2, 11.3, 5.9, None, None, 4.3, 3.0, 5.8),
    "plug-and-play": (8.5, 10.8, 4.8, 19.0, 18.6, 4.2, 3.4, 4.4),
    "plug-and-play-poisson": (4.9, 4.8, 3.9, 3.1, 3.1, 3.1, 4.1, 4.0),
    "psf-matching": (3.4, 4.5, -8.3, 2.8, 1.7, -0.1, 2.5, 4.1),
    "clean-beam": (5.6, 6.7, 2.7, 6.7, 2.5, 4.2, 2.3, 4.2),
}


def rows(**wanted):
    """Parametrise a test over the rows with the given flags."""
    chosen = {name: row for name, row in ROWS.items() if all(getattr(row, k) == v for k, v in wanted.items())}
    return pytest.mark.parametrize("row", chosen.values(), ids=chosen)
