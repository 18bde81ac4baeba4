"""Tiles against the whole image, memory under a limit, and several workers.

The volume, its tiles and its result take 6.5 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pywt.data
import torch
from scipy import ndimage

import torchdeblur as td

from .cases import observe
from .measure import table

SHAPE = (512, 1024, 1024)
VOLUME_OPTIONS = "--psf gaussian:1.5,1,1 --method richardsonlucy --max-memory 1GB"

# The kernel's own high-water mark, which no sampling can miss. ru_maxrss would also count the parent.
MEASURED = """
import resource, sys, torch
from pathlib import Path
from torchdeblur.cli import main
status = main(sys.argv[1:]) if sys.argv[1:] else 0
if sys.platform == "linux":
    print(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024)
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
sys.exit(status)
"""


def command(*words):
    """The peak memory in bytes and the seconds of one command, on one thread."""
    start = time.perf_counter()
    finished = subprocess.run(
        [sys.executable, "-c", MEASURED, *map(str, words)],
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return int(finished.stdout.split()[-1]), time.perf_counter() - start


def beads(shape, sigma, seed=0):
    rng = np.random.default_rng(seed)
    scene = (rng.random(shape) < 5e-4) * rng.uniform(2e3, 5e4, shape)
    return rng.poisson(ndimage.gaussian_filter(scene, sigma, mode="wrap") + 100).astype(np.float32)


@contextmanager
def volume():
    """A 2 GB float32 TIFF of beads, written a plane at a time."""
    block = beads((64, 256, 256), (1.5, 1, 1))

    def read(box):
        return block[
            np.ix_(*(np.arange(span.start, span.stop) % n for span, n in zip(box, block.shape, strict=True)))
        ]

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "volume.tif"
        td.io.write(path, td.io.Image(td.io.LazyArray(SHAPE, "float32", read), "ZYX"))
        yield path


def deblur_volume(path, *options):
    output = path.with_name("sharp.tif")
    measured = command("deblur", path, "-o", output, *VOLUME_OPTIONS.split(), *options)
    output.unlink()
    return measured


def seams(device="cpu"):
    """The agreement in dB of tiles with the whole, after 30 steps."""
    camera = torch.tensor(pywt.data.camera() / 255, dtype=torch.float32)
    cases = {
        f"Photograph, {name}": (
            td.simulate.poisson_noise(td.simulate.blur(camera, psf), photons=3000, seed=0),
            psf,
            128,
        )
        for name, psf in {
            "Gaussian σ = 2": td.psf.gaussian(2),
            "disk of radius 4": td.psf.disk(4),
            "motion of 15 pixels": td.psf.motion(15, 30),
        }.items()
    }
    cases["Stars, Gaussian σ = 1.5"] = torch.tensor(beads((512, 512), 1.5)), td.psf.gaussian(1.5), 128
    cases["Beads in 64×128×128"] = (
        torch.tensor(beads((64, 128, 128), (1.5, 1, 1))),
        td.psf.gaussian((1.5, 1, 1)),
        (32, 64, 64),
    )
    rows = []
    for name, (y, psf, tile) in cases.items():
        y, solvers = y.to(device), (td.RichardsonLucy(30), td.AALR(30))
        scores = [td.metrics.snr(td.tiled(s, y, psf, tile), s(y, psf), spatial_dims=y.ndim) for s in solvers]
        rows.append([name, *(f"{float(score):.0f} dB" for score in scores)])
    return table(["Tiles against the whole, 30 steps", "Richardson-Lucy", "AALR"], rows)


def other_seams(device="cpu"):
    """The same agreement for the solvers that weigh the noise, and what tiling costs against the truth."""
    camera, psf = torch.tensor(pywt.data.camera() / 255, dtype=torch.float32), td.psf.motion(15, 30)
    truth, y, _ = (value.to(device) for value in observe(camera, psf, sigma=0.01))
    rows = []
    for solver in (td.Wiener(), td.TotalVariation(), td.BOA(), td.WaveletWiener(), td.load("unrolled")):
        with torch.no_grad():
            whole, tiles = solver.to(device)(y, psf), td.tiled(solver, y, psf, 128)
        loss = td.metrics.psnr(whole, truth) - td.metrics.psnr(tiles, truth)
        rows.append(
            [
                f"`{type(solver).__name__}`",
                f"{float(td.metrics.snr(tiles, whole)):.0f} dB",
                f"{float(loss):.2f} dB",
            ]
        )
    return table(
        ["Photograph, motion of 15 pixels, noise of 0.01", "Tiles against the whole", "PSNR lost"], rows
    )


def memory(device="cpu"):
    """The peak memory of the volume under --max-memory 1GB, above a process that has only imported torch."""
    with volume() as path:
        peak, _ = deblur_volume(path, "--iterations", 3, "--device", device)
    idle, _ = command()
    return table(
        ["2 GB volume, `--max-memory 1GB`", "Peak above idle"],
        [["Richardson-Lucy", f"{(peak - idle) / 1e9:.2f} GB"]],
    )


def workers(device, iterations=4):
    """The whole command's time with one worker and with two. More iterations raise the ratio."""
    with volume() as path:
        one, two = (
            deblur_volume(path, "--iterations", iterations, "--device", device, "--workers", n)[1]
            for n in (1, 2)
        )
    header = [f"2 GB volume, {iterations} steps", "One worker", "Two workers", "Ratio"]
    return table(header, [["Richardson-Lucy", f"{one:.0f} s", f"{two:.0f} s", f"{one / two:.2f}×"]])


def run(device):
    """The figures that do not need an idle machine, as Markdown."""
    return f"{seams(device)}\n\n{other_seams(device)}\n\n{memory(device)}"
