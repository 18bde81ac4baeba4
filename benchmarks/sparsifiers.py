"""Does a trained sparsifier beat the corner detector? Each class is trained on some files and scored on the rest."""

import tempfile
import warnings
from pathlib import Path

import torch

import torchdeblur as td

from . import cases
from .measure import table

# The folder, the files of the class, and those among them that training may see.
CLASSES = {
    "One book": ("class_text", "clauren*", "clauren*_00[234][018]_*"),
    "Three books": ("class_text", "*", "*[02468]_y*"),
    "MRI": ("class_mri", "*", "*axial*"),
    "Aerial": ("class_aerial", "*", "[a-h]*"),
    "Fluorescence": ("class_fluorescence", "*", "[cf]*"),
    "Astronomy": ("class_astronomy", "*", "[gh]*"),
}
SMOOTHING = 0.15


def held_out(name):
    folder, members, seen = CLASSES[name]
    paths = [path for path in sorted((cases.data() / folder).glob(members)) if not path.match(seen)]
    return torch.stack([cases.grey(path) for path in paths[:: max(1, len(paths) // 10)][:10]])[:, None]


@torch.no_grad()
def mean_sir(solver, images, rounded):
    psf = td.psf.lorentzian(0.6)
    y = td.simulate.blur(images, psf)
    with warnings.catch_warnings(action="ignore"):
        return float(
            td.metrics.sir(psf, solver.solve((255 * y).round() / 255 if rounded else y).filter).mean()
        )


def trained(config, name, *options):
    from torchdeblur.training.run import train

    folder, _, seen = CLASSES[name]
    with tempfile.TemporaryDirectory() as run, warnings.catch_warnings(action="ignore"):
        train(config, ["--data", str(cases.data() / folder), "--data.pattern", seen, "-o", run, *options])
        return td.load(Path(run) / "best.safetensors")


def rows():
    for name in CLASSES:
        unseen = held_out(name)
        for rounded in (False, True):
            smoothing, noise = SMOOTHING * rounded, ["--data.noise", "rounding" if rounded else "none"]
            fitted = trained("sparsifier", name, *noise, "--model.smoothing", str(smoothing))
            start = ["--model.solver.sparsifier.smoothing", str(smoothing or 0.05)]
            solvers = [td.QML(sparsifier=td.Sparsifier(smoothing=smoothing)), td.QML(sparsifier=fitted)]
            solvers += [td.QML(sparsifier=kind.sparsifier, symmetric=True) for kind in solvers]
            solvers.append(trained("sparsifier-end-to-end", name, *noise, *start))
            scores = [f"{mean_sir(solver, unseen, rounded):.1f}" for solver in solvers]
            for i in (1, 3):
                scores[i] = scores[i] if fitted.size else "–"
            yield [name, "8-bit" if rounded else "none", *scores]


def run(device):
    header = [
        "Class",
        "Noise",
        "Corner",
        "Likelihood",
        "Corner, symmetric",
        "Likelihood, symmetric",
        "End to end",
    ]
    return (
        "Mean SIR in dB on ten unseen images, under a Lorentzian blur of γ = 0.6 (input 3.1 dB). With 8-bit "
        f"rounding the corner detector is smoothed by {SMOOTHING}. A dash means that training never beat it on "
        "the validation files, so that the run kept the corner detector. End to end is symmetric too.\n\n"
        + table(header, list(rows()))
    )
