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
    grid: bool = True  # It takes a PSF that varies over the field.
    adapts: bool = True  # Its defaults follow the noise.
    steps: int = 15  # Enough to sharpen an image.


def _network(iterations="auto", **options):
    if options.get("learnable"):  # Few enough parameters to check their gradients.
        return td.UnrolledNet(iterations, denoiser=td.priors.Denoiser((4, 6)), **options)
    return td.load("unrolled", iterations=iterations, **options).requires_grad_(False)


def _filtered(iterations="auto", **options):
    return td.WaveletWiener(td.AALR(iterations, **options))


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
    "wiener": Row(td.Wiener, grid=False),
    "tv": Row(td.TotalVariation, grid=False),
    "boa": Row(td.BOA),
    "boa-plain-ggd": Row(partial(td.BOA, prior="ggd", acceleration="none")),
    "boa-orthogonal": Row(partial(td.BOA, prior="laplace", transform="orthogonal", wavelet="db2", levels=2)),
    "boa-dual-tree": Row(partial(td.BOA, transform="dual-tree", levels=2), dims=(2,)),
    "unrolled": Row(_network, dims=(2,), steps=8),
}


def rows(**wanted):
    """Parametrise a test over the rows with the given flags."""
    chosen = {name: row for name, row in ROWS.items() if all(getattr(row, k) == v for k, v in wanted.items())}
    return pytest.mark.parametrize("row", chosen.values(), ids=chosen)
