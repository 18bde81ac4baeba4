"""What a caller waits for round the steps: files, the automatic stop, and the Wiener filter."""

import contextlib
import io
import tempfile
import warnings
from functools import partial
from pathlib import Path

import torch
from skimage import restoration

import torchdeblur as td
from torchdeblur.cli import main

from . import cases
from .measure import seconds, table, threads

FILES = 200
COMMANDS = {
    "`--method aalr --iterations 10`": {"method": "aalr", "iterations": 10},
    "`--method aalr`": {"method": "aalr"},
    "`--method wiener`": {"method": "wiener"},
    "No settings": {},
}
STOPPING = {
    "`RichardsonLucy`": td.RichardsonLucy,
    "`AALR`": td.AALR,
    "`AAMAPE`": td.AAMAPE,
    '`acceleration="auto"`': partial(td.RichardsonLucy, acceleration="auto"),
}


def command(folder, settings):
    flags = [f"--{name}={value}" for name, value in settings.items()]
    with tempfile.TemporaryDirectory() as output, contextlib.redirect_stdout(io.StringIO()):
        assert main(["deblur", folder, "--psf=gaussian:1.5", *flags, "-o", output]) == 0


def folders(device):
    psf, rows = td.psf.gaussian(1.5), []
    scenes = [cases.observe(image, psf, sigma=0.01)[1] for image in cases.images("set12")[7:]]
    crops = torch.cat([y.unfold(0, 64, 64).unfold(1, 64, 64).flatten(0, 1) for y in scenes])[:FILES]
    with tempfile.TemporaryDirectory() as folder:
        for index, crop in enumerate(crops):
            td.io.write(Path(folder, f"{index:03}.tif"), crop)
        for label, settings in COMMANDS.items():
            files, python = seconds(
                partial(command, folder, settings | {"device": device}),
                partial(td.deblur, crops[:, None].to(device), psf, **settings),
            )
            rows.append([label, f"{files / python:.1f}×"])
    header = [f"{FILES} TIFFs of 64² by command", "Time against one `td.deblur`"]
    return table(header, rows)


def stopping(device):
    rows = []
    for label, make in STOPPING.items():
        ratios = []
        for scene in cases.images("set12")[:3]:
            _, y, psf = (one.to(device) for one in cases.observe(scene, td.psf.gaussian(2.0), photons=3000))
            count = int(make().calibrate(y, psf).iterations)
            automatic, fixed = seconds(partial(make(), y, psf), partial(make(count), y, psf), repeats=7)
            ratios.append(automatic / fixed)
        rows.append([label, f"{sum(ratios) / len(ratios):.1f}× ({max(ratios):.1f}×)"])
    return table(['`"auto"` on three 256² scenes', "Time against the count it chose: mean (most)"], rows)


def wiener(device):
    case = cases.observe(cases.images("set12")[-1], cases.shake(4), sigma=0.03)
    _, y, kernel = (one.to(device) for one in case)
    ours, peer = seconds(
        partial(td.Wiener(boundary="periodic"), y, kernel),
        partial(restoration.wiener, y.cpu().numpy(), kernel.cpu().numpy(), 0.01),
        repeats=5,
    )
    return (
        f"On a 512² scene with periodic borders, `Wiener()` takes {ours / peer:.1f}× the time of scikit-image's "
        "`wiener`, which is given its weight and does not search for it."
    )


@torch.no_grad()
def run(device):
    with threads(1), warnings.catch_warnings(action="ignore"):
        return (
            "On one thread. With no settings most files get the network, which on a CPU is faster in the "
            "command's batches than in one large one. The time to start Python is left out.\n\n"
            f"{folders(device)}\n\n{stopping(device)}\n\n{wiener(device)}"
        )
