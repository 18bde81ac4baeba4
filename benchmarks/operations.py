"""What a step asks of a device: operations, reads and uploads. They set a GPU's speed on small images."""

import warnings

import pywt.data
import torch

import torchdeblur as td

from .measure import table
from .simulated import DEVICE, Simulation

SOLVERS = {
    "`RichardsonLucy`": td.RichardsonLucy,
    '`acceleration="auto"`': lambda steps: td.RichardsonLucy(steps, acceleration="auto"),
    "`AALR`": td.AALR,
    "`AAMAPE`": td.AAMAPE,
    "`Wiener`": td.Wiener,
    "`TotalVariation`": td.TotalVariation,
    "`BOA`": td.BOA,
    "`BOA`, dual tree": lambda steps: td.BOA(steps, transform="dual-tree"),
    "`BOA`, orthogonal": lambda steps: td.BOA(steps, transform="orthogonal"),
    "`PlugAndPlay`": lambda steps: td.PlugAndPlay(iterations=steps),
    "`unrolled`": lambda steps: td.load("unrolled", iterations=steps),
    "`QML`": td.QML,
    "`qml-photographs`": lambda steps: td.load("qml-photographs", iterations=steps),
    "`MultiFrameBlind`": lambda steps: td.MultiFrameBlind(steps, psf_size=7, register=False),
    "`MultiFrameBlind`, Fourier": lambda steps: td.MultiFrameBlind(
        steps, psf_size=7, register=False, scheme="fourier"
    ),
}
CALLS = {
    "No settings": {},
    '`method="aalr"`': {"method": "aalr"},
    '`method="aalr", iterations=10`': {"method": "aalr", "iterations": 10},
}


@torch.no_grad()
def each_step(make, y, *arguments):
    """The operations, reads and uploads by which a call grows for each step, once its constants are uploaded."""
    counts = []
    with Simulation() as log, warnings.catch_warnings(action="ignore"):
        for steps in (6, 6, 10):
            solver, given = make(steps).to(DEVICE), [one.to(DEVICE) for one in (y, *arguments)]
            log.clear()
            solver(*given[: 1 + (solver.psf_use == "required")])
            counts.append(log.totals())
    return [(more - fewer) / 4 for fewer, more in zip(*counts[1:], strict=True)]


@torch.no_grad()
def whole_call(count, **keywords):
    """The operations, reads and uploads of `td.deblur` on `count` images, which alternate between two.

    The steps of a batch are those of its slowest image, so other images would change the count.
    """
    scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.gaussian(1.5)
    y = td.simulate.gaussian_noise(td.simulate.blur(scene.expand(2, -1, -1), psf), sigma=0.01, seed=0)
    y = y.repeat(count // 2, 1, 1)
    with Simulation() as log:
        for _ in range(2):  # The first call uploads the constants.
            log.clear()
            td.deblur(y.to(DEVICE), psf, **keywords)
        return log.totals()


def run(device):
    y, psf = torch.rand(2, 48, 48, generator=torch.Generator().manual_seed(0)), td.psf.gaussian(1.0)
    rows = [[name, *(f"{count:.0f}" for count in each_step(make, y, psf))] for name, make in SOLVERS.items()]
    calls = [
        [
            label,
            *(f"{few}, {many}" for few, many in zip(*(whole_call(n, **given) for n in (2, 16)), strict=True)),
        ]
        for label, given in CALLS.items()
    ]
    return f"""
Counted on a simulated device, for a 2-D image at a fixed count. An operation launches a kernel, a read makes the host wait, and an
upload copies from the host. The counts do not depend on the batch's size.

{table(["A step of", "Operations", "Reads", "Uploads"], rows)}

A whole call, on 2 small images and on 16, which are analysed on the host:

{table(["`td.deblur` with", "Operations", "Reads", "Uploads"], calls)}
"""
