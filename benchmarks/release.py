"""A step against that of release 3b2ebeb, which is taken from this repository's history and run beside it."""

import contextlib
import importlib.util
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchdeblur as td

from . import cases
from .measure import peak_bytes, step_seconds, table, threads

RELEASE = "3b2ebeb"
SOLVERS = {
    "`RichardsonLucy`": lambda package: package.RichardsonLucy,
    'The same, `"momentum"`': lambda package: partial(package.RichardsonLucy, acceleration="momentum"),
    'The same, `"auto"`': lambda package: partial(package.RichardsonLucy, acceleration="auto"),
    "`AALR`": lambda package: package.AALR,
}


@contextlib.contextmanager
def released():
    """The release's package, under another name."""
    with tempfile.TemporaryDirectory() as folder:
        archive, root = Path(folder, "release.tar"), Path(__file__).parents[1]
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "torchdeblur"], cwd=root, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        spec = importlib.util.spec_from_file_location("released", Path(folder, "torchdeblur", "__init__.py"))
        sys.modules[spec.name] = package = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(package)
        yield package


def times_faster(kinds, y, psf, steps):
    jobs = [lambda count, kind=kind: kind(count)(y, psf) for kind in kinds]
    before, now = step_seconds(*jobs, steps=steps, repeats=7)
    return before / now


def volumes(old, device):
    rows = []
    for name in ("micro_phantom", "micro_bars"):
        y, psf, truth = (
            torch.from_numpy(td.io.read(cases.data() / name / f"{part}.tif").data).float().to(device)
            for part in ("data", "kernel", "actual")
        )
        for label, make in SOLVERS.items():
            kinds = [make(old), make(td)]
            before, now = (peak_bytes(partial(kind(3), y, psf), device) for kind in kinds)
            fits = (np.corrcoef(kind(50)(y, psf).cpu().ravel(), truth.cpu().ravel())[0, 1] for kind in kinds)
            speed = f"{times_faster(kinds, y, psf, 10):.1f}×"
            rows.append([f"`{name}`", label, speed, f"{now / before:.2f}", "{:.3f}, {:.3f}".format(*fits)])
    return table(["Volume", "Solver", "Faster", "Memory", "Correlation at 50 steps: then, now"], rows)


def images(old, device):
    solvers = SOLVERS | {
        f"`{name}`": lambda package, name=name: getattr(package, name)
        for name in ("Wiener", "TotalVariation", "BOA")
    }
    y, psf = torch.rand(516, 516, device=device) + 0.1, td.psf.gaussian(3.0, 25)
    ratios = [1 / times_faster([make(old), make(td)], y, psf, 20) for make in solvers.values()]
    return (
        "At 516² with a 25² PSF, a step of those solvers, `Wiener`, `TotalVariation` or `BOA` takes at most "
        f"{max(ratios):.1f} times the release's time."
    )


@torch.no_grad()
def run(device):
    with released() as old, threads(1), warnings.catch_warnings(action="ignore"):
        return (
            f"### Against release {RELEASE}\n\nA step on one thread, with the setup subtracted, and the peak memory of the "
            "tensors as a share of the release's. The volumes have widefield PSFs as large as themselves.\n\n"
            f"{volumes(old, device)}\n\n{images(old, device)}"
        )
